"""Tell a gap from a tag that is logged slowly or on change, whose last reading still stands."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from connectors.history.account import Account, some
from connectors.history.options import Gaps
from pipeline.types import Block, Codes, Floats, Indices, Mask, Quality

ABSENT = 255  # in place of a quality, where a tag has no reading at a time
_JITTER = 0.2


class Readings(NamedTuple):
    """Readings in time order, at most one for each tag in each row."""

    times: Floats  # of the rows
    row: Indices
    tag: Indices
    value: Floats
    quality: Codes


class Pace:
    """Counts, for each tag, how its readings are spaced."""

    def __init__(self, tags: int) -> None:
        self.rows = 0
        self.readings = np.zeros(tags)
        self._after_gap, self._repeats = np.zeros(tags), np.zeros(tags)
        self._steady, self._steady_time = np.zeros(tags), np.zeros(tags)
        self._passed, self._passed_time = np.zeros(tags), np.zeros(tags)  # steady, past other rows
        self._last_row, self._last_time, self._last_step, self._last_value = np.full(
            (4, tags), np.nan
        )
        self._steady_rows = 0
        self._recent_times = np.empty(0)

    def add(self, readings: Readings) -> None:
        narrow = np.min_scalar_type(len(self.readings))  # NumPy sorts short integers much faster
        order = np.argsort(readings.tag.astype(narrow), kind="stable")
        tag, row, value = readings.tag[order], readings.row[order], readings.value[order]
        starts = np.flatnonzero(np.diff(tag, prepend=-1))
        ends = np.flatnonzero(np.diff(tag, append=-1))

        def change(now: NDArray[Any], last: Floats) -> Floats:
            difference = np.diff(now, prepend=np.nan)
            difference[starts] = now[starts] - last[tag[starts]]
            last[tag[ends]] = now[ends]
            return difference

        def total(weights: NDArray[Any] | None) -> NDArray[Any]:
            return np.bincount(tag, weights, len(self.readings))

        step = change(readings.times[row], self._last_time)
        steady = np.abs(change(step, self._last_step)) <= _JITTER * step
        self.readings += total(None)
        after_gap = change(row + self.rows, self._last_row) > 1
        self._after_gap += total(after_gap)
        self._passed += total(steady & after_gap)
        self._passed_time += total(np.where(steady & after_gap, step, 0))
        self._repeats += total(change(value, self._last_value) == 0)
        self._steady += total(steady)
        self._steady_time += total(np.where(steady, step, 0))
        self.rows += len(readings.times)
        times = np.concatenate([self._recent_times, readings.times])
        steps, self._recent_times = np.diff(times), times[-2:]
        self._steady_rows += int((np.abs(np.diff(steps)) <= _JITTER * steps[1:]).sum())

    def holding_times(self, gaps: Gaps, wide: bool) -> Floats:
        """Give the seconds for which each tag's reading stands in for later rows."""
        if gaps != "auto":
            return np.full(len(self.readings), np.inf if gaps == "hold" else 0.0)
        steps = np.maximum(self.readings - 1, 1)
        periodic = self._steady >= 0.7 * np.maximum(steps - 1, 1)
        usual_step = self._steady_time / np.maximum(self._steady, 1)
        # Rows that fall between readings which are on time belong to faster tags.
        passed_step = self._passed_time / np.maximum(self._passed, 1)
        slow = periodic & (self._passed > 0) & (passed_step <= (1 + _JITTER) * usual_step)
        holding = np.where(self._on_change(steps, periodic, wide), np.inf, 0.0)
        return np.where(slow, 1.5 * usual_step, holding)

    def _on_change(self, steps: Floats, periodic: Mask, wide: bool) -> Mask:
        lone = (self.readings == 1) & (self.rows > 2)
        sparse: Mask = ((self._after_gap > 0.5 * steps) | lone) & ~periodic
        if wide and self._steady_rows >= 0.8 * (self.rows - 2):  # a table logged by the clock
            rare: Mask = (self.readings < 0.2 * self.rows) & (self._repeats <= 0.2 * steps)
            return sparse & rare
        if self._repeats.sum() > 0.002 * steps.sum():  # a log of changes repeats no value
            return sparse
        mostly_gappy = not wide and np.mean(self._after_gap > 0.05 * steps) >= 0.5
        return sparse | (self._after_gap > 0) if sparse.any() or mostly_gappy else sparse


def describe(holding: Floats, tags: list[str], account: Account) -> None:
    def listed(chosen: Mask) -> str:
        return some([tags[each] for each in np.flatnonzero(chosen)])

    if names := listed(np.isinf(holding)):
        account.note(f"logged on change, so held between readings (see --gaps): {names}")
    if names := listed(np.isfinite(holding) & (holding > 0)):
        account.note(f"logged at a slower rate, so held between readings (see --gaps): {names}")


class Holder:
    """Fills the cells in which a tag has no reading."""

    def __init__(self, holding: Floats) -> None:
        self._held = np.flatnonzero(holding > 0)
        self._holding = holding[self._held]
        self._time = np.full(len(self._held), np.nan)
        self._value = np.full(len(self._held), np.nan)
        self._quality = np.full(len(self._held), Quality.OFFLINE, np.uint8)  # not yet logged

    def fill(self, block: Block) -> Block:
        if len(self._held):
            self._hold(block)
        block.quality[block.quality == ABSENT] = Quality.BAD
        return block

    def _hold(self, block: Block) -> None:
        absent = block.quality[:, self._held] == ABSENT
        rows = np.arange(1, len(block.time) + 1)[:, None]
        latest = np.maximum.accumulate(np.where(absent, 0, rows), axis=0)

        def carried(before: NDArray[Any], now: NDArray[Any]) -> NDArray[Any]:
            filled = np.take_along_axis(np.vstack([before, now]), latest, axis=0)
            before[:] = filled[-1]
            return filled

        time = carried(self._time, np.broadcast_to(block.time[:, None], absent.shape))
        values = carried(self._value, block.values[:, self._held])
        quality = carried(self._quality, block.quality[:, self._held])
        quality[absent & (quality == Quality.GOOD)] = Quality.HELD
        expired = block.time[:, None] - time > self._holding
        values[expired], quality[expired] = np.nan, Quality.BAD
        block.values[:, self._held], block.quality[:, self._held] = values, quality
