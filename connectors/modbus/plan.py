"""Which requests to make for a set of addresses, and how to decode their replies."""

import struct
from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from connectors.modbus.settings import ModbusAddress, ModbusSettings, Order
from pipeline.types import Floats

BITS_PER_REGISTER = 16


class Request(NamedTuple):
    """A read. There is no other kind."""

    device: int
    function: int
    start: int
    amount: int
    register_size: int = 2  # bytes

    @property
    def packed(self) -> bytes:
        return struct.pack(">BBHH", *self[:4])

    @property
    def of_bits(self) -> bool:
        return self.function <= 2

    @property
    def reply_size(self) -> int:
        return (self.amount + 7) // 8 if self.of_bits else self.register_size * self.amount


Member = tuple[int, ModbusAddress]  # with its position among the source's addresses


class Block:
    """Neighbouring addresses of one table of one device, sorted, and read in one request."""

    def __init__(self, device: int, members: Sequence[Member]) -> None:
        self.members = members
        self.tags = np.array([tag for tag, _ in members])
        addresses = [address for _, address in members]
        start, end = addresses[0].start, max(a.start + a.width for a in addresses)
        function, size = addresses[0].table.function, addresses[0].register_size
        self.request = Request(device, function, start, end - start, size)
        self._scale = np.array([a.scale for a in addresses])
        self._offset = np.array([a.offset for a in addresses])
        alike = defaultdict(list)
        for row, a in enumerate(addresses):
            alike[a.type, a.order, a.bit, a.sentinels].append(row)
        self._groups = [
            (
                np.array(rows),
                addresses[rows[0]],
                np.array([addresses[r].start - start for r in rows]),
            )
            for rows in alike.values()
        ]

    def decode(self, data: bytes) -> Floats:
        """One reading for each member, NaN for a sentinel."""
        octets = np.frombuffer(data, np.uint8)
        values = np.empty(len(self.members))
        with np.errstate(invalid="ignore", over="ignore"):
            for rows, form, places in self._groups:
                if self.request.of_bits:
                    numbers = np.unpackbits(octets, bitorder="little")[places]
                else:
                    numbers = _numbers(octets, places, form)
                values[rows] = numbers if form.bit is None else (numbers >> form.bit) & 1
                if form.sentinels:
                    values[rows[_is_sentinel(numbers, form.sentinels)]] = np.nan
            values *= self._scale
            values += self._offset
        return values

    def split(self) -> list["Block"]:
        """Two blocks, cut at the widest gap or else in the middle; none if all read the same."""
        spans = [(address.start, address.start + address.width) for _, address in self.members]
        reach = list(accumulate((end for _, end in spans), max))
        cuts = [i for i in range(1, len(spans)) if spans[i] != spans[i - 1]]
        if not cuts:
            return []
        cut = max(cuts, key=lambda i: (spans[i][0] - reach[i - 1], -abs(2 * i - len(spans))))
        return [
            Block(self.request.device, part) for part in (self.members[:cut], self.members[cut:])
        ]


def plan(device: int, members: Sequence[Member], settings: ModbusSettings) -> list[Block]:
    """As few blocks as the limits allow, with no value cut in two."""
    runs: list[list[Member]] = []
    kind, start, end = None, 0, 0
    for member in sorted(members, key=lambda m: (*_kind(m[1]), m[1].start, m[1].width)):
        address = member[1]
        factor = BITS_PER_REGISTER if address.table.of_bits else 2 / address.register_size
        if (
            _kind(address) != kind
            or address.start - end > settings.max_gap * factor
            or address.start + address.width - start > settings.max_registers * factor
        ):
            runs.append([])
            kind, start, end = _kind(address), address.start, 0
        runs[-1].append(member)
        end = max(end, address.start + address.width)
    return [Block(device, run) for run in runs]


def _kind(address: ModbusAddress) -> tuple[str, int]:
    return address.table.key, address.register_size


def _numbers(
    octets: NDArray[np.uint8], registers: NDArray[Any], form: ModbusAddress
) -> NDArray[Any]:
    picked = octets[
        form.register_size * registers[:, None] + _highest_first(form.order, form.bits // 16)
    ]
    return np.frombuffer(picked.tobytes(), np.dtype(form.type).newbyteorder(">"))


def _highest_first(order: Order, words: int) -> NDArray[Any]:
    places = np.arange(2 * words).reshape(words, 2)
    if order in ("CDAB", "DCBA"):
        places = places[::-1]
    if order in ("BADC", "DCBA"):
        places = places[:, ::-1]
    return places.ravel()


def _is_sentinel(numbers: NDArray[Any], sentinels: tuple[float, ...]) -> NDArray[np.bool_]:
    """Manuals give -999.9 for a float32 that is only near it, and 0x8000 for an int16's -32768."""
    marks = np.array(sentinels)
    if numbers.dtype.kind == "f":
        return np.isin(numbers, marks.astype(numbers.dtype))
    unsigned = numbers.astype(f"u{numbers.dtype.itemsize}")
    return np.isin(numbers, marks) | np.isin(unsigned, marks)
