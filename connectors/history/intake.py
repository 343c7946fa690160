"""Turn batches of cells into readings, and keep count of what can't be used."""

from collections import Counter
from enum import IntEnum

import numpy as np

from connectors.history.account import Account
from connectors.history.cells import Cells, distinct, matches
from connectors.history.clock import Clock, time_texts
from connectors.history.layout import Group, Layout
from connectors.history.numbers import Numbers, read_numbers
from connectors.history.options import DecimalMark
from connectors.history.quality import QualityCodes, means_nothing, state_value, word_quality
from connectors.history.spill import READING
from pipeline.errors import UserError
from pipeline.types import Floats, Indices, Mask, Quality, Records

MOST_FILE_TAGS = 200_000
NO_TIME = "rows with no readable time"


class Kind(IntEnum):
    """What a cell held."""

    NUMBER = 0
    DOUBTED = 1  # a number, with a word against it
    STATE = 2  # On or Off: a reading only for a tag that has no numbers
    STATUS = 3  # a known word in place of a number
    TEXT = 4
    NULL = 5  # a word for nothing
    EMPTY = 6  # kept only to mark a row with no readings


class Intake:
    def __init__(
        self,
        layout: Layout,
        clock: Clock,
        decimal: DecimalMark,
        codes: QualityCodes,
        account: Account,
    ) -> None:
        self._layout, self._clock, self._decimal = layout, clock, decimal
        self._codes, self._account = codes, account
        self.tags: dict[str, int] = {}
        self.units: dict[int, str] = {}
        self.kinds = np.zeros((0, len(Kind)), np.int64)  # cells counted by tag and kind
        self.words: Counter[str] = Counter()
        self.dated_rows = 0
        self._cell_units: dict[int, str] = {}
        if layout.tag is None:
            for column in (column for group in layout.groups for column in group.values):
                self.units[self._number(layout.names[column])] = layout.units[column]

    def read(self, cells: Cells) -> Records:
        return np.concatenate([self._read_group(cells, group) for group in self._layout.groups])

    def _number(self, tag: str) -> int:
        if len(self.tags) >= MOST_FILE_TAGS and tag not in self.tags:
            raise UserError(f"there are over {MOST_FILE_TAGS:,} tags. Export fewer at a time.")
        return self.tags.setdefault(tag, len(self.tags))

    def _read_group(self, cells: Cells, group: Group) -> Records:
        rows, times, tags = self._place_rows(cells, group)
        numbers = read_numbers(cells.take(group.values, rows), self._decimal)
        readings = np.zeros(len(numbers.values), READING)
        readings["time"] = np.repeat(times, len(group.values))
        readings["tag"] = tags
        readings["value"], readings["kind"] = self._interpret(numbers, tags)
        table = readings.reshape(len(rows), len(group.values))
        flagged = [at for at, column in enumerate(group.values) if column in self._layout.quality]
        if flagged:
            texts = cells.take([self._layout.quality[group.values[at]] for at in flagged], rows)
            table["code"][:, flagged] = self._codes.collect(texts).reshape(-1, len(flagged))
        if self._layout.tag is not None:  # a row of its own says that the value was lost
            table["kind"][table["kind"] == Kind.EMPTY] = Kind.NULL
        self._count(tags, readings["kind"])
        keep = table["kind"] != Kind.EMPTY
        keep[:, 0] |= ~keep.any(axis=1)
        return readings if keep.all() else readings.compress(keep.ravel())

    def _place_rows(self, cells: Cells, group: Group) -> tuple[Indices, Floats, Indices]:
        """Give the usable rows, their times, and the tag of each of their value cells."""
        if self._layout.tag is None:
            times = self._clock.read(cells, group.time, np.full(len(cells.lines), group.values[0]))
            rows = self._dated(cells, group, times, np.ones(len(times), np.bool_))
            tags = [self.tags[self._layout.names[column]] for column in group.values]
            return rows, times[rows], np.tile(tags, len(rows))
        words, places = distinct(cells.take([self._layout.tag]))
        names = words.to_pylist()
        series = np.array([hash(name) for name in names], np.int64)[places]
        times = self._clock.read(cells, group.time, series)
        marker = matches(words, r"^(\$.*\$)?$")[places] & np.isfinite(times)  # as WinCC's $RT_OFF$
        self._skip_rows("rows that name no tag", marker, cells, self._layout.tag)
        rows = self._dated(cells, group, times, ~marker)
        numbers = np.zeros(len(names), np.int64)
        for place, first in zip(*np.unique(places[rows], return_index=True), strict=True):
            numbers[place] = tag = self._number(names[place])
            if self._layout.unit is not None and tag not in self.units:
                self.units[tag] = cells.take([self._layout.unit], rows[first : first + 1])[
                    0
                ].as_py()
        return rows, times[rows], numbers[places[rows]]

    def _dated(self, cells: Cells, group: Group, times: Floats, wanted: Mask) -> Indices:
        undated = np.isnan(times)
        if undated.any():
            lost = np.flatnonzero(undated)
            filled = matches(cells.take(group.values, lost), ".").reshape(len(lost), -1).any(axis=1)
            filled |= matches(time_texts(cells, group.time).take(lost), r"\S")
            if len(self._layout.groups) == 1:
                self._account.skip("empty rows", int((~filled).sum()))
            worth_telling = np.zeros(len(times), np.bool_)
            worth_telling[lost[filled]] = True
            self._skip_rows(NO_TIME, worth_telling, cells, group.time[0])
        self._skip_rows("rows with more cells than columns", cells.overlong & ~undated, cells, 0)
        rows = np.flatnonzero(wanted & ~undated & ~cells.overlong)
        self.dated_rows += len(rows)
        return rows

    def _skip_rows(self, what: str, skipped: Mask, cells: Cells, column: int) -> None:
        if skipped.any():
            first = np.flatnonzero(skipped)[:1]
            text = cells.take([column], first)[0].as_py()[:60]
            self._account.skip(what, int(skipped.sum()), f"line {cells.lines[first[0]]}: {text!r}")

    def _interpret(self, numbers: Numbers, tags: Indices) -> tuple[Floats, Indices]:
        """Give each cell's value and kind, from the word beside or in place of its number."""
        values, words, word = numbers
        bare = np.isnan(values)
        kinds = np.zeros(len(values), np.int64)
        kinds[bare] = np.array([_kind_alone(each) for each in words])[word[bare]]
        values[bare] = np.array([state_value(each) for each in words])[word[bare]]
        suffixed = np.flatnonzero(~bare & (word > 0))
        kinds[suffixed] = self._judge_suffixes(words, word[suffixed], tags[suffixed])
        unusable = (kinds >= Kind.STATUS) & (kinds != Kind.EMPTY)
        values[unusable] = np.nan
        for place, count in enumerate(np.bincount(word[unusable]).tolist()):
            if count and (len(self.words) < 1000 or words[place] in self.words):
                self.words[words[place][:40]] += count
        return values, kinds

    def _judge_suffixes(self, words: list[str], word: Indices, tags: Indices) -> Indices:
        pairs, firsts, places = np.unique(
            tags * len(words) + word, return_index=True, return_inverse=True
        )
        kinds = np.zeros(len(pairs), np.int64)
        for each in np.argsort(firsts):
            tag, place = divmod(int(pairs[each]), len(words))
            kinds[each] = self._judge_suffix(words[place], tag)
        return kinds[places]

    def _judge_suffix(self, suffix: str, tag: int) -> Kind:
        """A tag's first unit is its unit: 2 MW among kW must not be read as 2."""
        if len(suffix) > 1 and (quality := word_quality(suffix)) is not None:
            return {Quality.GOOD: Kind.NUMBER, Quality.BAD: Kind.STATUS}.get(quality, Kind.DOUBTED)
        self.units[tag] = self._cell_units.setdefault(tag, suffix)
        if self.units[tag] == suffix:
            return Kind.NUMBER
        self._account.note("a number in a second unit, other than its tag's first, is not used")
        return Kind.TEXT

    def _count(self, tags: Indices, kinds: Indices) -> None:
        if grown := len(self.tags) - len(self.kinds):
            self.kinds = np.pad(self.kinds, ((0, grown), (0, 0)))
        np.add.at(self.kinds.reshape(-1), tags * len(Kind) + kinds, 1)


def _kind_alone(word: str) -> Kind:
    if means_nothing(word):
        return Kind.NULL if word else Kind.EMPTY
    if not np.isnan(state_value(word)):
        return Kind.STATE
    return Kind.STATUS if len(word) > 1 and word_quality(word) is Quality.BAD else Kind.TEXT
