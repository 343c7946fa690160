"""What each column is for: a table is wide (a column a tag), long (a row a reading), or both."""

from bisect import bisect
from collections import Counter
from typing import NamedTuple

import numpy as np

from connectors.history import vocabulary
from connectors.history.account import Account, some
from connectors.history.cells import Row
from connectors.history.columns import Columns
from connectors.history.header import Header
from connectors.history.marks import Marks, assign
from connectors.history.preamble import Entry, legend
from connectors.history.sample import Form
from connectors.history.timing import Timing
from connectors.history.weighing import Reading, weigh
from pipeline.errors import UserError


class Group(NamedTuple):
    """Value columns that share a time."""

    timing: Timing
    values: list[int]
    keys: tuple[int, ...] = ()  # the columns that say whose row it is
    unit: int | None = None
    description: int | None = None
    typed: tuple[int, ...] = ()  # where the value is written if it is of another type

    @property
    def used(self) -> set[int]:
        extras = {each for each in (self.unit, self.description) if each is not None}
        return {*self.timing.used, *self.values, *self.keys, *self.typed, *extras}


class Layout(NamedTuple):
    names: Row
    groups: list[Group]
    marks: Marks
    legend: dict[str, Entry]
    choices: list[str]  # other readings, to offer if this one drops too much

    @property
    def wide(self) -> bool:
        return not self.groups[0].keys


def find_layout(columns: Columns, account: Account) -> Layout:
    header, sample, options = columns.header, columns.sample, columns.options
    reading, choices = weigh(columns)
    if not reading.values:
        raise UserError("there is no column of readings beside the times. Check --separator.")
    groups = _long(columns, reading) if reading.keys else _wide(columns, reading)
    values = [column for group in groups for column in group.values]
    marks: Marks = {}
    for group in groups if reading.keys else [groups[0]._replace(values=values)]:
        shift = group.values[0] - groups[0].values[0]
        own = [each + shift for each in columns.marks if each + shift < len(header.names)]
        own = [each for each in own if not reading.keys or each - shift < columns.period]
        marks |= assign(header.names, sample, own, group.values, bool(options.quality_column))
    numbered = [each for each in reading.keys if sample.share(Form.WHOLE)[each] == 1]
    entries = legend(header.above[: header.line - 1], sample.words(numbered[0])) if numbered else {}
    layout = Layout(_told_apart(columns.names, values, account), groups, marks, entries, choices)
    _describe(layout, header, account)
    return layout


def _long(columns: Columns, reading: Reading) -> list[Group]:
    """Some exports set whole long tables side by side, under the same headings."""
    lone = len(reading.values) == 1
    unit, description = (
        next((each for each in columns.named(pattern) if lone), None)
        for pattern in (vocabulary.UNIT, vocabulary.DESCRIPTION)
    )
    first = Group(reading.timing, reading.values, reading.keys, unit, description, reading.typed)
    width = len(columns.header.names)
    return [_shifted(first, by, width) for by in range(0, width, columns.period)]


def _shifted(group: Group, by: int, width: int) -> Group:
    def one(column: int | None) -> int | None:
        return None if column is None else column + by

    def each(columns: tuple[int, ...] | list[int]) -> tuple[int, ...]:
        return tuple(column + by if column < width else column for column in columns)

    old = group.timing
    timing = old._replace(
        columns=each(old.columns), milliseconds=one(old.milliseconds), zone=one(old.zone)
    )
    values, keys = list(each(group.values)), each(group.keys)
    return Group(timing, values, keys, one(group.unit), one(group.description), each(group.typed))


def _wide(columns: Columns, reading: Reading) -> list[Group]:
    """Some exports give each tag a time column of its own, to its left."""
    timings = sorted(each for each in columns.clocks if each.dated == reading.timing.dated)
    values, starts = reading.values, [each.columns[0] for each in timings]
    groups = [
        Group(timing, values[bisect(values, start) : bisect(values, end)])
        for timing, start, end in zip(timings, starts, [*starts[1:], np.inf], strict=False)
    ]
    alike = {len(group.values) * len(groups) for group in groups} == {len(values)}
    return groups if alike and len(groups) > 1 else [Group(reading.timing, values)]


def _describe(layout: Layout, header: Header, account: Account) -> None:
    def called(columns: tuple[int, ...] | list[int]) -> list[str]:
        return [layout.names[each] or f"number {each + 1}" for each in columns]

    group, marks = layout.groups[0], sorted({m for each in layout.marks.values() for m in each})
    if header.line > 1:
        account.note(f"names are on line {header.line} (see --header-row)")
    if layout.wide:
        account.note("a column for each tag")
    else:
        account.note(
            f"a row for each reading: tags from {' and '.join(called(group.keys))}, "
            f"values from {some(called([*group.values, *group.typed]))}"
        )
    if group.timing.columns:
        own = "each tag's own column" if len(layout.groups) > 1 else ""
        account.note(f"times from {own or ' and '.join(called(sorted(group.timing.used)))}")
    if marks:
        account.note(f"quality from {some(called(marks))} (see --quality-column)")
    used = set(marks).union(*(each.used for each in layout.groups))
    unused = called([each for each in range(len(header.names)) if each not in used])
    account.skip("columns that hold no readings", len(unused), some(unused))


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
