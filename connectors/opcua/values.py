"""Decoding runs of DataValues (OPC 10000-6, 5.2.2.17) straight into arrays.

The first two bytes of a DataValue that holds one number fix its length. So one light loop finds
where each begins, and NumPy picks the fields out. Anything else goes to asyncua's decoder.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.ua_binary import variant_from_binary
from asyncua.ua.uaerrors import UaError
from numpy.typing import NDArray

from connectors.opcua.session import MALFORMED
from pipeline.types import Floats, Indices, Mask

_HAS_VALUE, _HAS_STATUS, _HAS_SOURCE_TIME = 1, 2, 4
_FIELD_SIZES = {_HAS_STATUS: 4, _HAS_SOURCE_TIME: 8, 8: 8, 16: 2, 32: 2}
_NUMBERS = {  # by built-in type id, from Boolean to Double
    kind: np.dtype(f"<{code}")
    for kind, code in enumerate(
        ["u1", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"], 1
    )
}
_BOOLEAN = 1
_TICKS_PER_SECOND = 10_000_000
_TICKS_TO_1970 = 11_644_473_600 * _TICKS_PER_SECOND
_PADDING = bytes(8)  # so that the widest view may begin at the last byte

_TAILS = [sum(size for bit, size in _FIELD_SIZES.items() if mask & bit) for mask in range(64)]


def _length(mask: int, kind: int) -> int:
    """Of a whole DataValue, or 0 if its first two bytes do not tell."""
    if not mask & _HAS_VALUE:
        return 1 + _TAILS[mask]
    return 2 + _NUMBERS[kind].itemsize + _TAILS[mask] if kind in _NUMBERS else 0


_LENGTHS = [bytes(_length(mask, kind) for kind in range(256)) for mask in range(64)]
_Scan = tuple[Indices | list[int], dict[int, ua.Variant], list[int]]


class Undecodable(UaError):
    """A reply that cannot be followed to its end."""


@dataclass
class Samples:
    """One DataValue for each of some nodes."""

    numbers: Floats  # NaN unless the value is a single number
    status: NDArray[np.uint32]
    times: Floats  # the source's, in seconds since 1970; NaN if it gave none
    others: dict[int, ua.Variant]  # by position: arrays, text, structures and nulls

    @classmethod
    def blank(cls, count: int, status: int) -> "Samples":
        nothing = np.full(count, np.nan)
        return cls(nothing, np.full(count, status, np.uint32), nothing.copy(), {})

    def put(self, positions: Indices, new: "Samples") -> None:
        """Where a position repeats, the last wins."""
        self.numbers[positions] = new.numbers
        self.status[positions] = new.status
        self.times[positions] = new.times
        if self.others or new.others:
            for index, position in enumerate(positions.tolist()):
                if index in new.others:
                    self.others[position] = new.others[index]
                else:
                    self.others.pop(position, None)

    def take(self, positions: Indices) -> "Samples":
        others = {i: self.others[p] for i, p in enumerate(positions.tolist()) if p in self.others}
        return Samples(
            self.numbers[positions], self.status[positions], self.times[positions], others
        )

    def differs(self, other: "Samples") -> Mask:
        both_nan = np.isnan(self.numbers) & np.isnan(other.numbers)
        differs: Mask = (self.numbers != other.numbers) & ~both_nan
        for position in self.others.keys() | other.others.keys():
            differs[position] = self.others.get(position) != other.others.get(position)
        differs |= self.status >> 16 != other.status >> 16
        return differs


def decode_results(reply: Buffer) -> Samples:
    """The results of a ReadResponse."""
    return _decode(reply, 0)[1]


def decode_changes(notification: Buffer) -> tuple[Indices, Samples]:
    """The client handles and values in a DataChangeNotification."""
    return _decode(notification, 4)


def _decode(reply: Buffer, handle_size: int) -> tuple[Indices, Samples]:
    data = reply.read(len(reply)) + _PADDING
    try:
        offsets, others, ends = _scan_alike(data, handle_size) or _scan(data, handle_size)
    except (IndexError, *MALFORMED) as error:
        raise Undecodable(error) from error
    starts = np.asarray(offsets, np.int64)
    masks = _pick(data, "u1", starts)
    kinds = np.where(masks & _HAS_VALUE, _pick(data, "u1", starts + 1), 0)
    samples = Samples.blank(len(starts), StatusCodes.Good)
    samples.others = others

    after_value = starts + 1
    for kind in _NUMBERS.keys() & np.flatnonzero(np.bincount(kinds)).tolist():
        chosen = kinds == kind
        numbers = _pick(data, _NUMBERS[kind], starts[chosen] + 2)
        with np.errstate(invalid="ignore"):  # a signalling NaN is only a NaN
            samples.numbers[chosen] = numbers != 0 if kind == _BOOLEAN else numbers
        after_value[chosen] += 1 + _NUMBERS[kind].itemsize
    after_value[list(others)] = ends

    has_status, has_time = (masks & _HAS_STATUS) != 0, (masks & _HAS_SOURCE_TIME) != 0
    samples.status[has_status] = _pick(data, "<u4", after_value[has_status])
    ticks = _pick(data, "<i8", (after_value + 4 * has_status)[has_time])
    real = (ticks > _TICKS_TO_1970) & (ticks < np.iinfo(np.int64).max)
    samples.times[has_time] = np.where(real, (ticks - _TICKS_TO_1970) / _TICKS_PER_SECOND, np.nan)
    return _pick(data, "<u4", starts - handle_size).astype(np.int64), samples


def _scan_alike(data: bytes, handle_size: int) -> _Scan | None:
    """With no loop, in the usual case that all begin with the same two bytes as the first."""
    count, first = int.from_bytes(data[:4], "little", signed=True), 4 + handle_size
    if count < 2 or not (length := _LENGTHS[data[first]][data[first + 1]]):
        return None
    stride = length + handle_size
    end = first + count * stride
    if end - handle_size > len(data) - len(_PADDING):
        return None
    alike = all(data[at:end:stride] == data[at : at + 1] * count for at in (first, first + 1))
    return (np.arange(first, end, stride), {}, []) if alike else None


def _scan(data: bytes, handle_size: int) -> _Scan:
    """Where each DataValue starts; the values that are not one number, and where those end."""
    starts, ends = [], []
    others = {}
    lengths, at = _LENGTHS, 4 + handle_size
    for index in range(int.from_bytes(data[:4], "little", signed=True)):
        starts.append(at)
        if length := lengths[data[at]][data[at + 1]]:
            at += length + handle_size
        else:
            rest = Buffer(data, at + 1)
            others[index] = variant_from_binary(rest)
            ends.append(rest.cur_pos)
            at = rest.cur_pos + _TAILS[data[at]] + handle_size
    if at - handle_size > len(data) - len(_PADDING):
        raise IndexError("the reply ends early")
    return starts, others, ends


def _pick(data: bytes, dtype: Any, offsets: Indices) -> NDArray[Any]:
    """The items of one type that begin at the given bytes."""
    at_every_byte: NDArray[Any] = np.ndarray(
        len(data) - len(_PADDING) + 1, dtype, data, strides=(1,)
    )
    return at_every_byte[offsets]
