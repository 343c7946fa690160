"""Decides when what the page remembers goes to disk, and writes it on a thread."""

import asyncio
import logging
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from agent import storage
from agent.payloads import AlarmEvent
from agent.web import clips, trend_file
from agent.web.watch import Watch

FIRST_SAVE, LONGEST_WAIT = 60.0, 3600.0  # seconds; the wait doubles from one to the other
ALARM_WAIT = 300.0  # an alarm has the trends saved at once, but no more often than this
MOST_PENDING = 1000  # clips; those of any more alarms are not kept

log = logging.getLogger(__name__)


class Keeper:
    """A clip is cut when its alarm is raised, again before those frames thin, and at its end."""

    def __init__(self, watch: Watch, state_dir: Path, clip_megabytes: float) -> None:
        self._watch, self._path = watch, state_dir / "history" / "trends.state"
        self.clips = clips.Clips(self._path.parent / "alarms", clip_megabytes)
        self._pending: list[tuple[int, AlarmEvent]] = []  # each with the frame at which it is due
        self._started = time.monotonic()
        self._due, self._rested = self._started + FIRST_SAVE, self._started
        self._failing = False
        storage.remove_partial_files(self._path.parent)
        trend_file.restore(self._path, watch.assets)

    def alarm(self, event: AlarmEvent) -> None:
        asset = self._watch.assets.get(event.asset)
        if not (asset and event.tags and event.event in ("raised", "cleared")):
            return
        if len(self._pending) < MOST_PENDING:
            frames, depth = asset.history.frames, asset.history.depth
            self._pending += [(frames, event), (frames + depth // 2, event)]
        self._due = min(self._due, self._rested)

    async def run(self) -> None:
        with ThreadPoolExecutor(1, "history") as writer:
            try:
                while True:
                    await asyncio.sleep(0.5)
                    await self._save(writer, everything=False)
            finally:
                await self._save(writer, everything=True)

    async def _save(self, writer: ThreadPoolExecutor, everything: bool) -> None:
        assets, now = self._watch.assets, time.monotonic()
        jobs: list[Callable[[], None]] = []
        pending, self._pending = self._pending, []
        for frame, alarm in pending:
            if everything or assets[alarm.asset].history.frames >= frame:
                jobs.append(partial(self.clips.add, alarm, clips.cut(assets[alarm.asset], alarm)))
            else:
                self._pending.append((frame, alarm))
        if jobs:
            jobs.append(self.clips.trim)
        if (everything or now >= self._due) and any(asset.latest for asset in assets.values()):
            self._due = now + min(max(now - self._started, FIRST_SAVE), LONGEST_WAIT)
            self._rested = now + ALARM_WAIT
            jobs.append(
                partial(storage.save, self._path, trend_file.FORMAT, *trend_file.snapshot(assets))
            )
        if jobs:
            await asyncio.shield(asyncio.wrap_future(writer.submit(self._write, jobs)))

    def _write(self, jobs: list[Callable[[], None]]) -> None:
        try:
            self._path.parent.mkdir(exist_ok=True)
            for job in jobs:
                job()
        except OSError as error:
            if not self._failing:
                log.warning("The trends can't be saved in %s (%s).", self._path.parent, error)
            self._failing = True
        else:
            self._failing = False
