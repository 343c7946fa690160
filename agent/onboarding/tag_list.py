"""Tags from a spreadsheet: one row each, under headings that are recognised by name."""

import math
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from connectors.history.account import Account, some
from connectors.history.options import ReadOptions
from pipeline.errors import UserError

if TYPE_CHECKING:
    from connectors.history.cells import Table

MOST_ROWS = 500_000

# A config key, and its other headings, without case, spaces or punctuation.
_HEADINGS = {
    "name": "tag tagname tagid point pointname signal",
    "asset": "area equipment group folder",
    "description": "comment descriptor desc",
    "unit": "units eu engunit engunits engineeringunit engineeringunits uom",
    "min": "minimum",
    "max": "maximum",
    "low": "rangelow lowrange lrv",
    "high": "rangehigh highrange urv",
    "sigma": "noise",
    "role": "",
    "node": "nodeid",
    "index": "",
    "address": "register modbusaddress",
    "register_offset": "registeroffset addressoffset",
    "table": "registertype",
    "holding": "holdingregister",
    "input": "inputregister",
    "coil": "",
    "discrete": "discreteinput",
    "device": "deviceid unitid slave slaveid",
    "type": "datatype",
    "order": "byteorder",
    "bit": "",
    "scale": "factor multiplier gain",
    "offset": "",  # of a register or of a value: see `_settle_offset`
    "value_offset": "valueoffset scaleoffset scalingoffset",
    "sentinels": "sentinel",
}
_PLACES = {"node", "address", "holding", "input", "coil", "discrete"}
_KEYS = {word: key for key, others in _HEADINGS.items() for word in (key, *others.split())}


class Row(NamedTuple):
    line: int
    cells: dict[str, str]  # by key; empty cells are left out


class TagList(NamedTuple):
    path: Path
    rows: list[Row]
    understood: list[str]


def read_tag_list(path: Path, options: ReadOptions) -> TagList:
    try:
        return _read(path, options)
    except UserError as error:
        raise UserError(f"{path}: {error}") from error
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from error


def number(text: str) -> float:
    """Raises `ValueError`. A comma is a decimal mark, unless it might group thousands."""
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
        raise ValueError(f"{text} can be read two ways: write it with a point, or with no comma")
    try:
        value = int(text, 16) if text.lower().startswith("0x") else float(text.replace(",", "."))
        if math.isfinite(value):
            return value
    except (ValueError, OverflowError):
        pass
    raise ValueError(f"{text!r} is not a number")


def _read(path: Path, options: ReadOptions) -> TagList:
    from connectors.history.tables import open_table  # a lean install can't read tables

    account = Account()
    table = open_table(path, options, account)
    named = [[_KEYS.get(re.sub(r"[\W_]", "", cell.lower())) for cell in row] for row in table.head]
    candidates = [line for line, keys in enumerate(named) if "name" in keys]
    if not candidates:
        raise UserError('no row has a heading "tag" or "name". Add one above the tag names.')
    start = max(candidates, key=lambda line: len(set(named[line]) - {None}))
    headings, keys = table.head[start], named[start]
    for key in _HEADINGS:
        if len(same := [h for h, k in zip(headings, keys, strict=True) if k == key]) > 1:
            raise UserError(f"the columns {some(same)} all mean {key}. Rename all but one.")
    keys = _settle_offset(keys, account)
    columns = {key: column for column, key in enumerate(keys) if key}
    account.note("columns " + ", ".join(f"{headings[c]!r} as {key}" for key, c in columns.items()))
    if unused := [
        heading for heading, key in zip(headings, keys, strict=True) if heading and not key
    ]:
        account.note(f"unused columns {some(unused, 20)}")
    rows = list(islice(_rows(table, start + 1, len(keys), columns), MOST_ROWS + 1))
    if len(rows) > MOST_ROWS:
        raise UserError(f"it has over {MOST_ROWS:,} rows. Split it between several agents.")
    return TagList(path, rows, account.understood)


def _settle_offset(keys: list[str | None], account: Account) -> list[str | None]:
    """Manuals head a register's place "Offset". Added to readings, it would spoil them unseen."""
    placed = not _PLACES.isdisjoint(keys)
    if "offset" in keys:
        account.note(
            '"offset" is not added to readings: for that, head the column "value offset". '
            'It is an address only beside a column "table", and with no other address'
        )
    meanings = {"value_offset": "offset", "register_offset": None, "offset": None}
    if not placed and "table" in keys:
        meanings["register_offset" if "register_offset" in keys else "offset"] = "address"
    return [meanings.get(key or "", key) for key in keys]


def _rows(table: "Table", start: int, width: int, columns: dict[str, int]) -> Iterator[Row]:
    for batch in table.batches(start, width):
        if batch.overlong.any():
            line = batch.lines[batch.overlong][0]
            raise UserError(f"line {line} has more cells than there are headings. Quote its text.")
        texts = iter(batch.take(list(columns.values())).to_pylist())
        for line in batch.lines.tolist():
            if cells := {key: text for key in columns if (text := next(texts))}:
                yield Row(line, cells)
