import asyncio
import logging

import numpy as np
import pytest

from agent.service import feed as feeds
from agent.service.clock import Clock, Schedule
from agent.service.feed import Feed
from agent.service.frames import Tap, group
from pipeline.types import Quality


class StillClock(Clock):
    now = 0.0

    def elapsed(self):
        return self.now


@pytest.fixture
def clock():
    clock = StillClock()
    clock.start()
    return clock


def feed_of(clock, size=2, period=1.0):
    labels = [f"tag{number}" for number in range(size)]
    return Feed("dcs", labels, Schedule(clock, period), 5.0, clock, asyncio.Event())


def deliver(feed, values, quality=None):
    feed.deliver(np.array(values, float), np.array(quality or [0] * len(values), np.uint8))


def rows(one):
    return {
        frame.asset: (frame.block.values[0].tolist(), frame.block.quality[0].tolist())
        for frame in one.frames(0.0, False)
    }


def test_each_tag_gets_its_own_reading_fresh_only_once(clock):
    a, b = feed_of(clock), feed_of(clock)
    (one,) = group({"x": [Tap(b, 1), Tap(a, 0)], "y": [Tap(a, 1), Tap(b, 0), Tap(a, 0)]})
    deliver(a, [1, 2])
    deliver(b, [3, 4], [Quality.UNCERTAIN, Quality.GOOD])
    assert rows(one) == {"x": ([4, 1], [0, 0]), "y": ([2, 3, 1], [0, Quality.UNCERTAIN, 0])}
    deliver(a, [5, 6])
    assert rows(one) == {
        "x": ([4, 5], [Quality.HELD, 0]),
        "y": ([6, 3, 5], [0, Quality.UNCERTAIN, 0]),
    }


def test_a_source_that_falls_silent_without_saying_so_is_lost(clock):
    feed = feed_of(clock)
    (one,) = group({"x": [Tap(feed, 0)]})
    deliver(feed, [1, 2])
    for _ in range(8):
        feed.age(1.0)
    assert rows(one)["x"][0] == [1]
    feed.age(1.0)
    (value,), (quality,) = rows(one)["x"]
    assert (np.isnan(value), quality, feed.health().connected) == (True, Quality.OFFLINE, False)


def test_a_source_whose_every_poll_is_long_is_not_called_lost(clock):
    feed = feed_of(clock)
    clock.now = 20.0
    deliver(feed, [1, 2])
    for _ in range(25):
        feed.age(1.0)
    assert feed.health().connected


async def test_a_frame_waits_only_for_its_own_sources_and_not_twice_for_a_late_one(clock):
    quick, slow = feed_of(clock), feed_of(clock)
    alone, mixed = group({"x": [Tap(quick, 0)], "y": [Tap(quick, 0), Tap(slow, 0)]})

    async def poll(moment, *polled):
        clock.now = moment
        for feed in polled:
            await feed.tick()
        for feed in (quick, slow):
            feed.age(1.0)
        deliver(quick, [1, 2])
        return alone.waiting(moment, 1.0), mixed.waiting(moment, 1.0)

    assert await poll(0.0, quick, slow) == (False, True)
    assert await poll(1.0, quick) == (False, False)
    deliver(slow, [1, 2])
    assert await poll(2.0, quick, slow) == (False, False)
    deliver(slow, [1, 2])
    assert await poll(3.0, quick, slow) == (False, True)


async def test_ticks_keep_their_phase_and_late_ones_are_counted(clock):
    schedule = Schedule(clock, 0.5)
    dues = []
    for clock.now in (0.0, 0.9, 2.6, 3.0):
        dues.append(await schedule.tick())
    assert (dues, schedule.overruns) == ([0.0, 0.5, 2.5, 3.0], 3)


def test_thousands_of_bad_tags_do_not_flood_the_log(clock, caplog):
    feed = feed_of(clock, 5000)
    with caplog.at_level(logging.INFO):
        for position in [*range(5000)] * 2:
            feed.problem(position, "no such node")
    assert "tag0" in caplog.messages[0]
    assert len(caplog.messages) <= 2 * (feeds.MOST_LOGGED + 1)
    assert feed.health().problems == 5000
