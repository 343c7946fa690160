"""Hand kernels a NamedTuple of arrays as one pointer, by Numba's extension API.

Numba would unpack every array at each call from Python, and pass seven words for each at every
call between kernels. A kernel reads a pinned tuple as any other, but only by field name.
"""

import functools
import struct
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.typing.templates import AttributeTemplate

_WORD = ir.IntType(64)


class Pinned:
    """A table of where each array lies and what shape it has, with the numbers beside them."""

    def __init__(self, parts: Any) -> None:
        self.parts = parts  # which also keeps the arrays alive
        self._numba_type_ = _type_of(_outline(parts))
        self._table = np.fromiter(_words(parts), np.int64)
        self.address = self._table.ctypes.data

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        """A copy must point to the copied arrays."""
        return Pinned, (self.parts,)


class Pins:
    """Pins tuples, and does so again only when one has been replaced."""

    def __init__(self) -> None:
        self._pinned: dict[type, Pinned] = {}

    def __call__(self, parts: Any) -> Any:
        pinned = self._pinned.get(type(parts))
        if pinned is None or pinned.parts is not parts:
            pinned = self._pinned[type(parts)] = Pinned(parts)
        return pinned


def _words(part: Any) -> Iterator[int]:
    if isinstance(part, tuple):
        for each in part:
            yield from _words(each)
    elif isinstance(part, np.ndarray):
        yield from (part.ctypes.data, *part.shape, *part.strides)
    else:
        yield struct.unpack("q", struct.pack("d", part))[0] if isinstance(part, float) else part


class _PinnedType(types.Type):  # type: ignore[misc]
    def __init__(self, name: str, fields: tuple[tuple[str, Any], ...]) -> None:
        self.fields = fields
        super().__init__(f"Pinned({name})")

    @property
    def key(self) -> Any:
        return self.name, self.fields


def _outline(part: Any) -> tuple[Any, ...]:
    """All that the type depends on. It is much quicker to make than the type."""
    if isinstance(part, tuple):
        return type(part), *map(_outline, part)
    if isinstance(part, np.ndarray):
        return np.ndarray, part.dtype, part.ndim, part.flags.c_contiguous, part.flags.writeable
    return (type(part),)


@functools.cache
def _type_of(outline: tuple[Any, ...]) -> Any:
    kind, *details = outline
    if kind is np.ndarray:
        dtype, ndim, contiguous, writeable = details
        return types.Array(numba.from_dtype(dtype), ndim, "AC"[contiguous], readonly=not writeable)
    if not issubclass(kind, tuple):
        return numba.typeof(kind())
    members = tuple(map(_type_of, details))
    if kind is tuple:
        return types.Tuple(members)
    return _PinnedType(kind.__name__, tuple(zip(kind._fields, members, strict=True)))


def _length(kind: Any) -> int:
    """In words."""
    if isinstance(kind, _PinnedType):
        return sum(_length(each) for _, each in kind.fields)
    if isinstance(kind, types.BaseTuple):
        return sum(map(_length, kind))
    return int(1 + 2 * kind.ndim) if isinstance(kind, types.Array) else 1


@extending.register_model(_PinnedType)
class _Model(extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@extending.unbox(_PinnedType)  # type: ignore[untyped-decorator]
def _unbox(kind: Any, pinned: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(pinned, "address")
    table = c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    c.pyapi.decref(address)
    return extending.NativeValue(table)


@extending.infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _PinnedType

    def generic_resolve(self, kind: Any, name: str) -> Any:
        return dict(kind.fields).get(name)


@extending.lower_getattr_generic(_PinnedType)  # type: ignore[untyped-decorator]
def _field(context: Any, builder: Any, kind: Any, table: Any, name: str) -> Any:
    names, kinds = zip(*kind.fields, strict=True)
    place = names.index(name)
    return _load(context, builder, kinds[place], table, sum(map(_length, kinds[:place])))


def _load(context: Any, builder: Any, kind: Any, table: Any, at: int) -> Any:
    def word(offset: int, form: Any = _WORD) -> Any:
        place = builder.gep(table, [_WORD(at + offset)], inbounds=True)
        value = builder.load(builder.bitcast(place, form.as_pointer()))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))  # so loops hoist it
        return value

    if isinstance(kind, _PinnedType):
        return builder.gep(table, [_WORD(at)], inbounds=True)
    if isinstance(kind, types.BaseTuple):
        starts = [at + sum(map(_length, kind.types[:place])) for place in range(len(kind))]
        pairs = zip(kind, starts, strict=True)
        return context.make_tuple(
            builder, kind, [_load(context, builder, each, table, start) for each, start in pairs]
        )
    if not isinstance(kind, types.Array):
        stored = types.float64 if kind == types.float64 else types.int64
        return context.cast(builder, word(0, context.get_value_type(stored)), stored, kind)
    # As Numba's array model has it: meminfo, parent, nitems, itemsize, data, shape, strides.
    model, item = context.get_value_type(kind), context.get_data_type(kind.dtype)
    shape = [word(1 + axis) for axis in range(kind.ndim)]
    array = builder.insert_value(model(None), functools.reduce(builder.mul, shape), 2)
    array = builder.insert_value(array, _WORD(context.get_abi_sizeof(item)), 3)
    array = builder.insert_value(array, word(0, item.as_pointer()), 4)
    for axis, length in enumerate(shape):
        array = builder.insert_value(array, length, (5, axis))
        array = builder.insert_value(array, word(1 + kind.ndim + axis), (6, axis))
    return array
