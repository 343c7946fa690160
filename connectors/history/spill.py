"""Readings kept on disk and handed back in time order, so that memory stays flat."""

import tempfile
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pipeline.types import Floats, Records

READING = np.dtype([("time", "f8"), ("value", "f8"), ("tag", "i4"), ("code", "u2"), ("kind", "u2")])
_PAGE = 256
_WINDOW_PAGES = 768


class _Run(NamedTuple):
    """Readings that are sorted among themselves."""

    start: int
    size: int
    marks: Floats  # the first time on each page
    last: float


class Spill:
    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="tagwarden-")  # noqa: SIM115
        self._runs: list[_Run] = []
        self._count = 0

    def add(self, readings: Records) -> None:
        if not len(readings):
            return
        if (np.diff(readings["time"]) < 0).any():
            readings = _sorted(readings)
        times = readings["time"]
        self._file.write(readings.tobytes())
        self._runs.append(_Run(self._count, len(times), times[::_PAGE].copy(), times[-1]))
        self._count += len(times)

    def windows(self) -> Iterator[Records]:
        """Give all readings, by time and then as added. One time is never in two windows."""
        marks = np.sort(np.concatenate([run.marks for run in self._runs] or [np.empty(0)]))
        firsts = np.array([run.marks[0] for run in self._runs])
        lasts = np.array([run.last for run in self._runs])
        for start, end in pairwise([*np.unique(marks[::_WINDOW_PAGES]), np.inf]):
            overlapping = np.flatnonzero((firsts < end) & (lasts >= start))
            parts = [self._read(self._runs[each], start, end) for each in overlapping]
            readings = np.frombuffer(b"".join(parts), READING)
            yield _sorted(readings) if (np.diff(readings["time"]) < 0).any() else readings

    def _read(self, run: _Run, start: float, end: float) -> bytes:
        first_page, end_page = np.searchsorted(run.marks, [start, end]).tolist()
        first = max(first_page - 1, 0) * _PAGE
        self._file.seek((run.start + first) * READING.itemsize)
        pages = self._file.read((min(end_page * _PAGE, run.size) - first) * READING.itemsize)
        low, high = np.searchsorted(np.frombuffer(pages, READING)["time"], [start, end])
        return pages[low * READING.itemsize : high * READING.itemsize]

    def close(self) -> None:
        self._file.close()


def _sorted(readings: Records) -> Records:
    return readings.take(np.argsort(readings["time"], kind="stable"))
