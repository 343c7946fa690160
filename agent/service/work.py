"""The work loop: every period, frames go through the pipelines and into the outbox."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Mapping

from agent.alarms.book import AlarmBook
from agent.config.service import AgentSettings
from agent.service.asset import LiveAsset
from agent.service.backfill import Backfill
from agent.service.clock import Clock, Schedule
from agent.service.feed import PATIENCE
from agent.service.frames import Frame, Group
from agent.service.inputs import Inputs
from agent.service.publisher import Publisher
from agent.service.state import StateFiles
from pipeline.types import Finding, Results

CONNECT_WAIT = 1.0  # seconds given to all sources to connect, so that the first frame is whole
TURN = 0.001  # seconds of judging between other tasks' turns; the sender gets one window a turn
LONG_TURN = 0.004  # while it has nothing to send
BATCH = 0.2  # seconds of work in one commit, each of which waits for the disk
LONG_ROUND = 0.25  # seconds of frames, past which no refit may hold up the rest of a late round
MOST_VERDICT_SAVES = 10  # in one period; any more follow in idle time
UPDATE_SAVE = 60.0  # seconds within which a mere update of a finding is saved
IDLE_MARGIN = 0.01  # seconds before a tick in which no background work starts
STALL = 15.0  # seconds past its time, after which the loop no longer counts as turning

_Judged = tuple[LiveAsset, Results, bool]  # and whether it is withheld


class WorkLoop:
    def __init__(
        self,
        settings: AgentSettings,
        clock: Clock,
        inputs: Inputs,
        book: AlarmBook,
        publisher: Publisher,
        files: StateFiles,
        backfill: Backfill,
        on_news: Callable[[str], None],
        all_sent: Callable[[], bool],
    ) -> None:
        """`on_news` is told of each asset whose pipeline has findings or notices."""
        self.ready = asyncio.Event()
        self.between_frames = asyncio.Lock()
        self.assets: Mapping[str, LiveAsset] = {}
        self.frames = self.values = self.ticks = 0
        self.rushed = 0  # periods that left no time for background work
        self.last_frame: float | None = None
        self.schedule = Schedule(clock, settings.period)
        self._settings, self._clock, self._inputs = settings, clock, inputs
        self._book, self._publisher, self._files = book, publisher, files
        self._backfill, self._on_news, self._all_sent = backfill, on_news, all_sent
        self._chores: dict[str, int] = {}  # by asset: rows until its background work is needed
        self._saves_left = 0
        self._last_due = -1.0
        self._moved = time.monotonic()

    @property
    def turning(self) -> bool:
        return time.monotonic() - self._moved < self.schedule.period + STALL

    def serve(self, settings: AgentSettings, assets: Mapping[str, LiveAsset]) -> None:
        """Call it while `run` is stopped."""
        if settings.period != self.schedule.period:
            overruns, self.schedule = self.schedule.overruns, Schedule(self._clock, settings.period)
            self.schedule.overruns = overruns
        self.schedule.resume()
        self._settings, self.assets, self._chores = settings, assets, {}
        self._moved = time.monotonic()

    async def run(self) -> None:
        if not self._clock.started.is_set():
            await self._start_clock()
        while True:
            due = await self.schedule.tick()
            self._files.idle.clear()
            if due > self._last_due:  # it may not be, just after the period was changed
                async with self.between_frames:
                    await self._make_frames(due)
                self._last_due = due
            self.ticks += 1
            self.ready.set()
            await self._do_chores()
            self._moved = time.monotonic()

    async def _start_clock(self) -> None:
        deadline = self._clock.elapsed() + CONNECT_WAIT
        feeds = self._inputs.feeds.values()
        while self._clock.elapsed() < deadline and not all(feed.called for feed in feeds):
            await self._inputs.news(deadline)
        self._clock.start()

    async def _make_frames(self, due: float) -> None:
        """Each group's frames are made as soon as its own sources have answered."""
        period, groups = self.schedule.period, self._inputs.groups
        deadline = due + PATIENCE * period
        self._backfill.follow_clock()
        self._saves_left = MOST_VERDICT_SAVES
        for feed in self._inputs.feeds.values():
            feed.age(period)
        while groups:
            patient = self._clock.elapsed() < deadline
            waiting = [group for group in groups if patient and group.waiting(due, period)]
            if len(waiting) == len(groups):
                await self._inputs.news(deadline)
            else:
                await self._validate([group for group in groups if group not in waiting], due)
            groups = waiting

    async def _validate(self, groups: list[Group], due: float) -> None:
        steady, by_source = self._clock.steady(due), self._settings.timestamps == "source"
        frames = [f for g in groups if not g.connecting() for f in g.frames(steady, by_source)]
        began = committed = time.monotonic()
        waiting = deque(frames)
        while waiting:
            late = self.schedule.spare < self.schedule.period / 2
            hurried = late and time.monotonic() - began > LONG_ROUND
            # Several are judged and then published, since each step's code stays in the cache.
            for judged in self._judge_some(waiting, steady, hurried):
                await self._publish(*judged)
            if not waiting or time.monotonic() - committed > BATCH:
                self._publisher.commit()
                committed = self._moved = time.monotonic()
            if waiting:
                await asyncio.sleep(0)
        if frames:
            self.frames += len(frames)
            self.last_frame = steady + self._clock.step
        else:
            self._publisher.commit()

    def _judge_some(self, frames: deque[Frame], steady: float, hurried: bool) -> list[_Judged]:
        """Take one turn's worth of the frames."""
        judged: list[_Judged] = []
        until = time.monotonic() + (LONG_TURN if self._all_sent() else TURN)
        while frames and (not judged or time.monotonic() < until):
            frame = frames.popleft()
            asset, shift = self.assets[frame.asset], self._clock.step
            if stamp := frame.source_time(steady + shift):
                shift = stamp - steady
            withheld = self._backfill.withholds(asset, steady)
            results = asset.judge(frame.block, shift, hurried)
            judged.append((asset, results, withheld))
            if (rows := asset.work_due) is not None:
                self._chores[asset.name] = rows
            if results.findings or results.notices:
                self._on_news(asset.name)
                break  # a command may come while it is saved, and must find none unpublished
        return judged

    async def _publish(self, asset: LiveAsset, results: Results, withheld: bool) -> None:
        kpis, breaches = asset.kpis.process(results)
        results = asset.kpis.complete(results)
        if results.findings or results.notices or breaches:
            await self._save(asset, results.findings + breaches, bool(results.notices))
        self._publisher.frame(asset.name, results, kpis, withheld)
        if events := self._book.take(asset.name, results, breaches):
            self._publisher.announce(events)
        self.values += results.raw.size

    async def _save(self, asset: LiveAsset, findings: list[Finding], noticed: bool) -> None:
        """A verdict is saved before its alarm goes out, so a restart knows every known fault."""
        verdict = any(finding.change != "updated" for finding in findings)
        if verdict and self._saves_left:
            self._saves_left -= 1
            await self._files.save(asset)
        elif verdict or noticed:
            self._files.save_soon(asset)
        else:
            self._files.save_soon(asset, UPDATE_SAVE)

    async def _do_chores(self) -> None:
        """Refit a slice at a time, the most urgent first, while the period has room."""
        margin = min(IDLE_MARGIN, self.schedule.period / 4)
        if self.schedule.spare < margin:
            self.rushed += 1
            return
        await asyncio.sleep(self.schedule.spare / 10)  # first, the broker takes the frames
        self._files.idle.set()
        chores, self._chores = self._chores, {}
        for name in sorted(chores, key=chores.__getitem__):
            while self.schedule.spare > margin and self.assets[name].work():
                await asyncio.sleep(0)
