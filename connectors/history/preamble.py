"""What the lines above a table state: its start, its step, its zone, and the names of its tags."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import NamedTuple

from connectors.history import vocabulary
from connectors.history.cells import Row
from connectors.history.times import (
    SECONDS,
    calendar_unit,
    looks_like_clock,
    looks_like_time,
    unit_named,
)

_START = re.compile(r"start|begin|trigger|\bt0\b|\bfrom\b|d[ée]but|inicio|anfang", re.IGNORECASE)
_STEP = re.compile(r"interval|period|sampl\w+ ?(time|rate)|delta|step|abtast", re.IGNORECASE)
_FILETIME_1970 = 11_644_473_600
_LABELLED = re.compile(r"([^\d:=]*?(?:t0)?) *[:=] *(.*)|(\D+?) +(\d.*)", re.IGNORECASE)


class Entry(NamedTuple):
    """A tag in a list above the table."""

    name: str
    unit: str = ""
    description: str = ""


def _statements(rows: list[Row]) -> Iterator[tuple[str, Row]]:
    """Give each label with what may be its value: the cells to its right, or the one below."""
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        for column, cell in enumerate(row[:30]):
            label = cell.lstrip("#;/* ")[:200]
            if not label[:1].isalpha():
                continue
            if found := _LABELLED.fullmatch(label):
                label, first = found[1] or found[3] or "", found[2] or found[4] or ""
                yield label, [each for each in (first, *row[column + 1 : column + 4]) if each]
            else:
                yield label, [each for each in row[column + 1 : column + 5] if each]
            if len(row) > 2 and len(below) == len(row):
                yield label, below[column : column + 1]


def stated_start(rows: list[Row]) -> str:
    """Give the text of the moment at which logging began, or nothing."""
    dates: list[tuple[bool, str]] = []
    clocks = {False: "", True: ""}
    for label, values in _statements(rows):
        starts = bool(_START.search(label))
        other = vocabulary.END.fullmatch(label) or vocabulary.BOOKKEEPING.fullmatch(label)
        if not values or not (starts or (vocabulary.ABOUT_TIME.fullmatch(label) and not other)):
            continue
        if moment := _moment(values, starts):
            dates.append((starts, moment))
        elif looks_like_clock(values[0]):
            clocks[starts] = values[0]
    if not dates:
        return ""
    # Of a file's date and its first channel's, the later line is nearer to the data.
    date = next((text for starts, text in dates if starts), dates[-1][1])
    return date if ":" in date else f"{date} {clocks[True] or clocks[False]}".strip()


def _moment(values: Row, starts: bool) -> str:
    values = [each.lstrip("'") for each in values]
    if starts and re.fullmatch(r"\d{10,19}(\.\d+)?", values[0]):
        count = float(values[0])
        unit = calendar_unit(count)
        seconds = count * SECONDS[unit] if unit else count / 1e7 - _FILETIME_1970
        if calendar_unit(seconds) == "s":
            return datetime.fromtimestamp(round(seconds, 3), UTC).isoformat()
    joined = (" ".join(values[:count]) for count in (3, 2, 1))
    return next((text for text in joined if looks_like_time(text) and ":" in text), "") or (
        values[0] if looks_like_time(values[0]) else ""
    )


def stated_step(rows: list[Row]) -> float | None:
    """Give the seconds between rows, from a line such as "Sample period: 250 ms"."""
    for label, values in _statements(rows):
        number = re.match(r"\d+([.,]\d+)?(?![\d:])", values[0]) if values else None
        if number and _STEP.search(label):
            unit = unit_named(" ".join([label, *values[:2]]))
            if unit or label == "Delta_X":
                return float(number[0].replace(",", ".")) * SECONDS[unit or "s"] or None
    return None


def stated_zones(rows: list[Row]) -> Iterator[tuple[str, str]]:
    """Give each line's label and value that may state the zone of all times."""
    for label, values in _statements(rows):
        if values and (vocabulary.ZONE.fullmatch(label) or vocabulary.ZONE_OFFSET.fullmatch(label)):
            yield label, values[0]


def legend(rows: list[Row], numbers: list[str]) -> dict[str, Entry]:
    """Find a list that gives a name for each of these tag numbers."""
    for top, headings in enumerate(rows):
        for column, heading in enumerate(headings[:30] if len(headings) > 1 else []):
            if vocabulary.is_identity(heading) and not any(map(str.isdecimal, headings)):
                listed = [row for row in rows[top + 1 :] if "".join(row[column:][:1]).isdecimal()]
                entries = {row[column]: _entry(headings, row) for row in listed}
                names = {entry.name for entry in entries.values()} - {""}
                if len(names) == len(listed) and 2 * len(entries.keys() & numbers) > len(numbers):
                    return entries
    return {}


def _entry(headings: Row, row: Row) -> Entry:
    cells = dict(zip(headings, row, strict=False))
    unit, description = (
        next((cells.pop(heading) for heading in list(cells) if pattern.fullmatch(heading)), "")
        for pattern in (vocabulary.UNIT, vocabulary.DESCRIPTION)
    )
    name = next((cell for cell in cells.values() if any(map(str.isalpha, cell))), "")
    return Entry(name, unit, description)
