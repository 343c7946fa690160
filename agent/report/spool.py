"""Every sample of a run, kept on disk until the report knows which ones it needs."""

import os
from typing import IO, NamedTuple

import numpy as np

from agent.charts.samples import SAMPLE, pack, thin
from pipeline.types import Records, Results


class _Chunk(NamedTuple):
    offset: int
    rows: int
    first: float
    last: float


class Spool:
    """One asset's chunks, each stored column by column so that one tag can be read alone."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._chunks: list[_Chunk] = []

    def add(self, results: Results) -> None:
        rows, tags = results.raw.shape
        columns = np.empty((tags + results.imbalance.shape[1], rows), SAMPLE)
        pack(results, columns.T)
        offset = self._file.seek(0, os.SEEK_END)
        self._file.write(columns.view(np.uint8).data)
        self._chunks.append(_Chunk(offset, rows, results.time[0], results.time[-1]))

    def read(self, column: int, start: float, end: float, most: int) -> Records:
        """One column from `start` to `end`, thinned to `most` samples."""
        parts = [np.empty(0, SAMPLE)]
        for chunk in self._chunks:
            if chunk.last >= start and chunk.first <= end:
                size = chunk.rows * SAMPLE.itemsize
                self._file.seek(chunk.offset + column * size)
                samples = np.frombuffer(self._file.read(size), SAMPLE)
                inside = samples[(samples["time"] >= start) & (samples["time"] <= end)]
                # Each chunk keeps its share of a few times the final number.
                share = (min(chunk.last, end) - max(chunk.first, start)) / max(end - start, 1e-9)
                parts.append(thin(inside, max(int(8 * most * share), 12)))
        return thin(np.concatenate(parts), most)
