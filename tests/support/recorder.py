"""Runs a source and records what it says."""

import asyncio
import time
from contextlib import asynccontextmanager
from typing import NamedTuple

import numpy as np

from connectors.protocols import open_source
from connectors.tasks import running


class Delivery(NamedTuple):
    values: np.ndarray
    quality: np.ndarray
    times: np.ndarray | None
    at: float
    tick: int


class Recorder:
    def __init__(self, period):
        self.period = period
        self.deliveries = []
        self.losses = []  # one for each outage
        self.reason = None
        self.problems = {}
        self.task = None
        self.ticks = 0

    async def tick(self):
        await asyncio.sleep(self.period - time.monotonic() % self.period)
        self.ticks += 1

    def deliver(self, values, quality, times=None):
        self.deliveries.append(Delivery(values, quality, times, time.monotonic(), self.ticks))
        self.reason = None

    def lost(self, reason):
        if self.reason is None:
            self.losses.append(reason)
        self.reason = reason

    def problem(self, key, reason):
        self.problems[key] = reason
        if reason is None:
            del self.problems[key]

    async def until(self, condition, timeout=40):
        deadline = time.monotonic() + timeout
        while not condition():
            if self.task.done():
                self.task.result()
            assert time.monotonic() < deadline, (self.reason, self.problems, self.deliveries[-1:])
            await asyncio.sleep(0.01)

    async def next(self, count=1):
        wanted = len(self.deliveries) + count
        await self.until(lambda: len(self.deliveries) >= wanted)
        return self.deliveries[-1]

    async def reads(self, *expected):
        """Wait for these values, with NaN for a tag that has none."""
        seen = len(self.deliveries)
        await self.until(
            lambda: (
                len(self.deliveries) > seen
                and np.array_equal(self.deliveries[-1].values, expected, equal_nan=True)
            )
        )
        return self.deliveries[-1]

    async def loses(self, words=""):
        await self.until(lambda: self.reason is not None and words in self.reason)
        return self.reason


@asynccontextmanager
async def recording(settings, addresses, state_dir=None, period=0.05, tick=None):
    """`tick` is the time between polls, if it is not the period that the source is told."""
    recorder = Recorder(tick or period)
    source = open_source(settings, addresses, state_dir, period)
    async with running(source.run(recorder)) as (recorder.task,):
        yield recorder
        assert not recorder.task.done(), recorder.task.exception()
