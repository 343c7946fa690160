"""Some rows of a table, with the form of each cell: what every possible reading is judged on."""

import re
from collections.abc import Iterable, Sequence
from enum import IntEnum
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from connectors.history.cells import Cells, Row, Texts, distinct, matches
from connectors.history.numbers import read_number, read_numbers
from connectors.history.quality import means_nothing, state_value, word_quality
from connectors.history.times import BARE_RANGE, COMPACT, looks_like_clock, looks_like_time
from pipeline.types import Floats, Indices, Mask

_SAMPLE_CELLS = 120_000
_FEWEST_ROWS = 200
_FEW_TEXTS = 40
_ADDRESS = re.compile(r"(\d|\d{3})[-/.]\d+[-/.]\d")  # as 1.8.0, in which no field can be a year


class Form(IntEnum):
    EMPTY = 0
    WHOLE = 1
    DECIMAL = 2
    TIME = 3
    CLOCK = 4
    MARK = 5  # a word for a quality
    STATE = 6
    TEXT = 7


class Sample:
    def __init__(self, texts: Texts, width: int) -> None:
        self._texts, codes = distinct(texts)
        self.codes = codes.reshape(-1, width)  # equal where cells are equal
        self.forms = _forms(self._texts)[self.codes]
        self.counts = np.stack([(self.forms == form).sum(axis=0) for form in Form], axis=1)
        self.filled = len(self.codes) - self.counts[:, Form.EMPTY]

    @classmethod
    def of(cls, rows: list[Row], width: int) -> "Sample":
        cells = chain.from_iterable(row[:width] + [""] * (width - len(row)) for row in rows)
        return cls(pa.array(list(cells), pa.string()), width)

    def __len__(self) -> int:
        return len(self.codes)

    def share(self, *forms: Form) -> Floats:
        """Give, for each column, the share of its filled cells that have one of these forms."""
        return np.asarray(self.counts[:, forms].sum(axis=1) / np.maximum(self.filled, 1))

    def take(self, columns: Sequence[int]) -> Texts:
        return self._texts.take(self.codes[:, list(columns)].ravel())

    def words(self, column: int) -> list[str]:
        """Give a column's different texts, the commonest first."""
        filled = self.codes[self.forms[:, column] != Form.EMPTY, column]
        codes, counts = np.unique(filled, return_counts=True)
        return list(self._texts.take(codes[np.argsort(-counts, kind="stable")]).to_pylist())

    def variety(self, column: int) -> int:
        return len(np.unique(self.codes[self.forms[:, column] != Form.EMPTY, column]))

    def numbers(self, column: int) -> Floats:
        """Read numbers well enough to compare them, before the decimal mark is settled."""
        return read_numbers(_pointed(self.take([column])), "point").values


def _pointed(texts: Texts) -> Texts:
    return pc.replace_substring(
        pc.replace_substring_regex(texts, r"[.,](\d{3}[.,])", r"\1"), ",", "."
    )


def _forms(texts: Texts) -> Indices:
    forms = np.full(len(texts), Form.DECIMAL, np.int64)
    others = ~matches(texts, r"^[+-]?\d+([.,]\d+)?([eE][+-]?\d+)?$")
    # Texts that differ only in their digits have one form.
    shapes, places = distinct(pc.replace_substring_regex(texts.filter(others), r"\d", "2"))
    forms[others] = np.array([_form(shape) for shape in shapes.to_pylist()], np.int64)[places]
    forms[matches(texts, r"^[+-]?\d+([.,]0+)?(e0)?$")] = Form.WHOLE
    forms[matches(texts, COMPACT + r"($|\D)")] = Form.TIME
    return forms


def _form(text: str) -> Form:
    if means_nothing(text):
        return Form.EMPTY
    if looks_like_time(text) and not _ADDRESS.fullmatch(text):
        return Form.TIME
    if looks_like_clock(text) or re.match(BARE_RANGE, text):
        return Form.CLOCK
    if not all(np.isnan(read_number(text, mark)[0]) for mark in ("point", "comma")):
        return Form.DECIMAL
    if not np.isnan(state_value(text)):
        return Form.STATE
    return Form.TEXT if word_quality(text) is None else Form.MARK


def draw(batches: Iterable[Cells], time: tuple[int, ...]) -> Sample:
    """Sample a whole table in bounded memory, keeping its order.

    The rows whose times come first and last as text show all series side by side, however the
    table is sorted. Rows that bring a column a new text show what is rare.
    """
    kept, rare = pa.array([], pa.string()), np.empty(0, np.bool_)
    seen: dict[int, set[str]] = {}
    width = 1
    for cells in batches:
        width = cells.width
        if not len(kept):
            seen = {column: set() for column in range(width)}
        if time and not (dated := matches(cells.take(time[:1]), r"^[+-]?\d|\d:\d\d|\d\d$")).all():
            cells = cells.only(np.flatnonzero(dated))
        rare = np.concatenate([rare, _novel(cells, seen)])
        pool = cells._replace(
            texts=pa.concat_arrays([kept, cells.texts]), lines=np.arange(len(rare))
        )
        chosen = np.flatnonzero(rare | _at_either_end(pool, time))
        kept, rare = pool.take(range(width), chosen), rare[chosen]
    return Sample(kept, width)


def _novel(cells: Cells, seen: dict[int, set[str]]) -> Mask:
    novel = np.zeros(len(cells.lines), np.bool_)
    for column, known in list(seen.items()):
        words, places = distinct(cells.take([column]))
        for place, word in enumerate(words[: 2 * _FEW_TEXTS].to_pylist()):
            if word not in known and len(known) < _FEW_TEXTS:
                known.add(word)
                novel[np.argmax(places == place)] = True
        if len(known) >= _FEW_TEXTS:
            del seen[column]
    return novel


def _at_either_end(cells: Cells, time: tuple[int, ...]) -> Mask:
    count, most = len(cells.lines), max(_SAMPLE_CELLS // max(cells.width, 10), _FEWEST_ROWS)
    if not time or count <= most:
        return np.arange(count) < most
    texts, places = distinct(pc.binary_join_element_wise(*(cells.take([c]) for c in time), " "))
    order = np.argsort(pc.rank(texts).to_numpy()[places], kind="stable")
    chosen = np.zeros(count, np.bool_)
    chosen[order[: most // 2]] = chosen[order[-most // 2 :]] = True
    return chosen
