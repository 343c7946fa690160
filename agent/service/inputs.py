"""The sources that the assets read from, each with its feed and its task."""

import asyncio
from collections import defaultdict
from contextlib import suppress
from typing import NamedTuple

from agent.config import Config
from agent.service.clock import Clock, Schedule
from agent.service.feed import Feed
from agent.service.frames import Group, Tap, group
from agent.service.tasks import Tasks
from connectors.protocols import Address, SourceSettings, open_source
from connectors.source import Source


class Order(NamedTuple):
    """All that a source is asked for. While it stays the same, the source stays connected."""

    settings: SourceSettings
    addresses: tuple[Address, ...]
    period: float


class Plan:
    """What a config asks of its sources. An address that several tags share is read once."""

    def __init__(self, config: Config) -> None:
        positions: dict[str, dict[Address, int]] = defaultdict(dict)
        self.labels: dict[str, list[str]] = defaultdict(list)
        self.taps: dict[str, list[tuple[str, int]]] = defaultdict(list)
        for name, asset in config.assets.items():
            for tag in asset.spec.tags:
                wiring = asset.wiring[tag]
                known = positions[wiring.source]
                if wiring.address not in known:
                    known[wiring.address] = len(known)
                    self.labels[wiring.source].append(f"{name}/{tag}")
                self.taps[name].append((wiring.source, known[wiring.address]))
        self.orders: dict[str, Order] = {}
        self.sources: dict[str, Source] = {}
        for name, addresses in positions.items():
            settings = config.sources[name]
            order = Order(settings, tuple(addresses), settings.period or config.agent.period)
            self.orders[name] = order
            self.sources[name] = open_source(
                settings, order.addresses, config.agent.state_dir, config.agent.period
            )


class Inputs:
    def __init__(self, clock: Clock, tasks: Tasks) -> None:
        self.feeds: dict[str, Feed] = {}
        self.sources: dict[str, Source] = {}
        self.groups: list[Group] = []
        self._orders: dict[str, Order] = {}
        self._clock, self._tasks = clock, tasks
        self._news = asyncio.Event()

    async def follow(self, plan: Plan) -> None:
        """Close the sources that changed before opening their successors: a PLC has few slots."""
        changed = [name for name, order in self._orders.items() if plan.orders.get(name) != order]
        await self._tasks.stop(*(f"source {name}" for name in changed))
        self.feeds = {name: feed for name, feed in self.feeds.items() if name not in changed}
        for name in plan.orders.keys() - self.feeds.keys():
            schedule = Schedule(self._clock, plan.orders[name].period)
            timeout = plan.sources[name].patience
            feed = Feed(name, plan.labels[name], schedule, timeout, self._clock, self._news)
            self.feeds[name], self.sources[name] = feed, plan.sources[name]
            self._tasks.start(f"source {name}", plan.sources[name].run(feed))
        self._orders = plan.orders
        self.sources = {name: self.sources[name] for name in self.feeds}
        self.groups = group(
            {
                asset: [Tap(self.feeds[source], position) for source, position in taps]
                for asset, taps in plan.taps.items()
            }
        )

    async def news(self, deadline: float) -> None:
        """Wait until a source has called or delivered, or the clock reaches `deadline`."""
        self._news.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(deadline - self._clock.elapsed()):
                await self._news.wait()
