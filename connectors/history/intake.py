"""Turn one file's batches of cells into readings, and keep count of what can't be used."""

import numpy as np
import pyarrow.compute as pc

from connectors.history import vocabulary
from connectors.history.account import Account
from connectors.history.body import extent
from connectors.history.catalogue import Catalogue, Kind
from connectors.history.cells import Cells, Row, Texts, distinct, matches
from connectors.history.clock import Clock
from connectors.history.header import Header
from connectors.history.layout import Group, Layout
from connectors.history.numbers import Numbers, read_numbers
from connectors.history.options import DecimalMark
from connectors.history.preamble import Entry
from connectors.history.quality import (
    NOTHING,
    QualityCodes,
    means_nothing,
    split_mark,
    state_value,
    word_quality,
)
from connectors.history.spill import READING
from pipeline.errors import UserError
from pipeline.types import Floats, Indices, Mask, Quality, Records

NO_TIME = "rows with no readable time"
OVERLONG = "rows with more cells than columns"
_MOST_UNREAD = 0.05  # share of the rows
_FEW_FOOTERS, _FEW_DAMAGED = 20, 3  # rows
_JOINT = "\x1f"


class Intake:
    def __init__(
        self,
        header: Header,
        layout: Layout,
        clock: Clock,
        decimal: DecimalMark,
        codes: QualityCodes,
        catalogue: Catalogue,
        account: Account,
    ) -> None:
        self._header, self._layout, self._clock, self._decimal = header, layout, clock, decimal
        self._codes, self._catalogue, self._account = codes, catalogue, account
        self._tags: dict[tuple[int, str], list[int]] = {}  # by first value column and key
        self._read = self._unread = self._damaged = 0  # rows

    def read(self, cells: Cells) -> Records:
        return np.concatenate([self._read_group(cells, group) for group in self._layout.groups])

    def check(self) -> None:
        """Refuse a file of which too many rows were left out."""
        most = _MOST_UNREAD * self._read
        if (
            not self._read
            or self._unread > max(_FEW_FOOTERS, most)
            or self._damaged > max(_FEW_DAMAGED, most)
        ):
            raise UserError(
                f"too few rows can be read. Skipped {'; '.join(self._account.skipped)}. Check "
                "--date-order, --timezone, --time-column and --header-row, and that all rows are "
                "written alike."
            )

    def _read_group(self, cells: Cells, group: Group) -> Records:
        rows, times, tags = self._place_rows(cells, group)
        texts = cells.take(group.values, rows)
        for column in group.typed:
            texts = pc.if_else(matches(texts, NOTHING), cells.take([column], rows), texts)
        numbers = read_numbers(texts, self._decimal)
        readings = np.zeros(len(numbers.values), READING)
        readings["time"] = np.repeat(times, len(group.values))
        readings["tag"] = tags
        readings["value"], readings["kind"] = self._interpret(numbers, tags)
        table = readings.reshape(len(rows), len(group.values))
        judged: dict[tuple[int, ...], list[int]] = {}
        for place, column in enumerate(group.values if self._layout.marks else []):
            if marks := self._layout.marks.get(column):
                judged.setdefault(marks, []).append(place)
        for marks, places in judged.items():
            columns = {self._header.names[each]: cells.take([each], rows) for each in marks}
            table["code"][:, places] = self._codes.collect(columns, table["value"][:, places])[
                :, None
            ]
        if group.keys and len(group.values) == 1:  # a row of its own says that the value was lost
            table["kind"][table["kind"] == Kind.EMPTY] = Kind.NULL
        self._catalogue.count(tags, readings["kind"])
        keep = table["kind"] != Kind.EMPTY
        keep[:, 0] |= ~keep.any(axis=1)
        return readings if keep.all() else readings.compress(keep.ravel())

    def _place_rows(self, cells: Cells, group: Group) -> tuple[Indices, Floats, Indices]:
        """Give the usable rows, their times, and the tag of each of their value cells."""
        if not group.keys:
            times = self._clock.read(
                cells, group.timing, np.full(len(cells.lines), group.values[0])
            )
            rows = self._dated(cells, group, times, np.ones(len(times), np.bool_))
            return rows, times[rows], np.tile(self._tags_of(group, "", cells, 0), len(rows))
        words, places = distinct(_keys(cells, group))
        keys = words.to_pylist()
        series = np.array([hash(key) for key in keys], np.int64)[places]
        times = self._clock.read(cells, group.timing, series)
        marker = np.zeros(len(times), np.bool_)
        if group.keys[0] < cells.width:  # as WinCC's $RT_OFF$
            marker = matches(words, rf"^(\$.*\$|{_JOINT}*)$")[places] & np.isfinite(times)
            self._skip_rows("rows that name no tag", marker, cells, group.keys[0])
        rows = self._dated(cells, group, times, ~marker)
        numbers = np.zeros((len(keys), len(group.values)), np.int64)
        for place, first in zip(*np.unique(places[rows], return_index=True), strict=True):
            numbers[place] = self._tags_of(group, keys[place], cells, rows[first])
        return rows, times[rows], numbers[places[rows]].ravel()

    def _tags_of(self, group: Group, key: str, cells: Cells, row: int) -> list[int]:
        """Give the tag of each value column, in rows with this key."""
        if known := self._tags.get((group.values[0], key)):
            return known
        entries = [self._layout.legend.get(part) or Entry(part) for part in key.split(_JOINT)]
        unit, description = (
            "" if column is None else cells.take([column], np.array([row]))[0].as_py()
            for column in (group.unit, group.description)
        )
        owner = [entry.name for entry in entries if entry.name]
        tags = self._tags[group.values[0], key] = []
        for column in group.values:
            heading = self._layout.names[column]
            by_file = bool(owner) and group.keys[-1] >= cells.width
            told = owner and len(group.values) == 1
            told = told and (not by_file or vocabulary.is_nameless(heading))
            tag = self._catalogue.enter(
                "/".join(owner if told else [*owner, heading]),
                unit or entries[0].unit or self._header.units[column],
                description or entries[0].description or self._header.descriptions[column],
            )
            tags.append(tag)
        if owner and len(tags) > 1:
            self._catalogue.paired.update(tags)
        return tags

    def _dated(self, cells: Cells, group: Group, times: Floats, wanted: Mask) -> Indices:
        undated = np.isnan(times)
        if undated.any():
            lost = np.flatnonzero(undated)
            texts = group.timing.texts(cells).take(lost)
            valued = matches(cells.take(group.values, lost), ".").reshape(len(lost), -1).any(axis=1)
            filled = valued | matches(texts, r"\S")
            if len(self._layout.groups) == 1:
                self._account.skip("empty rows", int((~filled).sum()))
            worth_telling = np.zeros(len(times), np.bool_)
            worth_telling[lost[filled]] = True
            worth_telling[self._repeated_headers(cells, group, lost[filled])] = False
            self._skip_rows(NO_TIME, worth_telling, cells, group.timing.columns[0])
            self._unread += int(worth_telling.sum())
            self._damaged += int((worth_telling[lost] & valued & matches(texts, r"^\d")).sum())
        self._skip_rows(OVERLONG, cells.overlong & ~undated, cells, 0)
        self._damaged += int((cells.overlong & ~undated).sum())
        rows = np.flatnonzero(wanted & ~undated & ~cells.overlong)
        self._read += len(rows)
        return rows

    def _repeated_headers(self, cells: Cells, group: Group, rows: Indices) -> Indices:
        """Exports may be joined, so long as their columns stay where they were."""
        column, header = group.timing.columns[0], self._header
        labels = {row[column] for row in header.above if len(row) > column} - {""}
        titles = {row[0].partition(":")[0] for row in header.above[: header.line - 1] if row}
        titles = {title for title in titles if vocabulary.is_identity(title) and not group.keys}
        repeated = []
        texts, firsts = (cells.take([each], rows).to_pylist() for each in (column, 0))
        for row, text, first in zip(rows, texts, firsts, strict=True):
            if text not in labels and first.partition(":")[0] not in titles:
                continue
            repeated.append(row)
            names: Row = cells.take(range(cells.width), np.array([row])).to_pylist()
            retitled = first.partition(":")[0] in titles
            renamed = text == header.headings[column] and names[1:] != header.headings[1:]
            if (retitled or renamed) and names[: extent(names)] not in header.above:
                raise UserError(
                    f"line {cells.lines[row]} begins another table, of other tags. Save each "
                    "table as a file of its own, and give them all."
                )
        self._account.skip("rows that repeat the header", len(repeated))
        return np.array(repeated, np.int64)

    def _skip_rows(self, what: str, skipped: Mask, cells: Cells, column: int) -> None:
        if skipped.any():
            first = np.flatnonzero(skipped)[:1]
            text = cells.take([column], first)[0].as_py()[:60]
            place = f"{self._account.file}line {cells.lines[first[0]]}"
            self._account.skip(what, int(skipped.sum()), f"{place}: {text!r}")

    def _interpret(self, numbers: Numbers, tags: Indices) -> tuple[Floats, Indices]:
        """Give each cell's value and kind, from the word beside or in place of its number."""
        values, words, word = numbers
        bare = np.isnan(values)
        kinds = np.zeros(len(values), np.int64)
        kinds[bare] = np.array([_kind_alone(each) for each in words])[word[bare]]
        values[bare] = np.array([state_value(each) for each in words])[word[bare]]
        suffixed = np.flatnonzero(~bare & (word > 0))
        if len(suffixed):
            usually_plain = np.bincount(tags, np.where(word > 0, -1, 1) * ~bare) > 0
            kinds[suffixed] = self._judge_suffixes(
                words, word[suffixed], tags[suffixed], usually_plain
            )
        unusable = (kinds >= Kind.STATUS) & (kinds != Kind.EMPTY)
        values[unusable] = np.nan
        met = self._catalogue.words
        for place, count in enumerate(np.bincount(word[unusable]).tolist()):
            if count and (len(met) < 1000 or words[place] in met):
                met[words[place][:40]] += count
        return values, kinds

    def _judge_suffixes(
        self, words: list[str], word: Indices, tags: Indices, plain: Mask
    ) -> Indices:
        pairs, firsts, places = np.unique(
            tags * len(words) + word, return_index=True, return_inverse=True
        )
        kinds = np.zeros(len(pairs), np.int64)
        for each in np.argsort(firsts):
            tag, place = divmod(int(pairs[each]), len(words))
            kinds[each] = self._judge_suffix(words[place], tag, plain[tag])
        return kinds[places]

    def _judge_suffix(self, suffix: str, tag: int, usually_plain: bool) -> Kind:
        """A tag's first unit is its unit: 2 MW among kW must not be read as 2."""
        unit, quality = split_mark(suffix)
        if unit and usually_plain and not vocabulary.is_unit(unit):  # a flag of the maker's own
            unit, quality = "", word_quality(unit) or Quality.UNCERTAIN
        if quality is Quality.BAD:
            return Kind.STATUS
        if unit:
            self._catalogue.units[tag] = self._catalogue.cell_units.setdefault(tag, unit)
            if self._catalogue.units[tag] != unit:
                self._account.note(
                    "a number in a second unit, other than its tag's first, is not used"
                )
                return Kind.TEXT
        return Kind.NUMBER if quality is Quality.GOOD else Kind.DOUBTED


def _keys(cells: Cells, group: Group) -> Texts:
    columns = [cells.column(each) for each in group.keys]
    return columns[0] if len(columns) == 1 else pc.binary_join_element_wise(*columns, _JOINT)


def _kind_alone(word: str) -> Kind:
    if means_nothing(word):
        return Kind.NULL if word else Kind.EMPTY
    if not np.isnan(state_value(word)):
        return Kind.STATE
    return Kind.STATUS if len(word) > 1 and word_quality(word) is Quality.BAD else Kind.TEXT
