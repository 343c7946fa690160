"""Values that each tag logged at its own times, put into rows at even times. No I/O."""

import numpy as np
from asyncua.ua.status_codes import StatusCodes

from connectors.opcua.directory import Directory
from connectors.opcua.tags import TagMap
from connectors.opcua.values import Samples
from pipeline.types import Block, Floats, Mask, Quality

# With nothing logged for any tag for this many rows, or usual intervals, the historian was off.
QUIET_ROWS, QUIET_INTERVALS = 4, 3
_UNSET = 255


class Grid:
    """A row takes the last value at or before its time, so it never looks ahead."""

    def __init__(self, times: Floats, tags: TagMap, directory: Directory) -> None:
        self.times = times
        self.refused: dict[int, int] = {}  # nodes, and the status that the server gave
        self.reached = np.full(len(tags.nodes), -np.inf)  # the time of each node's newest value
        self._tags, self._directory = tags, directory
        self._values = np.full((len(times), len(tags.addresses)), np.nan)
        self._quality = np.full(self._values.shape, _UNSET, np.uint8)
        self._first = np.full(len(tags.nodes), -np.inf)  # the time of its value in the first row
        self._logged = np.full(len(times), -np.inf)  # the newest that falls into each row

    def begins_known(self, node: int) -> bool:
        return bool(self._first[node] > -np.inf)

    def add(self, node: int, samples: Samples) -> None:
        real = np.isfinite(samples.times) & (
            samples.status & 0xFFFF0000 != StatusCodes.BadBoundNotFound
        )
        order = np.flatnonzero(real)[np.argsort(samples.times[real], kind="stable")]
        if not order.size:
            return
        times = samples.times[order]
        self.reached[node] = max(self.reached[node], times[-1])
        rows = np.searchsorted(self.times, times - 1e-6)
        last = np.append(rows[1:] != rows[:-1], True) & (rows < len(self.times))
        last &= (rows > 0) | (times >= self._first[node])
        rows, times = rows[last], times[last]
        if rows.size and rows[0] == 0:
            self._first[node] = times[0]
        self._logged[rows] = np.maximum(self._logged[rows], times)
        for tag, values, quality in self._tags.series(
            node, samples.take(order[last]), self._directory
        ):
            self._values[rows, tag], self._quality[rows, tag] = values, quality

    def block(self, times: Floats) -> Block:
        """The rows, under other names for their times."""
        rows, columns = np.arange(len(times))[:, None], np.arange(self._values.shape[1])
        origin = np.maximum.accumulate(np.where(self._quality != _UNSET, rows, 0))
        values, quality = self._values[origin, columns], self._quality[origin, columns]
        quality[(origin != rows) & (quality == Quality.GOOD)] = Quality.HELD
        quality[quality == _UNSET] = Quality.OFFLINE
        kept = self._recording() & (quality < Quality.BAD).any(axis=1)
        return Block(times[kept], values[kept], quality[kept])

    def _recording(self) -> Mask:
        """Holding values across a time when the server was off would make readings up."""
        intervals = np.diff(self._logged[np.isfinite(self._logged)])
        usual = np.median(intervals) if len(intervals) > 2 else 0.0
        step = self.times[1] - self.times[0] if len(self.times) > 1 else 1.0
        age = self.times - np.maximum.accumulate(self._logged)
        return age <= max(QUIET_ROWS * step, QUIET_INTERVALS * float(usual))
