"""Name a pipeline's arrays for storage, and fill them again."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct

from pipeline.errors import UserError
from pipeline.reconciliation.system import is_linear, units_of
from pipeline.spec import AssetSpec
from pipeline.types import Arrays, Finding, Records

VERSION = 2
# These follow from the config, or last for one row only.
_NOT_SAVED = ("limits", "row", "trials", "scratch", "testimony")
_NO_STATE = ("publish", "start", "units", "day_starts")  # settings that change nothing learned


class Heading(Struct, frozen=True):
    version: int
    tags: tuple[str, ...]
    structure: str
    standing: dict[int, Finding]


def structure_of(spec: AssetSpec) -> str:
    """The part of a spec that learned state depends on. Units, limits and sensitivity aren't."""
    tags = [
        (name, tag.sigma, tag.role, *filter(None, (tag.kind, tag.wraps_at)))
        for name, tag in spec.tags.items()
    ]
    methods = [_chosen(part) for part in (spec.past, spec.reconciliation, spec.physics, spec.modes)]
    if spec.filters:
        methods.append(spec.filters)
    if not is_linear(spec):
        units = units_of(spec).of
        methods.append({"streams": spec.streams, "equipment": spec.equipment, "units": units})
    return msgspec.json.encode((tags, spec.balances, spec.peers, methods), enc_hook=str).decode()


def _chosen(settings: Struct | None) -> dict[str, Any] | None:
    """Without the defaults, so that a setting added by a later release changes nothing."""
    if settings is None:
        return None
    values = msgspec.structs.asdict(settings)
    defaults = _defaults(type(settings))
    return {n: value for n, value in values.items() if value != defaults[n] and n not in _NO_STATE}


@functools.cache
def _defaults(kind: type[Struct]) -> dict[str, Any]:
    return {
        field.name: field.default_factory() if callable(field.default_factory) else field.default
        for field in msgspec.structs.fields(kind)
    }


def named_arrays(parts: Mapping[str, Any]) -> Iterator[tuple[str, Records]]:
    """The arrays in each part, which is a NamedTuple, that change as the pipeline runs."""
    for name, part in parts.items():
        for field, array in part._asdict().items():
            if isinstance(array, np.ndarray) and array.flags.writeable and field not in _NOT_SAVED:
                yield f"{name}.{field}", array


def under(prefix: str, arrays: Arrays) -> Arrays:
    return {
        name.removeprefix(prefix): each for name, each in arrays.items() if name.startswith(prefix)
    }


def copy(source: Any, target: Any) -> None:
    """Make one part like another of the same shape."""
    restore({"part": target}, dict(named_arrays({"part": source})))


def restore(parts: Mapping[str, Any], arrays: Arrays) -> None:
    """Fill the parts from a snapshot. What it lacks stays as it is."""
    for name, array in named_arrays(parts):
        if name in arrays:
            fill(array, arrays[name])


def encode_heading(heading: Heading) -> Records:
    return np.frombuffer(msgspec.json.encode(heading), np.uint8)


def heading_of(arrays: Arrays) -> Heading:
    try:
        text = arrays["heading"].tobytes()
        if msgspec.json.decode(text)["version"] > VERSION:
            raise UserError("This was learned by a newer Tagwarden. Upgrade, or fit it again.")
        return msgspec.json.decode(text, type=Heading)
    except (KeyError, msgspec.DecodeError) as error:
        raise UserError(f"What was learned can't be read ({error}). Fit it again.") from None


def fill(target: Records, saved: Records) -> None:
    """Copy records field by field, so that a later release may add fields."""
    if saved.dtype == target.dtype or target.dtype.names is None:
        target[...] = saved
        return
    for field in set(target.dtype.names) & set(saved.dtype.names or ()):
        fill(target[field], saved[field])
