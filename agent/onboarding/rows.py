"""From the rows of a tag list to tags, or to everything that is wrong with them."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import TypeVar

import msgspec
from msgspec.structs import asdict, replace

from agent.onboarding.draft import Entry
from agent.onboarding.tag_list import Row, number
from agent.onboarding.tree import DEFAULT_ASSET, comment_on, failure_limits, role_of, spec_of
from connectors.modbus.settings import TABLES, ModbusAddress
from connectors.opcua.browse import Variable
from connectors.opcua.nodes import NodeName
from connectors.opcua.settings import OpcUaAddress
from connectors.protocols import Address
from pipeline.errors import UserError
from pipeline.spec import TagSpec

MOST_SHOWN = 30

_NUMBERS = {"min", "max", "sigma", "scale", "offset"}
_WHOLE_NUMBERS = {"index", "device", "bit", *(table.key for table in TABLES)}
_TYPES = {  # as IEC 61131-3 and common servers name them
    **dict.fromkeys(["int", "short"], "int16"),
    **dict.fromkeys(["uint", "word", "bool", "boolean"], "uint16"),
    **dict.fromkeys(["dint", "long"], "int32"),
    **dict.fromkeys(["udint", "dword"], "uint32"),
    **dict.fromkeys(["lint", "llong"], "int64"),
    **dict.fromkeys(["ulint", "lword", "qword"], "uint64"),
    **dict.fromkeys(["real", "float"], "float32"),
    **dict.fromkeys(["lreal", "double"], "float64"),
}

_Struct = TypeVar("_Struct", bound=msgspec.Struct)


class Finder:
    """Finds a browsed variable by its node's identifier, or by the end of its path."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self._known: dict[str, list[Variable]] = defaultdict(list)
        for each in variables:
            ends = {s.join(each.place[i:]) for s in "./" for i in range(len(each.place))}
            for name in {name.lower() for name in (*ends, str(each.node.identifier))}:
                self._known[name].append(each)

    def find(self, name: str) -> Variable:
        found = self._known.get(name.lower(), [])
        if len(found) == 1:
            return found[0]
        if not found:
            raise ValueError(f"the server has no variable {name!r}: correct it, or give a node id")
        paths = ", ".join("/".join(each.place) for each in found[:3])
        raise ValueError(f"{name!r} could be {paths}: put the whole path in a column `node`")


def node_of(row: Row) -> str | None:
    """The row's node id, if it has one. Anything else in its place is a name to look up."""
    with suppress(ValueError):
        NodeName.parse(text := _reference(row))
        return text
    return None


def entries_from(rows: Sequence[Row], finder: Finder | None, origin: str) -> list[Entry]:
    """Modbus tags if there is no `finder`."""
    entries, problems = [], []
    uses: Counter[tuple[str, str]] = Counter()
    for row in rows:
        try:
            entries.append(entry := _entry(row, finder))
            uses[entry.asset, entry.name] += 1
            if uses[entry.asset, entry.name] > 1:
                raise ValueError(f"{entry.name} is in {entry.asset} twice: rename or remove one")
        except ValueError as error:
            problems.append(f"{origin}, line {row.line}: {error}")
    if problems:
        more = [f"and {len(problems) - MOST_SHOWN:,} more"] * (len(problems) > MOST_SHOWN)
        raise UserError("\n  ".join(["the tag list needs mending:", *problems[:MOST_SHOWN], *more]))
    return entries


def _reference(row: Row) -> str:
    return row.cells.get("node") or row.cells.get("address") or row.cells.get("name", "")


def _entry(row: Row, finder: Finder | None) -> Entry:
    cells = row.cells
    if "name" not in cells:
        raise ValueError("the tag has no name")
    address: Address
    known, comment = TagSpec(), ""
    if finder is None:
        address = _modbus_address(cells)
    else:
        if not (node := node_of(row)):
            variable = finder.find(_reference(row))
            node, known, comment = str(variable.node), spec_of(variable), comment_on(variable)
        address = _convert(OpcUaAddress, cells | {"node": node})
    for remark in address.remarks():
        if not remark.warning:
            raise ValueError(f"{remark.key}: {remark.text}")
    if "low" in cells and "high" in cells:
        low, high = failure_limits(number(cells["low"]), number(cells["high"]))
        known = replace(known, min=low, max=high)
    unit = cells.get("unit", known.unit)
    if known.role == "sensor" and (
        role := role_of(cells["name"], cells.get("description", ""), unit)
    ):
        known = replace(known, role=role)
    spec = _convert(TagSpec, cells, asdict(known))
    if spec.min is not None and spec.max is not None and spec.min >= spec.max:
        raise ValueError("min must be below max")
    asset = cells.get("asset", DEFAULT_ASSET)
    return Entry(asset, cells["name"], address, spec, comment)


def _modbus_address(cells: dict[str, str]) -> ModbusAddress:
    if "address" not in cells:
        return _convert(ModbusAddress, cells)
    if "table" in cells:
        for table in TABLES:
            if cells["table"].lower().startswith(table.key):
                return _convert(ModbusAddress, cells | {table.key: cells["address"]})
        raise ValueError("table: write holding, input, coil or discrete")
    # A manual's reference: the table's digit, then four or five more that count from 1.
    match = re.fullmatch(
        r"([0-9])([0-9]{4,5})(?:\.([0-9]{1,2}))?", re.sub(r"(\.0)?e0$", "", cells["address"])
    )
    for table in TABLES:
        if match and int(match[1]) == table.prefix and int(match[2]):
            bit = {"bit": match[3]} if match[3] else {}
            return _convert(ModbusAddress, cells | {table.key: str(int(match[2]) - 1)} | bit)
    raise ValueError(
        f"address: {cells['address']} names no table. Write it like 40001, or add a column "
        "`table` and count from 0"
    )


def _convert(
    kind: type[_Struct], cells: dict[str, str], known: dict[str, object] | None = None
) -> _Struct:
    keys = dict(known or {})
    for key in cells.keys() & kind.__struct_fields__:
        try:
            keys[key] = _parse(key, cells[key])
        except ValueError as error:
            raise ValueError(f"{key}: {error}") from None
    try:
        return msgspec.convert(keys, kind)
    except msgspec.ValidationError as error:
        problem, _, key = str(error).partition(" - at `$.")
        raise ValueError(f"{key.rstrip('`')}: {problem}") from None


def _parse(key: str, text: str) -> object:
    if key in _NUMBERS:
        return number(text)
    if key in _WHOLE_NUMBERS:
        if (value := number(text)) % 1:
            raise ValueError(f"{text} is not a whole number")
        return int(value)
    match key:
        case "sentinels":
            return [number(each) for each in text.replace(";", " ").split()]
        case "type":
            return _TYPES.get(text.lower(), text.lower())
        case "order":
            return text.upper()
        case "role":
            return text.lower()
    return text
