"""Work out what each column is for: a table is wide (a column a tag) or long (a row a reading)."""

import re
from bisect import bisect
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from connectors.history.account import Account, some
from connectors.history.cells import Row
from connectors.history.header import TIME_NAME, Header, find_column, find_header, is_number
from connectors.history.options import ReadOptions
from connectors.history.quality import means_nothing, word_quality
from connectors.history.times import looks_like_clock, looks_like_time
from pipeline.errors import UserError

_TAG = (
    r"(tag|var|variable|point|item|sensor|signal|channel|node|metric|parameter|datapoint)"
    r"[ _]?(name|id|path)?|name|_field|messstelle|id"
)
_VALUE = r"(var|tag|real|num|numeric|float|raw)?[ _]?(value|val)|wert|messwert|valeur|valor|reading"
_QUALITY = (
    r"(data|opc)?[ _]?(quality|qual|status|validity|valid|good|qualität|qualité)[ _]?(code|flag)?"
)
_QUALITY_OF_TAG = re.compile(rf"(.+?)[ _.:/(\[-]+({_QUALITY}|q|qc|flag)[)\]]?", re.IGNORECASE)
_VALUE_SUFFIX = re.compile(r"[ _.:/(\[-]+value[)\]]?$", re.IGNORECASE)
_ROW_NUMBER = r"|unnamed: \d+|__index_level_\d+__|index|row|#|no\.|nr\.?"


class Group(NamedTuple):
    """Value columns that share a time."""

    time: tuple[int, ...]  # one column, date and clock, or none
    values: list[int]


class Layout(NamedTuple):
    names: Row
    units: Row
    start: int
    sample: list[Row]
    groups: list[Group]
    quality: dict[int, int]  # value column: its quality column
    tag: int | None = None  # in a long table
    unit: int | None = None


def find_layout(head: list[Row], options: ReadOptions, account: Account) -> Layout:
    header = find_header(head, options)
    time = _time_columns(header)
    rest = [column for column in range(len(header.names)) if column not in time]
    layout = _long(header, time, rest, options) or _wide(header, time, rest, account)
    used = {layout.tag, layout.unit, *layout.quality.values()}
    used.update(column for group in layout.groups for column in (*group.time, *group.values))
    unused = [
        header.names[column] or f"number {column + 1}" for column in rest if column not in used
    ]
    account.skip("columns that hold no readings", len(unused), some(unused))
    if not any(group.values for group in layout.groups):
        raise UserError("there is no column of readings beside the times. Check --separator.")
    return layout


def _cells(header: Header, column: int) -> Row:
    return [row[column] for row in header.sample[:60] if not means_nothing(row[column])]


def _mostly(header: Header, column: int, test: Callable[[str], object]) -> bool:
    cells = _cells(header, column)[:9]
    return sum(bool(test(cell)) for cell in cells) > len(cells) / 2


def _named(header: Header, columns: list[int], pattern: str) -> list[int]:
    return [each for each in columns if re.fullmatch(pattern, header.names[each], re.IGNORECASE)]


def _time_columns(header: Header) -> tuple[int, ...]:
    if header.time is None:
        return ()
    if all(":" not in cell or cell.endswith("00:00:00") for cell in _cells(header, header.time)):
        for beside in (header.time + 1, header.time - 1):
            if 0 <= beside < len(header.names) and _mostly(header, beside, looks_like_clock):
                return header.time, beside
    return (header.time,)


def _long(
    header: Header, time: tuple[int, ...], rest: list[int], options: ReadOptions
) -> Layout | None:
    quality = _named(header, rest, _QUALITY)
    quality.sort(key=lambda column: "status" in header.names[column].lower())
    unit = _named(header, rest, r"(eng\w*[ _]?)?units?|uom|einheit")
    spare = {*quality, *unit, *_named(header, rest, _ROW_NUMBER)}
    rest = [c for c in rest if c not in spare and not TIME_NAME.fullmatch(header.names[c])]
    numeric = {column for column in rest if _mostly(header, column, is_number)}
    values = _named(header, rest, _VALUE) or (list(numeric) if len(numeric) == 1 else [])
    if options.value_column:
        values = [find_column(header.names, options.value_column, "--value-column")]
    if not values and not options.tag_column:
        return None
    if options.tag_column:
        tags = [find_column(header.names, options.tag_column, "--tag-column")]
    else:
        tags = _tag_columns(header, time, [c for c in rest if c not in values], numeric)
    if tags and values:
        qualities = dict(zip(values[:1], quality, strict=False))
        groups = [Group(time, values[:1])]
        return Layout(*header[:4], groups, qualities, tags[0], unit[0] if unit else None)
    if options.tag_column or options.value_column:
        raise UserError("give both --tag-column and --value-column.")
    return None


def _tag_columns(
    header: Header, time: tuple[int, ...], columns: list[int], numeric: set[int]
) -> list[int]:
    """Take a column named as tags are, or else one whose text tells apart rows of one time."""

    def variety(*among: int) -> int:
        return len({tuple(row[each] for each in among) for row in header.sample})

    named = _named(header, columns, _TAG)
    others = [column for column in columns if column not in named and column in numeric]
    worded = [column for column in named if column not in numeric]
    counters = [c for c in named if c in numeric and variety(c) > 0.9 * len(header.sample)]
    if found := worded or [column for column in named if not others and column not in counters]:
        return sorted(found, key=lambda column: -variety(column))
    texts = [column for column in columns if column not in numeric]
    return [column for column in texts if time and variety(*time, column) > 1.5 * variety(*time)]


def _wide(header: Header, time: tuple[int, ...], rest: list[int], account: Account) -> Layout:
    dated = [column for column in rest if _mostly(header, column, looks_like_time)]
    row_numbers = _named(header, rest, _ROW_NUMBER)
    spare = {*dated, *row_numbers}
    rest = [column for column in rest if column not in spare]
    quality = _quality_columns(header, rest)
    flags = set(quality.values())
    values = [column for column in rest if column not in flags]
    groups = _groups(sorted([*time, *dated]), values) if len(time) == 1 and dated else []
    names = _told_apart(header.names, values, account)
    return Layout(names, *header[1:4], groups or [Group(time, values)], quality)


def _groups(times: list[int], values: list[int]) -> list[Group]:
    """Some exports give each tag a time column of its own, to its left."""
    ends = [*times[1:], max(values, default=0) + 1]
    groups = [
        Group((time,), values[bisect(values, time) : bisect(values, end)])
        for time, end in zip(times, ends, strict=True)
    ]
    alike = {len(group.values) * len(groups) for group in groups} == {len(values)}
    return groups if alike else []


def _quality_columns(header: Header, columns: list[int]) -> dict[int, int]:
    by_name = {_VALUE_SUFFIX.sub("", header.names[column]): column for column in columns}
    bare = [
        column for column in _named(header, columns, _QUALITY) if _holds_quality(header, column)
    ]
    if len(bare) == 1:
        quality = {column: bare[0] for column in columns if column != bare[0]}
    else:
        quality = {column - 1: column for column in bare}
    for column in columns:
        found = _QUALITY_OF_TAG.fullmatch(header.names[column])
        if found and found[1] in by_name and _holds_quality(header, column):
            quality[by_name[found[1]]] = column
    return quality


def _holds_quality(header: Header, column: int) -> bool:
    """Steam has a quality and a pump a status, and those are readings."""
    cells = _cells(header, column)
    if any(word_quality(cell) is not None for cell in cells) and not any(map(is_number, cells)):
        return True
    if re.search("qual|valid|good", header.names[column], re.IGNORECASE):
        codes = all(re.fullmatch(r"(?i)-?\d+(\.0(e0)?)?|0x\w+|true|false", cell) for cell in cells)
        return codes and len(set(cells)) <= 8
    return "192" in cells and len(set(cells)) <= 8


def _told_apart(names: Row, columns: list[int], account: Account) -> Row:
    names, seen = list(names), Counter[str]()
    taken = set(names)
    for column in columns:
        name = names[column]
        seen[name] += 1
        if seen[name] > 1:
            while f"{name} ({seen[name]})" in taken:
                seen[name] += 1
            names[column] = f"{name} ({seen[name]})"
    if repeated := [name for name, count in seen.items() if count > 1]:
        account.note(f"columns that share a name are numbered: {some(repeated)}")
    return names
