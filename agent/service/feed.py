"""The latest readings of one source."""

import asyncio
import logging
import math
import time
from collections.abc import Sequence

import numpy as np

from agent.outputs.health import SourceHealth
from agent.service.clock import Clock, Schedule
from pipeline.types import Codes, Floats, Quality

PATIENCE = 0.75  # share of a period for which a frame waits for a source
MOST_LOGGED = 20  # tag problems a minute; the rest are counted

log = logging.getLogger(__name__)


class Feed:
    """The `Sink` of one source. `labels` names the tag behind each of its addresses."""

    def __init__(
        self,
        name: str,
        labels: Sequence[str],
        schedule: Schedule,
        timeout: float,
        clock: Clock,
        news: asyncio.Event,
    ) -> None:
        self.name = name
        self.values: Floats = np.full(len(labels), np.nan)
        self.quality: Codes = np.full(len(labels), Quality.OFFLINE, np.uint8)
        self.times: Floats | None = None
        self.deliveries = 0
        self.reason: str | None = None  # why it is lost
        self.lost_since = math.inf
        self.called = False  # it has asked for a tick, or given up
        self.troubles: dict[str, str] = {}  # with its named parts
        self.problems: dict[int, str] = {}  # with single addresses
        self.created = time.monotonic()
        self._labels, self._schedule, self._clock, self._news = labels, schedule, clock, news
        self._timeout = timeout
        self._silence = self._frame = 0.0
        self._answered = -math.inf  # the last tick that was answered
        self._delay = 0.0  # and how long that took
        self._logged, self._log_minute = 0, 0

    @property
    def heard(self) -> bool:
        return bool(self.deliveries or self.reason)

    @property
    def overdue(self) -> bool:
        """Lost, or its last reading is about to stand in for a second poll."""
        return (
            bool(self.reason)
            or self._silence > max(self._schedule.period, self._delay) + self._frame / 2
        )

    async def tick(self) -> None:
        if not self.called:
            self.called = True
            self._news.set()
        if self.reason:
            self._schedule.resume()
        await self._schedule.tick()

    def deliver(self, values: Floats, quality: Codes, times: Floats | None = None) -> None:
        self.values, self.quality, self.times = values, quality, times
        if self.reason or not self.deliveries:
            log.info("Source %s is delivering %d addresses.", self.name, len(values))
        self.deliveries += 1
        self.reason, self.lost_since, self._silence = None, math.inf, 0.0
        self._answered = self._schedule.due
        self._delay = self._clock.elapsed() - self._answered
        self._news.set()

    def lost(self, reason: str) -> None:
        if not self.reason:
            self.lost_since = time.monotonic()
            log.warning("Source %s is lost: %s", self.name, reason)
        elif reason != self.reason and self._may_log():
            log.info("Source %s is still lost: %s", self.name, reason)
        self.reason, self.called = reason, True
        self.values = np.full(len(self._labels), np.nan)
        self.quality = np.full(len(self._labels), Quality.OFFLINE, np.uint8)
        self.times = None
        self._news.set()

    def problem(self, key: int | str, reason: str | None) -> None:
        if isinstance(key, str):
            if reason:
                self.troubles[key] = reason
            else:
                self.troubles.pop(key, None)
        elif reason and self.problems.get(key) != reason:
            self.problems[key] = reason
            if self._may_log():
                log.warning("Tag %s of source %s: %s", self._labels[key], self.name, reason)
        elif not reason and key in self.problems:
            del self.problems[key]
            if self._may_log():
                log.info("Tag %s of source %s reads again.", self._labels[key], self.name)

    def expected(self, due: float, period: float) -> bool:
        """Whether a frame should wait for it: it is polling now, and was on time before."""
        upcoming = self._schedule.due
        if self._answered == upcoming:  # it has yet to ask for its next tick
            upcoming += self._schedule.period
        prompt = self._delay <= PATIENCE * period
        missed = self._silence > max(self._schedule.period, period) + period / 2
        return prompt and not missed and not self.reason and upcoming < due + 1e-4

    def age(self, seconds: float) -> None:
        """A frame has gone by. Counted so, a stall of our own is never blamed on the source."""
        self._silence, self._frame = self._silence + seconds, seconds
        longest = 2 * max(self._schedule.period, self._delay) + self._timeout
        if self.deliveries and not self.reason and self._silence > longest + seconds:
            self.lost(f"it has given no reading for {longest:.1f} s")

    def health(self) -> SourceHealth:
        return SourceHealth(
            connected=bool(self.deliveries) and not self.reason,
            reason=self.reason if self.heard else "connecting",
            tags=len(self._labels),
            problems=len(self.problems) + len(self.troubles),
            polls=self.deliveries,
            overruns=self._schedule.overruns,
        )

    def _may_log(self) -> bool:
        if (minute := int(time.monotonic() // 60)) != self._log_minute:
            self._logged, self._log_minute = 0, minute
        self._logged += 1
        if self._logged == MOST_LOGGED + 1:
            log.warning(
                "Source %s has more to say: `tagwarden check --connect` lists it.", self.name
            )
        return self._logged <= MOST_LOGGED
