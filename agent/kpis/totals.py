"""Hourly and daily totals of the reconciled values, for accounting."""

from collections.abc import Iterator, Mapping
from math import floor
from typing import Literal

import numpy as np
from msgspec import Struct

from pipeline.expressions.units import summed_unit
from pipeline.types import Floats, Reconciliation, Total

HOUR, DAY = 3600.0, 86_400.0
PERIODS: dict[Literal["hour", "day"], float] = {"hour": HOUR, "day": DAY}
GAP = 2.5  # usual steps; across a longer one, a row stands for one usual step only


class SavedTotals(Struct):
    names: tuple[str, ...]
    times: tuple[float | None, float, float | None, float | None]
    numbers: bytes


class Totals:
    """Each row holds until the next. Time with no value is left out, and shows in the coverage."""

    def __init__(self, units: Mapping[str, str], day_starts: float) -> None:
        self._names, self._offset = tuple(units), day_starts * HOUR
        self._summed = [summed_unit(unit) for unit in units.values()]
        self._time: float | None = None  # of the last row
        self._step = 0.0  # the usual one
        self._starts: list[float | None] = [None, None]
        self._numbers = np.zeros((1 + len(PERIODS), 3, len(units)))
        self._last, self._sums = self._numbers[0], self._numbers[1:]

    def add(self, time: Floats, book: Reconciliation) -> tuple[Total, ...]:
        """Give the totals of the periods that these rows end."""
        known = np.isfinite(book.value)
        rows = np.where(known[:, None], np.stack([book.value, book.uncertainty, known], 1), 0.0)
        ended: list[Total] = []
        for now, row in zip(time.tolist(), rows, strict=True):
            if self._time is not None and -DAY < now - self._time <= 0:
                continue  # this time has been counted
            if self._time is not None and now > self._time:
                gap, usual = now - self._time, self._step or now - self._time
                ended += self._hold(self._time, gap if gap <= GAP * usual else usual)
                self._step = min(max(gap, usual / 1.5), 1.5 * usual)
            ended += self._move_to(now)
            self._time, self._last[:] = now, row
        return tuple(ended)

    def finish(self) -> tuple[Total, ...]:
        """At the end of a file: the last row holds for a usual step, and the open periods end."""
        if self._time is None:
            return ()
        ended = list(self._hold(self._time, self._step))
        return (*ended, *(total for place in range(len(PERIODS)) for total in self._end(place)))

    def snapshot(self) -> SavedTotals:
        hour, day = self._starts
        numbers = self._numbers.astype("<f8").tobytes()
        return SavedTotals(self._names, (self._time, self._step, hour, day), numbers)

    def restore(self, saved: SavedTotals) -> None:
        """Names that are new start from nothing."""
        self._time, self._step, *self._starts = saved.times
        numbers = np.frombuffer(saved.numbers, "<f8").reshape(len(self._numbers), 3, -1)
        columns = {name: column for column, name in enumerate(saved.names)}
        for column, name in enumerate(self._names):
            if name in columns:
                self._numbers[:, :, column] = numbers[:, :, columns[name]]

    def _hold(self, start: float, seconds: float) -> Iterator[Total]:
        end = start + min(seconds, DAY)
        while start < end:
            yield from self._move_to(start)
            until = min(end, self._start_of(start, HOUR) + HOUR)
            self._sums += self._last * (until - start)
            start = until

    def _move_to(self, time: float) -> Iterator[Total]:
        for place, length in enumerate(PERIODS.values()):
            if (start := self._start_of(time, length)) != self._starts[place]:
                yield from self._end(place)
                self._starts[place] = start

    def _start_of(self, time: float, length: float) -> float:
        return floor((time - self._offset) / length) * length + self._offset

    def _end(self, place: int) -> list[Total]:
        (period, length), start = list(PERIODS.items())[place], self._starts[place]
        each = zip(self._names, self._summed, *self._sums[place].tolist(), strict=True)
        self._sums[place] = 0.0
        return [
            Total(
                period=period,
                start=start,
                name=name,
                mean=value / seconds,
                total=value / summed[1] if summed else None,
                uncertainty=uncertainty / summed[1] if summed else None,
                unit=summed[0] if summed else "",
                coverage=min(seconds / length, 1.0),
            )
            for name, summed, value, uncertainty, seconds in each
            if seconds and start is not None
        ]
