"""Redundant servers as one source (OPC 10000-4, 6.6.2.4).

Each has a session, and is asked about its health on every tick. Only one is asked for values, so
a failover needs no connecting, and no timeout has to run out first.
"""

import asyncio
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from connectors.opcua.settings import OpcUaAddress, OpcUaSettings
from connectors.opcua.source import OpcUaSource
from connectors.opcua.vitals import HEALTHY
from connectors.source import Probe, Sink
from connectors.tasks import together
from pipeline.errors import UserError
from pipeline.types import Block, Codes, Floats

GATHERING = 0.5  # seconds

log = logging.getLogger(__name__)


class _Member:
    """The sink of one server."""

    def __init__(self, url: str, source: OpcUaSource, news: asyncio.Event) -> None:
        self.url, self.source = url, source
        self.ready = False  # it has answered all that it was asked
        self.turn = 0  # the tick that it was last given
        self.reason: str | None = None
        self.problems: dict[int | str, str] = {}
        self.deliver: Callable[..., None] = lambda *_: None
        self._news, self._go = news, asyncio.Event()

    def release(self, turn: int, standing_by: bool) -> None:
        self.ready, self.turn, self.source.standing_by = False, turn, standing_by
        self._go.set()

    async def tick(self) -> None:
        self.ready, self.reason = True, None
        self._go.clear()
        self._news.set()
        try:
            await self._go.wait()
        finally:
            self.ready = False

    def lost(self, reason: str) -> None:
        self.reason = reason
        self._news.set()

    def problem(self, key: int | str, reason: str | None) -> None:
        if reason:
            self.problems[key] = reason
        else:
            self.problems.pop(key, None)


class RedundantSource:
    def __init__(
        self,
        settings: OpcUaSettings,
        addresses: Sequence[OpcUaAddress],
        state_dir: Path,
        period: float,
    ) -> None:
        self.patience = settings.timeout
        self._period, self._news = period, asyncio.Event()
        self._members = [
            _Member(each.url, OpcUaSource(each, addresses, state_dir, period), self._news)
            for each in settings.servers()
        ]
        self._active = self._members[0]
        self._turn = self._delivered = 0
        self._reported: dict[int | str, str] = {}

    async def run(self, sink: Sink) -> None:
        for member in self._members:
            member.deliver = self._deliverer(member, sink)
        await together(self._lead(sink), *(each.source.run(each) for each in self._members))

    async def probe(self) -> list[Probe]:
        """Every server must answer. A tag is shown as the one that reads it worst does."""
        found = []
        for member in self._members:
            try:
                found.append(await member.source.probe())
            except UserError as error:
                raise UserError(f"{member.url}: {error}") from error
        return [max(probes, key=lambda each: each.quality) for probes in zip(*found, strict=True)]

    async def history(self, times: Floats) -> Block:
        return await self._active.source.history(times)

    async def _lead(self, sink: Sink) -> None:
        with suppress(TimeoutError):  # so that the first choice is among them all
            async with asyncio.timeout(GATHERING):
                while not all(member.ready or member.reason for member in self._members):
                    await self._hear()
        while True:
            while not any(member.ready for member in self._members):
                if all(member.reason for member in self._members):
                    sink.lost("; ".join(member.reason or "" for member in self._members))
                await self._hear()
            await sink.tick()
            self._turn += 1
            if ready := [member for member in self._members if member.ready]:
                self._choose(ready)
            for member in ready:
                member.release(self._turn, member is not self._active)
            with suppress(TimeoutError):
                async with asyncio.timeout(self._period):
                    while self._delivered < self._turn and not self._active.reason:
                        await self._hear()

    async def _hear(self) -> None:
        self._news.clear()
        await self._news.wait()

    def _choose(self, ready: list[_Member]) -> None:
        """A healthy server is never left for a healthier one."""

        def merit(member: _Member) -> tuple[int, bool, int]:
            level = member.source.level or 0
            return min(level, HEALTHY), member is self._active and self._delivered > 0, level

        if (best := max(ready, key=merit)) is not self._active:
            log.info("Reading from %s in place of %s.", best.url, self._active.url)
            self._active = best

    def _deliverer(self, member: _Member, sink: Sink) -> Callable[..., None]:
        def deliver(values: Floats, quality: Codes, times: Floats | None = None) -> None:
            if member.turn > self._delivered:  # else another has been quicker
                self._delivered = member.turn
                self._report(member, sink)
                sink.deliver(values, quality, times)
                self._news.set()

        return deliver

    def _report(self, reader: _Member, sink: Sink) -> None:
        problems = dict(reader.problems)
        for member in self._members:
            trouble = member.reason or member.problems.get("certificate")
            if trouble and member is not reader:
                problems[f"server {member.url}"] = trouble
        for key in problems.keys() | self._reported.keys():
            if problems.get(key) != self._reported.get(key):
                sink.problem(key, problems.get(key))
        self._reported = problems
