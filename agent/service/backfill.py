"""After a gap: read it from the source's history, validate it, and publish it as late.

The live pipelines never see the past. Copies do, taken as the gap began, and their findings are
dropped: an alarm is about now.
"""

import asyncio
import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec
import numpy as np

from agent.alarms.book import AlarmBook
from agent.payloads import encode, iso_time
from agent.service import memory
from agent.service.asset import LiveAsset, Saved
from agent.service.clock import Clock
from agent.service.feed import Feed
from agent.service.gaps import Gap, Gaps, Ledger
from agent.service.inputs import Inputs, Plan
from agent.service.publisher import Publisher
from connectors.outbox.queue import Outbox
from connectors.source import Historian, NoHistory
from connectors.tasks import together
from pipeline.errors import UserError
from pipeline.types import Arrays, Block, Floats, Indices, Quality, Results

SETTLE = 2.0  # seconds for the server to store what it has sampled
RETRY = 2.0
TRIES = 5  # on a link that is up, before a gap is given up
MOST_VALUES, FEWEST_ROWS, MOST_ROWS = 200_000, 10, 1000  # read and validated at a time
BURST = 50  # late messages that a live one may find ahead of it
_NOTE = "gaps/"

log = logging.getLogger(__name__)


class _Share(NamedTuple):
    """The tags of one asset that one source reads."""

    columns: Indices
    positions: Indices
    whole: bool


@dataclass
class _Job:
    name: str
    source: Historian
    feed: Feed
    gaps: Gaps
    shares: dict[str, _Share]
    snapshots: dict[str, tuple[Saved, Arrays]] = field(default_factory=dict)
    copies: dict[str, LiveAsset] = field(default_factory=dict)
    has_history: bool = True


class Backfill:
    """Times are steady ones here, and those of the box's clock on disk and outside."""

    def __init__(
        self,
        clock: Clock,
        outbox: Outbox,
        publisher: Publisher,
        book: AlarmBook,
        keeps_up: Callable[[], bool],
    ) -> None:
        self._clock, self._outbox, self._publisher = clock, outbox, publisher
        self._book, self._keeps_up = book, keeps_up
        self._assets: Mapping[str, LiveAsset] = {}
        self._saved_step = 0.0
        self._jobs: list[_Job] = []
        self._jobs_of: dict[str, list[_Job]] = {}  # by asset

    def serve(
        self, plan: Plan, inputs: Inputs, assets: Mapping[str, LiveAsset], period: float
    ) -> None:
        """Call it while `run` is stopped."""
        self._assets, self._jobs, self._jobs_of = assets, [], {}
        for name, order in plan.orders.items():
            longest, source = getattr(order.settings, "backfill", 0), inputs.sources[name]
            if longest and isinstance(source, Historian):
                gaps = Gaps(self._load(name), max(order.period, period), longest)
                self._jobs.append(_Job(name, source, inputs.feeds[name], gaps, _shares(plan, name)))
        for job in self._jobs:
            for asset in job.shares:
                self._jobs_of.setdefault(asset, []).append(job)
        wanted = {_NOTE + job.name for job in self._jobs}
        for key in {key for key in self._outbox.notes if key.startswith(_NOTE)} - wanted:
            self._outbox.note(key, None)

    def follow_clock(self) -> None:
        """What is stored must follow a step at once, even while no frame is being made."""
        self._clock.follow_steps()
        if self._clock.step != self._saved_step:
            self._saved_step = self._clock.step
            for job in self._jobs:
                self._save(job)

    def withholds(self, asset: LiveAsset, tick: float) -> bool:
        """Call it before each live frame is judged. True if a late one will take its place."""
        withheld = False
        for job in self._jobs_of.get(asset.name, ()):
            gaps, feed = job.gaps, job.feed
            away = job.has_history and (feed.overdue or not feed.deliveries)
            if gaps.note(tick, away, lost=bool(feed.reason)):
                self._save(job)
            if gaps.pending and asset.name not in job.snapshots and not asset.failure:
                job.snapshots[asset.name] = asset.snapshot()
            withheld |= gaps.withholding and job.shares[asset.name].whole
        return withheld

    async def run(self) -> None:
        await together(*map(self._work, self._jobs))

    async def _work(self, job: _Job) -> None:
        failures = 0
        while True:
            await asyncio.sleep(RETRY if failures else 0.1)
            gap = job.gaps.oldest()
            if job.snapshots and not job.gaps.pending:
                job.snapshots.clear()
                job.copies.clear()
                await asyncio.to_thread(memory.give_back)
            now = self._clock.steady(self._clock.elapsed())
            if not gap or job.feed.overdue or not job.snapshots or now < gap.before + SETTLE:
                continue
            if not all(self._assets[name].compiled for name in job.snapshots):
                continue
            span = "{} to {}".format(
                *(iso_time(t + self._clock.step) for t in (gap.after, gap.before))
            )
            try:
                rows = await self._fill(job, gap)
            except UserError as error:
                failures += not job.feed.overdue
                if not isinstance(error, NoHistory) and failures < TRIES:
                    continue
                log.warning("Source %s: the gap from %s stays: %s.", job.name, span, error)
                job.has_history = not isinstance(error, NoHistory)
            else:
                log.info("Source %s: %d rows from %s were read from history.", job.name, rows, span)
                job.has_history = True
            failures, gap.after = 0, gap.before
            self._save(job)

    async def _fill(self, job: _Job, gap: Gap) -> int:
        most = min(max(MOST_VALUES // len(job.feed.values), FEWEST_ROWS), MOST_ROWS)
        count = 0
        while (ticks := gap.ticks(job.gaps.period, most)).size:
            step, steps = self._clock.step, self._clock.steps
            block = await job.source.history(ticks + step)
            self.follow_clock()
            if self._clock.steps != steps:  # then other times were read than were meant
                continue
            if len(block.time):
                block = block._replace(time=np.round(block.time - step, 3))
                judged = {
                    name: await self._judge(job, name, block, step) for name in list(job.snapshots)
                }
                await self._publish(job, gap, block.time, judged)
            gap.after, count = float(ticks[-1]), count + len(block.time)
        return count

    async def _judge(
        self, job: _Job, name: str, block: Block, step: float
    ) -> tuple[Results, Floats]:
        live, (columns, positions, _) = self._assets[name], job.shares[name]
        shape = len(block.time), len(live.spec.tags)
        own = Block(block.time, np.full(shape, np.nan), np.full(shape, Quality.OFFLINE, np.uint8))
        own.values[:, columns] = block.values[:, positions]
        own.quality[:, columns] = block.quality[:, positions]
        idle = self._book.out_of_service(name) & live.spec.tags.keys()

        def judge() -> tuple[Results, Floats]:
            if not (copy := job.copies.get(name)):
                copy = job.copies[name] = LiveAsset(name, live.recipe, None)
                copy.restore(*job.snapshots[name])
                for tag in idle:
                    copy.pipeline.set_in_service(tag, False)
                while copy.work():  # any arrears come before the gap
                    pass
            results = copy.judge(own, step)
            return results, copy.kpis.process(results)[0]

        return await asyncio.to_thread(judge)

    async def _publish(
        self, job: _Job, gap: Gap, ticks: Floats, judged: dict[str, tuple[Results, Floats]]
    ) -> None:
        """A row is crossed off with its first message: a kill may cost it, but never doubles it."""
        burst = BURST
        for row, tick in enumerate(ticks.tolist()):
            for name, (results, kpis) in judged.items():
                if burst >= BURST:
                    await self._make_way(job)
                    burst = 0
                gap.after = tick
                if np.isfinite(results.raw[row]).any():
                    self._publisher.late_frame(name, results, kpis, row, job.shares[name].columns)
                    burst += 1
        self._save(job)
        self._publisher.commit()

    async def _make_way(self, job: _Job) -> None:
        self._save(job)
        self._publisher.commit()
        await asyncio.sleep(0.005)
        while not self._keeps_up():
            await asyncio.sleep(0.02)

    def _load(self, name: str) -> Ledger:
        with suppress(KeyError, msgspec.DecodeError):
            ledger = msgspec.json.decode(self._outbox.notes[_NOTE + name], type=Ledger)
            return ledger.shifted(-self._clock.step)
        return Ledger()

    def _save(self, job: _Job) -> None:
        self._outbox.note(_NOTE + job.name, encode(job.gaps.ledger.shifted(self._clock.step)))


def _shares(plan: Plan, source: str) -> dict[str, _Share]:
    shares = {}
    for asset, taps in plan.taps.items():
        if own := [(column, at) for column, (name, at) in enumerate(taps) if name == source]:
            columns, positions = np.array(own).T
            shares[asset] = _Share(columns, positions, len(own) == len(taps))
    return shares
