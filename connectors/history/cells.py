"""Every kind of file is first read as batches of text cells."""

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


class Cells(NamedTuple):
    texts: Texts  # row after row
    width: int
    lines: Indices  # where each row is in the file, from 1
    overlong: Mask  # rows that had more cells than the table has columns
    done: float  # share of the file read so far

    def take(self, columns: Sequence[int], rows: Indices | None = None) -> Texts:
        """Give the trimmed cells of some columns, row after row."""
        rows = np.arange(len(self.lines)) if rows is None else rows
        places = rows[:, None] * self.width + np.asarray(columns, np.int64)
        return pc.utf8_trim_whitespace(self.texts.take(places.ravel()))


class Table(Protocol):
    head: list[Row]  # the first rows, trimmed
    separator: str  # empty unless the file is text

    def batches(self, start: int, width: int) -> Iterator[Cells]:
        """Read from row `start` of the head to the end, padding each row to `width`."""


def trimmed_head(rows: Iterable[Row]) -> list[Row]:
    head, cells = [], 0
    for row in rows:
        head.append([cell.strip() for cell in row])
        cells += len(row)
        if len(head) >= HEAD_ROWS or (cells > BATCH_CELLS and len(head) >= 12):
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
