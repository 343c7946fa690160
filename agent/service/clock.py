"""A schedule that doesn't drift, and a time that doesn't step."""

import asyncio
import logging
import math
import time

SMALLEST_STEP = 0.5  # seconds; a smaller change of the box's clock is not followed

log = logging.getLogger(__name__)


class Clock:
    """Counts seconds from the first poll on the monotonic clock.

    The pipeline is given steady time, which starts at the box's time and never jumps. What is
    published is dated `step` later, which follows the box's clock when that is set.
    """

    def __init__(self) -> None:
        self.started = asyncio.Event()
        self.step = 0.0
        self.steps = 0  # how many were followed; two may cancel out
        self._origin = time.monotonic()
        self._epoch = time.time()

    def start(self) -> None:
        self._origin, self._epoch = time.monotonic(), time.time()
        self.started.set()

    def elapsed(self) -> float:
        return time.monotonic() - self._origin

    def steady(self, elapsed: float) -> float:
        """In whole milliseconds, so that a published time replays exactly."""
        return round(self._epoch + elapsed, 3)

    def follow_steps(self) -> None:
        before, now, after = self.elapsed(), time.time(), self.elapsed()
        jump = now - (self._epoch + before + self.step)
        if abs(jump) > SMALLEST_STEP + after - before:
            self.step, self.steps = self.step + jump, self.steps + 1
            log.warning("The box's clock stepped by %+.1f s. Published times follow it.", jump)


class Schedule:
    """Ticks at whole multiples of a period. One that is a whole period late is skipped."""

    def __init__(self, clock: Clock, period: float) -> None:
        self.period = period
        self.overruns = 0
        self._clock = clock
        self._index: int | None = None

    @property
    def due(self) -> float:
        """When the latest tick, given or waited for, falls."""
        return (self._index or 0) * self.period

    @property
    def spare(self) -> float:
        """Seconds until the tick after that."""
        return self.due + self.period - self._clock.elapsed()

    async def tick(self) -> float:
        await self._clock.started.wait()
        current = self._current()
        self._index = current if self._index is None else self._index + 1
        await asyncio.sleep(self.due - self._clock.elapsed())
        if (late := self._current() - self._index) > 0:
            self.overruns += late
            self._index += late
        return self.due

    def resume(self) -> None:
        """Don't count the ticks that passed during a pause with another cause."""
        if self._index is not None:
            self._index = max(self._index, self._current() - 1)

    def _current(self) -> int:
        return math.floor(self._clock.elapsed() / self.period)
