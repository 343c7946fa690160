"""A Modbus link and the address of one of its tags."""

import math
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct

from connectors.link import LinkSettings, Remark, host_and_port

TCP, RTU, RTU_OVER_TCP = "modbus+tcp", "modbus+rtu", "modbus+rtu+tcp"
ASCII, ASCII_OVER_TCP = "modbus+ascii", "modbus+ascii+tcp"
SCHEMES = (TCP, RTU, RTU_OVER_TCP, ASCII, ASCII_OVER_TCP)
DEFAULT_PORT = 502

NumberType = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
Order = Literal["ABCD", "CDAB", "BADC", "DCBA"]
_Wire = Annotated[int, Meta(ge=0)]


class Table(NamedTuple):
    key: str
    function: int  # the code that reads it
    prefix: int  # the first digit of its addresses in manuals that count from 1

    @property
    def of_bits(self) -> bool:
        return self.function <= 2


TABLES = (
    Table("coil", 1, 0),
    Table("discrete", 2, 1),
    Table("holding", 3, 4),
    Table("input", 4, 3),
)


class ModbusSettings(LinkSettings, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A source at `modbus+tcp://HOST:PORT`, `modbus+rtu+tcp://HOST:PORT` or `modbus+rtu:///dev/X`.

    For Modbus ASCII, write `ascii` in place of `rtu`.
    """

    device: Annotated[
        int, Meta(ge=0, le=255, description="Device (unit) id of tags that name none.")
    ] = 1
    timeout: Annotated[float, Meta(gt=0, le=60, description="Seconds to wait for a reply.")] = 1.0
    max_registers: Annotated[
        int, Meta(ge=4, le=125, description="Most registers in one request.")
    ] = 125
    max_gap: Annotated[
        int, Meta(ge=0, le=123, description="Most unused registers to read across in a request.")
    ] = 16
    pause: Annotated[
        float, Meta(ge=0, le=10, description="Seconds of rest before a request, for slow devices.")
    ] = 0.0
    baud: Annotated[int, Meta(ge=50, le=4_000_000, description="Serial line speed.")] = 19200
    parity: Annotated[Literal["even", "odd", "none"], Meta(description="Serial parity.")] = "even"
    stop_bits: Annotated[Literal[1, 2], Meta(description="Serial stop bits.")] = 1
    data_bits: (
        Annotated[Literal[7, 8], Meta(description="Serial data bits; 8, or 7 for ASCII.")] | None
    ) = None
    enron: Annotated[
        bool, Meta(description="A 32-bit value fills one register, as in Enron (Daniel) Modbus.")
    ] = False

    @property
    def scheme(self) -> str:
        return self.url.partition("://")[0].lower()

    @property
    def serial(self) -> bool:
        return self.scheme in (RTU, ASCII)

    @property
    def serial_port(self) -> str:
        return self.url.partition("://")[2]

    def remarks(self) -> list[Remark]:
        if self.scheme == RTU and self.data_bits == 7:
            return [Remark("data_bits", f"RTU needs 8: for 7, use {ASCII}://")]
        if self.serial:
            if self.serial_port.startswith("/") and self.serial_port.isprintable():
                return []
            example = f"{self.scheme}:///dev/ttyUSB0"
            return [Remark("url", f"name the serial port in full, like {example}")]
        try:
            host_and_port(self.url, DEFAULT_PORT)
        except ValueError as error:
            return [Remark("url", str(error))]
        return []


class ModbusAddress(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The keys of a tag that is read over Modbus. Addresses are those on the wire, from 0."""

    holding: Annotated[_Wire, Meta(description="First holding register.")] | None = None
    input: Annotated[_Wire, Meta(description="First input register.")] | None = None
    coil: Annotated[_Wire, Meta(description="Coil.")] | None = None
    discrete: Annotated[_Wire, Meta(description="Discrete input.")] | None = None
    device: (
        Annotated[int, Meta(ge=0, le=255, description="Device id; the source's if left out.")]
        | None
    ) = None
    type: Annotated[NumberType, Meta(description="What the registers hold.")] = "uint16"
    order: Annotated[
        Order,
        Meta(description="Bytes as they arrive, A highest: CDAB reverses words, BADC their bytes."),
    ] = "ABCD"
    bit: (
        Annotated[int, Meta(ge=0, le=63, description="Take one bit of an integer; 0 is lowest.")]
        | None
    ) = None
    scale: Annotated[float, Meta(description="The reading is number × scale + offset.")] = 1.0
    offset: Annotated[float, Meta(description="Added after `scale`.")] = 0.0
    sentinels: Annotated[
        tuple[float, ...], Meta(description="Numbers, before scaling, that mean no reading.")
    ] = ()
    enron: Annotated[bool, Meta(description="The source's `enron` if left out.")] | None = None

    @property
    def table(self) -> Table:
        return next(table for table in TABLES if getattr(self, table.key) is not None)

    @property
    def start(self) -> int:
        return int(getattr(self, self.table.key))

    @property
    def bits(self) -> int:
        return int(self.type[-2:])

    @property
    def register_size(self) -> int:
        """In bytes."""
        return 4 if self.enron and self.bits > 16 else 2

    @property
    def width(self) -> int:
        """In registers, or 1 for a coil or discrete input."""
        return self.bits // 8 // self.register_size

    def remarks(self) -> list[Remark]:
        if sum(getattr(self, table.key) is not None for table in TABLES) != 1:
            return [Remark("holding", "give exactly one of holding, input, coil and discrete")]
        found = self._numbering_remarks()
        if self.table.of_bits and (self.type, self.order, self.bit) != ("uint16", "ABCD", None):
            found.append(Remark(self.table.key, "it is one bit: remove type, order and bit"))
        elif self.bit is not None and ("float" in self.type or self.bit >= self.bits):
            found.append(Remark("bit", f"{self.type} has no bit {self.bit}: change bit or type"))
        if not self.scale or not math.isfinite(self.scale + self.offset):
            found.append(Remark("scale", "scale and offset must be finite, and scale not 0"))
        return found

    def _numbering_remarks(self) -> list[Remark]:
        key, start = self.table.key, self.start
        too_high = start + self.width > 0x10000
        for first in (self.table.prefix * 10_000 + 1, self.table.prefix * 100_000 + 1):
            if first > 1 and 0 <= start - first < (0x10000 if first > 100_000 else 9999):
                text = (
                    f"{start} would go on the wire as it is, since addresses count from 0. "
                    f"If the manual counts from {first}, write {key} = {start - first}"
                )
                return [Remark(key, text, warning=not too_high)]
        return [Remark(key, "the value must end at or before address 65535")] if too_high else []

    def __str__(self) -> str:
        text = f"{self.table.key} {self.start} (0x{self.start:04X})"
        if not self.table.of_bits:
            text += f" {self.type} {self.order}"
        return text if self.bit is None else f"{text} bit {self.bit}"
