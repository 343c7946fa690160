"""An OPC UA server as a source: one session at a time, polled or subscribed to."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from connectors.opcua.directory import Rearranged
from connectors.opcua.history import Archive
from connectors.opcua.lanes import Lanes
from connectors.opcua.reader import Limits, Reader
from connectors.opcua.session import FAILURES, LoginRefused, Session, connect
from connectors.opcua.settings import OpcUaAddress, OpcUaSettings
from connectors.opcua.subscription import UNREAD, Subscription
from connectors.opcua.tags import Readings, TagMap
from connectors.opcua.values import Samples
from connectors.opcua.vitals import BEST, HEALTHY, Pulse
from connectors.source import Probe, Sink
from connectors.tasks import Backoff, together
from pipeline.errors import UserError
from pipeline.types import Block, Floats, Mask, Quality

LOGIN_RETRY = 30.0
EXPIRY_CHECK = 3600.0

# Reads, and takes the pulse. Gives the samples, and which nodes are fresh and which silent.
_Fetch = Callable[[Awaitable[None]], Awaitable[tuple[Samples, Mask, Mask]]]

log = logging.getLogger(__name__)


class OpcUaSource:
    def __init__(
        self,
        settings: OpcUaSettings,
        addresses: Sequence[OpcUaAddress],
        state_dir: Path,
        period: float,
    ) -> None:
        self.patience = settings.timeout
        self.level: int | None = None  # its ServiceLevel, while it is in a session and usable
        self.standing_by = False  # as a spare, it is asked only about its health
        self._settings, self._state_dir, self._period = settings, state_dir, period
        self._tags = TagMap(addresses)
        self._backoff, self._limits = Backoff(), Limits(settings.url, settings.max_per_read)
        # Some lone servers never set their level, and so show 0 for ever.
        self._has_levels = bool(settings.redundant_urls)
        self._archive: Archive | None = None
        self._last_values = np.full(len(addresses), np.nan)
        self._reported = np.zeros(len(addresses), np.int64)  # 0, or 1 + a bad tag's status

    async def run(self, sink: Sink) -> None:
        while True:
            try:
                async with connect(self._settings, self._state_dir) as session:
                    await self._serve(session, sink)
            except Rearranged:
                log.info("The nodes of %s have changed, and are found anew.", self._settings.url)
                self._backoff.failed()
                await asyncio.sleep(self._backoff.remaining)
            except UserError as error:
                sink.lost(str(error))
                self._backoff.failed()
                refused = isinstance(error, LoginRefused)
                await asyncio.sleep(LOGIN_RETRY if refused else self._backoff.remaining)

    async def probe(self) -> list[Probe]:
        samples = None
        while samples is None:
            async with connect(self._settings, self._state_dir) as session:
                reader = self._reader(session, max_age=0)
                await self._take_pulse(session, Pulse(session))
                try:
                    samples = await reader.read()
                except ConnectionError:
                    if not reader.went_unanswered():
                        raise
        values, quality, _, _ = self._tags.readings(samples, reader.directory)
        probes = []
        for tag, address in enumerate(self._tags.addresses):
            remark = self._tags.reason(tag, samples, reader.directory) if quality[tag] else ""
            probes.append(Probe(str(address), float(values[tag]), Quality(quality[tag]), remark))
        return probes

    async def history(self, times: Floats) -> Block:
        if not (archive := self._archive):
            raise UserError("there is no session")
        try:
            return await archive.rows(times)
        except FAILURES as error:
            raise archive.session.explain(error) from error

    def _reader(self, session: Session, max_age: float) -> Reader:
        return Reader(session, self._tags.nodes, max_age, self._tags.structured, self._limits)

    async def _serve(self, session: Session, sink: Sink) -> None:
        # Letting the server answer from a fresh cache spares the controllers behind it.
        reader = self._reader(session, max_age=self._period / 2)
        work = (
            self._follow(session, reader, sink),
            session.keep_open(),
            _watch_expiry(session, sink),
        )
        try:
            await together(*work)
        except OSError as error:
            sink.lost(str(session.explain(error)))  # now, since closing a dead session is slow
            reader.went_unanswered()
            raise
        finally:
            self.level = self._archive = None

    async def _follow(self, session: Session, reader: Reader, sink: Sink) -> None:
        await reader.prepare()
        if self._settings.mode == "subscribe":
            subscription = Subscription(session, reader, self._period)
            everything = np.ones(len(self._tags.nodes), bool)

            async def latest(pulse: Awaitable[None]) -> tuple[Samples, Mask, Mask]:
                samples = await subscription.latest()
                await pulse  # old values must not look live
                return samples, everything, samples.status == UNREAD

            await together(subscription.follow(), self._each_tick(session, reader, latest, sink))
        else:
            lanes = Lanes(reader, self._tags.nodes, self._period, self._settings.timeout)

            async def poll(pulse: Awaitable[None]) -> tuple[Samples, Mask, Mask]:
                fresh, silent = await lanes.poll(pulse)
                sink.problem("some nodes", lanes.complaint)
                return lanes.samples, fresh, silent

            with closing(lanes):
                await self._each_tick(session, reader, poll, sink)

    async def _each_tick(self, session: Session, reader: Reader, fetch: _Fetch, sink: Sink) -> None:
        pulse = Pulse(session)
        await self._take_pulse(session, pulse)
        self._archive = Archive(session, reader.directory, self._tags)

        async def check() -> None:
            await reader.directory.verify(await self._take_pulse(session, pulse))

        while True:
            await sink.tick()
            if self.standing_by:
                await check()
            else:
                await reader.prepare()
                with closing(checking := check()):
                    samples, fresh, silent = await fetch(checking)
                readings = self._tags.readings(samples, reader.directory, fresh, silent)
                self._report(readings, samples, reader, sink)
                self._doubt_if_degraded(readings, sink)
                sink.deliver(readings.values, readings.quality, readings.times)
            self._backoff.succeeded()

    async def _take_pulse(self, session: Session, pulse: Pulse) -> list[str]:
        """Raises `UserError` if the server says that it is out of order. Gives its namespaces."""
        vitals = await pulse.take()
        self._has_levels |= vitals.level != 0
        if not self._has_levels:
            vitals = vitals._replace(level=BEST)
        if outage := vitals.outage:
            raise UserError(f"{session.where} {outage}, so its values are not used")
        self.level = vitals.level
        return vitals.namespaces

    def _doubt_if_degraded(self, readings: Readings, sink: Sink) -> None:
        """A value that stands still may then be the server's fault, and is no frozen sensor."""
        degraded = (self.level or BEST) < HEALTHY
        if degraded:
            readings.quality[readings.values == self._last_values] = Quality.UNCERTAIN
        self._last_values = readings.values
        reason = f"its ServiceLevel is below {HEALTHY}, so values that stand still are suspect"
        sink.problem("the server", reason if degraded else None)

    def _report(self, readings: Readings, samples: Samples, reader: Reader, sink: Sink) -> None:
        state = np.where(readings.quality == Quality.BAD, readings.status.astype(np.int64) + 1, 0)
        for tag in np.flatnonzero(state != self._reported).tolist():
            reason = self._tags.reason(tag, samples, reader.directory) if state[tag] else None
            sink.problem(tag, reason)
        self._reported = state


async def _watch_expiry(session: Session, sink: Sink) -> None:
    while True:
        sink.problem("certificate", session.terms.expiry_warning())
        await asyncio.sleep(EXPIRY_CHECK)
