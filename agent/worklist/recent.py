"""What the worklist remembers of an asset's results, in a bounded amount of memory."""

import math
from collections.abc import Sequence

import numpy as np

from pipeline.errors import UserError
from pipeline.types import Arrays, Floats, Records, Results

VERSION = 1
DAY = 86400.0
RECENT_ROWS = 64  # that stand for "now"
SAMPLES = 512  # rows kept of the whole run
FEWEST_SAMPLES = 16  # behind a rate
TRAIL_POINTS = 256
GROWTH = 32  # rows
RAW, RESIDUAL, BAND = range(3)


class Spread:
    """At most so many of all the rows that were ever offered, evenly spread."""

    def __init__(self, most: int, *shape: int) -> None:
        self.offered, self._stride, self._most = 0, 1, most
        self._time, self._values = np.zeros(0), np.zeros((0, *shape), np.float32)

    @property
    def time(self) -> Floats:
        return self._time[: self._count]

    def column(self, tag: int) -> Floats:
        return self._values[: self._count, ..., tag].astype(np.float64)

    def offer(self, time: Floats, rows: Floats) -> None:
        first, self.offered = self.offered, self.offered + len(time)
        if (skipped := -first % self._stride) >= len(time):
            return
        self._make_room()
        while self._count > self._most:
            for array in (self._time, self._values):
                array[: len(array) // 2] = array[::2]
            self._stride *= 2
            skipped = -first % self._stride
        places = slice((first + skipped) // self._stride, self._count)
        self._time[places] = time[skipped :: self._stride]
        with np.errstate(over="ignore"):  # a wild reading becomes infinite, and is left out
            self._values[places] = rows[skipped :: self._stride]

    def snapshot(self, name: str) -> Arrays:
        return {
            f"{name}.counts": np.array([self.offered, self._stride]),
            f"{name}.time": self.time.copy(),
            f"{name}.values": self._values[: self._count].copy(),
        }

    def restore(self, name: str, arrays: Arrays, columns: Sequence[int]) -> None:
        self.offered, self._stride = arrays[f"{name}.counts"].tolist()
        self._make_room()
        self._time[: self._count] = arrays[f"{name}.time"]
        self._values[: self._count] = _picked(arrays[f"{name}.values"], columns)

    def _make_room(self) -> None:
        """Only as it is needed: the trail of a large plant takes days to fill."""
        if len(self._time) < (wanted := min(self._count, self._most)):
            more = min(wanted + GROWTH, self._most) - len(self._time)
            self._time, self._values = _longer(self._time, more), _longer(self._values, more)

    @property
    def _count(self) -> int:
        return -(-self.offered // self._stride)


class Recent:
    """An asset's last rows of results and a thin sample of the rest, whatever their chunks."""

    def __init__(self, tags: int) -> None:
        self.now = 0.0
        self.trail = Spread(TRAIL_POINTS, 2, tags)  # of offsets and their uncertainties
        self._residuals = Spread(SAMPLES, tags)  # NaN where nothing checked the reading
        self._time = np.full(RECENT_ROWS, np.nan)
        self._last = np.full((RECENT_ROWS, 3, tags), np.nan)
        # Live rows are only copied into the ring, with `expected` in the residual's place, and are
        # worked out together when it wraps or is read.
        self._waiting, self._checked = 0, np.ones((RECENT_ROWS, tags), np.bool_)

    @property
    def first(self) -> float:
        """The time of the very first row."""
        self._catch_up()
        return float(self._residuals.time[0]) if self._residuals.offered else self.now

    def add(self, results: Results) -> None:
        count, checked = len(results.time), True if results.checked is None else results.checked
        if count == 1:
            at, last = self._residuals.offered % RECENT_ROWS + self._waiting, self._last
            self.now = self._time[at] = results.time.item()
            last[at, RAW], last[at, RESIDUAL] = results.raw, results.expected
            last[at, BAND], self._checked[at] = results.band, checked
            self._waiting += 1
            if at == RECENT_ROWS - 1:
                self._catch_up()
        elif count:
            self._catch_up()
            residual = np.where(checked, results.raw - results.expected, np.nan)
            rows = np.arange(max(count - RECENT_ROWS, 0), count)
            places = (self._residuals.offered + rows) % RECENT_ROWS
            self.now, self._time[places] = results.time.item(-1), results.time[rows]
            self._last[places] = np.stack(
                [results.raw[rows], residual[rows], results.band[rows]], 1
            )
            self._residuals.offer(results.time, residual)

    def _catch_up(self) -> None:
        if self._waiting:
            first = self._residuals.offered % RECENT_ROWS
            rows, self._waiting = slice(first, first + self._waiting), 0
            residual = self._last[rows, RAW] - self._last[rows, RESIDUAL]
            self._last[rows, RESIDUAL] = np.where(self._checked[rows], residual, np.nan)
            self._residuals.offer(self._time[rows], self._last[rows, RESIDUAL])

    def note_offsets(self, offsets: Sequence[tuple[float | None, float | None]]) -> None:
        """Add each tag's offset and uncertainty, as of now, to the trail."""
        self.trail.offer(np.array([self.now]), np.array(offsets, float).T[None])

    def checked(self, column: int) -> bool:
        self._catch_up()
        return any(map(math.isfinite, self._last[:, RESIDUAL, column].tolist()))

    def level(self, column: int) -> float | None:
        raw: list[float] = self._last[:, RAW, column].tolist()
        usable = sorted(map(abs, filter(math.isfinite, raw)))
        return usable[len(usable) // 2] if usable else None

    def offset(self, column: int, since: float) -> tuple[float, float] | None:
        """With its band, which is not narrowed by the count of rows: the peers' errors last too."""
        self._catch_up()
        rows = np.isfinite(self._last[:, RESIDUAL, column]) & (self._time >= since)
        if not rows.any():
            return None
        _, offset, band = np.median(self._last[rows, :, column], axis=0).tolist()
        return offset, band

    def rate(self, column: int, since: float) -> tuple[float, float] | None:
        """A day, with its uncertainty. A drift that has changed pace is taken at its new one."""
        self._catch_up()
        time, sizes = self._residuals.time, self._residuals.column(column)
        rows = np.flatnonzero(np.isfinite(sizes) & (time >= since))
        if len(rows) < FEWEST_SAMPLES:
            return None
        spans = rows, *np.array_split(rows, 2)
        whole, early, late = (_slope(time[each] / DAY, sizes[each]) for each in spans)
        changed = abs(late[0] - early[0]) > math.hypot(early[1], late[1]) + abs(whole[0]) / 2
        return late if changed else whole

    def snapshot(self) -> Arrays:
        self._catch_up()
        own = {"version": np.array(VERSION), "time": self._time.copy(), "last": self._last.copy()}
        return own | self.trail.snapshot("trail") | self._residuals.snapshot("residuals")

    def restore(self, arrays: Arrays, columns: Sequence[int]) -> None:
        """`columns` has each tag's place in the snapshot, or -1 for a new tag."""
        if arrays["version"] > VERSION:
            raise UserError("The saved worklist is from a newer Tagwarden. Upgrade Tagwarden.")
        self._time[:], self._last[:] = arrays["time"], _picked(arrays["last"], columns)
        self._waiting, self.now = 0, float(np.fmax.reduce(self._time, initial=0.0))
        self.trail.restore("trail", arrays, columns)
        self._residuals.restore("residuals", arrays, columns)


def _longer(array: Records, rows: int) -> Records:
    """`np.resize` would give a view of up to twice as much."""
    return np.concatenate([array, np.zeros((rows, *array.shape[1:]), array.dtype)])


def _picked(values: Floats, columns: Sequence[int]) -> Floats:
    return np.where(np.array(columns) < 0, np.nan, values[..., columns])


def _slope(days: Floats, sizes: Floats) -> tuple[float, float]:
    """By least squares, with three standard errors, since the scatter is not independent."""
    days, sizes = days - days.mean(), sizes - sizes.mean()
    rate = float(days @ sizes / (days @ days))
    return rate, 3 * float(np.std(sizes - rate * days, ddof=2)) / math.sqrt(days @ days)
