"""An OPC UA server as a source: one session at a time, polled or subscribed to."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from connectors.opcua.reader import Reader
from connectors.opcua.session import LoginRefused, Session, connect
from connectors.opcua.settings import OpcUaAddress, OpcUaSettings
from connectors.opcua.subscription import Subscription
from connectors.opcua.tags import TagMap
from connectors.opcua.values import Samples
from connectors.source import Probe, Sink
from connectors.tasks import Backoff, together
from pipeline.errors import UserError
from pipeline.types import Quality

LOGIN_RETRY = 30.0
EXPIRY_CHECK = 3600.0
SMALLEST_GUESS = 16  # nodes a request


class OpcUaSource:
    def __init__(
        self,
        settings: OpcUaSettings,
        addresses: Sequence[OpcUaAddress],
        state_dir: Path,
        period: float,
    ) -> None:
        self._settings, self._state_dir, self._period = settings, state_dir, period
        self.patience = settings.timeout
        self._tags = TagMap(addresses)
        self._backoff = Backoff()
        self._size_works = False  # a whole read has been answered
        self._reported = np.zeros(len(addresses), np.int64)  # 0, or 1 + a bad tag's status

    async def run(self, sink: Sink) -> None:
        while True:
            try:
                async with connect(self._settings, self._state_dir) as session:
                    await self._serve(session, sink)
            except UserError as error:
                sink.lost(str(error))
                self._backoff.failed()
                refused = isinstance(error, LoginRefused)
                await asyncio.sleep(LOGIN_RETRY if refused else self._backoff.remaining)

    async def probe(self) -> list[Probe]:
        samples = None
        while samples is None:
            async with connect(self._settings, self._state_dir) as session:
                try:
                    samples = await Reader(session, self._tags.nodes, max_age=0).read()
                except ConnectionError:
                    if not self._ask_for_less():
                        raise
        values, quality, _, _ = self._tags.readings(samples)
        probes = []
        for tag, address in enumerate(self._tags.addresses):
            remark = self._tags.reason(tag, samples) if quality[tag] else ""
            probes.append(Probe(str(address), float(values[tag]), Quality(quality[tag]), remark))
        return probes

    async def _serve(self, session: Session, sink: Sink) -> None:
        work = self._follow(session, sink), session.keep_open(), _watch_expiry(session, sink)
        try:
            await together(*work)
        except OSError as error:
            sink.lost(str(session.explain(error)))  # now, since closing a dead session is slow
            if not self._size_works:
                self._ask_for_less()
            raise

    def _ask_for_less(self) -> bool:
        """Some servers meet a large request by hanging up, or by never answering."""
        size = min(self._settings.max_per_read, len(self._tags.nodes)) // 2
        if size >= SMALLEST_GUESS:
            self._settings = replace(self._settings, max_per_read=size)
        return size >= SMALLEST_GUESS

    async def _follow(self, session: Session, sink: Sink) -> None:
        # Letting the server answer from a fresh cache spares the controllers behind it.
        reader = Reader(session, self._tags.nodes, max_age=self._period / 2)
        if self._settings.mode == "poll":
            await self._each_tick(reader.read, sink)
        else:
            subscription = Subscription(session, reader, await reader.read(), self._period)
            await together(subscription.follow(), self._each_tick(subscription.latest, sink))

    async def _each_tick(self, fetch: Callable[[], Awaitable[Samples]], sink: Sink) -> None:
        while True:
            await sink.tick()
            self._deliver(await fetch(), sink)
            self._backoff.succeeded()
            self._size_works = True

    def _deliver(self, samples: Samples, sink: Sink) -> None:
        values, quality, times, status = self._tags.readings(samples)
        state = np.where(quality == Quality.BAD, status.astype(np.int64) + 1, 0)
        for tag in np.flatnonzero(state != self._reported).tolist():
            sink.problem(tag, self._tags.reason(tag, samples) if state[tag] else None)
        self._reported = state
        sink.deliver(values, quality, times)


async def _watch_expiry(session: Session, sink: Sink) -> None:
    while True:
        sink.problem("certificate", session.terms.expiry_warning())
        await asyncio.sleep(EXPIRY_CHECK)
