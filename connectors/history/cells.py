"""Every kind of file is first read as batches of text cells."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.types import Indices, Mask

Texts = Any  # a pyarrow array of strings, with no nulls
Row = list[str]

BATCH_CELLS = 200_000
HEAD_ROWS = 300
MOST_HEAD_ROWS = 6000  # where a long list of tags comes before the data
_TIMELY = re.compile(r"\d:\d\d|\d{10}|\d[-/.]\w+[-/.]\d")


class Cells(NamedTuple):
    texts: Texts  # row after row
    width: int
    lines: Indices  # where each row is in the file, from 1
    overlong: Mask  # rows that had more cells than the table has columns
    done: float  # share of the file read so far
    origin: tuple[str, ...] = ()  # its folder and name, which count as further columns

    def take(self, columns: Sequence[int], rows: Indices | None = None) -> Texts:
        """Give the trimmed cells of some columns, row after row."""
        rows = np.arange(len(self.lines)) if rows is None else rows
        places = rows[:, None] * self.width + np.asarray(columns, np.int64)
        return pc.utf8_trim_whitespace(self.texts.take(places.ravel()))

    def only(self, rows: Indices) -> "Cells":
        texts = self.take(range(self.width), rows)
        return self._replace(texts=texts, lines=self.lines[rows], overlong=self.overlong[rows])

    def column(self, column: int) -> Texts:
        if column < self.width:
            return self.take([column])
        return pa.repeat(self.origin[column - self.width], len(self.lines))

    def widened(self) -> "Cells":
        """Make real columns of the origin."""
        count, width = len(self.lines), self.width + len(self.origin)
        places = np.empty((count, width), np.int64)
        places[:, : self.width] = np.arange(len(self.texts)).reshape(count, self.width)
        places[:, self.width :] = len(self.texts) + np.arange(len(self.origin))
        texts = pa.concat_arrays([self.texts, pa.array(self.origin, pa.string())])
        return self._replace(texts=texts.take(places.ravel()), width=width, origin=())


class Table(Protocol):
    head: list[Row]  # the first rows, trimmed
    separator: str  # empty unless the file is text

    def batches(self, start: int, width: int) -> Iterator[Cells]:
        """Read from row `start` of the head to the end, padding each row to `width`."""


def trimmed_head(rows: Iterable[Row]) -> list[Row]:
    head, cells, timed = [], 0, 0
    for row in rows:
        head.append([cell.strip() for cell in row])
        cells += len(row)
        timed += any(_TIMELY.search(cell) for cell in row[:8] + row[-1:])
        enough = len(head) >= (HEAD_ROWS if timed >= HEAD_ROWS / 3 else MOST_HEAD_ROWS)
        if enough or (cells > BATCH_CELLS and len(head) >= 12):
            break
    return head


def rectangle(rows: list[Row], width: int, lines: Indices, done: float) -> Cells:
    overlong = np.zeros(len(rows), np.bool_)
    for place in np.flatnonzero(np.fromiter(map(len, rows), np.int64) != width):
        row = rows[place]
        overlong[place] = any(cell.strip() for cell in row[width:])
        rows[place] = row[:width] + [""] * (width - len(row))
    return Cells(
        pa.array(list(chain.from_iterable(rows)), pa.string()), width, lines, overlong, done
    )


def distinct(texts: Texts) -> tuple[Texts, Indices]:
    """Give the different texts, and for each cell its place among them."""
    encoded = pc.dictionary_encode(texts)
    return encoded.dictionary, encoded.indices.to_numpy().astype(np.int64)


def matches(texts: Texts, pattern: str) -> Mask:
    return np.asarray(pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False))
