"""Keeps each asset's worklist fresh in a small share of the time, and retained on the broker."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import msgspec

from agent.payloads import Topics, encode, iso_time
from agent.service.asset import BREAKDOWNS, LiveAsset
from agent.worklist.assessment import assess
from agent.worklist.entries import Entry, Worklist, ranked
from connectors.mqtt.limits import packet_size
from connectors.mqtt.link import Link
from connectors.outbox.queue import Outbox
from connectors.outbox.store import Lane, Message

REFRESH = 10.0  # seconds; sooner when an alarm comes or goes, and later on a large plant
TAGS_A_SECOND = 10  # in routine refreshes: a tag's entry costs as much as 20 of its readings
LONGEST_SILENCE = 900.0  # seconds between messages, while only the numbers change
SLICE = 0.002  # seconds of work
REST = 30  # times as long, after each
_NOTE = "worklist/"  # starts the outbox's note of each asset whose list the broker retains

log = logging.getLogger(__name__)


@dataclass
class _Kept:
    asset: LiveAsset
    due: float = 0.0
    jobs: object = None  # as last published
    publish_by: float = 0.0
    failed: bool = False


class Worklists:
    """Nothing is queued while the broker is away: only the latest list is of use."""

    def __init__(self, topics: Topics, outbox: Outbox, link: Callable[[], Link]) -> None:
        self.latest: dict[str, Worklist] = {}
        self._topics, self._outbox, self._link = topics, outbox, link
        self._kept: dict[str, _Kept] = {}
        self._publishes, self._gap = True, REFRESH
        self._next = 0.0  # no list is due before this
        self._started, self._worked = time.monotonic(), 0.0

    def serve(self, assets: Mapping[str, LiveAsset], publishes: bool) -> None:
        """Call it while `run` is stopped."""
        self._kept = {name: _Kept(asset) for name, asset in assets.items()}
        self.latest = {name: each for name, each in self.latest.items() if name in assets}
        tags = sum(len(asset.spec.tags) for asset in assets.values())
        self._publishes, self._next = publishes, 0.0
        self._gap = min(max(tags / TAGS_A_SECOND, REFRESH), LONGEST_SILENCE)
        for note in [note for note in self._outbox.notes if note.startswith(_NOTE)]:
            if not publishes or note.removeprefix(_NOTE) not in assets:
                topic = self._topics.worklist(note.removeprefix(_NOTE))
                self._outbox.put(Lane.DATA, topic, b"", retain=True)
                self._outbox.note(note, None)

    def refresh_soon(self, asset: str) -> None:
        if kept := self._kept.get(asset):
            kept.due = kept.publish_by = self._next = 0.0

    def note_news(self, asset: str) -> None:
        """Its findings have changed, or it has learned something. It goes before all others."""
        if kept := self._kept.get(asset):
            kept.due = self._next = -1.0

    def publish_again(self) -> None:
        """A broker that was away may have forgotten them."""
        for asset in self._kept:
            self.refresh_soon(asset)

    def shrink(self, message: Message, limit: int) -> bytes | None:
        """Cut a list that was stored before the broker's limit was known."""
        with suppress(msgspec.DecodeError):
            whole = msgspec.json.decode(message.payload, type=Worklist)
            cut = whole.within(limit - packet_size(message.topic))
            return encode(cut) if cut != whole else None
        return None

    async def run(self) -> None:
        while True:
            await asyncio.sleep(0.5)
            until = time.monotonic() + 1  # then look again for what has become urgent
            for kept in self._due():
                await self._refresh(kept)
                if time.monotonic() > until:
                    break

    def _due(self) -> list[_Kept]:
        if (now := time.monotonic()) < self._next:
            return []
        self._next = min((each.due for each in self._kept.values()), default=0.0)
        due = (e for e in self._kept.values() if e.due <= now and e.asset.recent.now)
        return sorted((each for each in due if not each.asset.failure), key=lambda each: each.due)

    async def _refresh(self, kept: _Kept) -> None:
        asset = kept.asset
        kept.due = time.monotonic() + self._gap
        try:
            entries = await self._assess(asset)
        except BREAKDOWNS:
            if not kept.failed:
                log.exception("The worklist of %s can't be made.", asset.name)
            kept.failed = True
            return
        asset.recent.note_offsets([(one.offset, one.offset_uncertainty) for one in entries])
        worklist = Worklist(
            time=iso_time(asset.recent.now), asset=asset.name, entries=ranked(entries)
        )
        self.latest[asset.name] = worklist
        jobs, now = [(one.group, one.fault, one.action) for one in entries], time.monotonic()
        if (jobs != kept.jobs or now >= kept.publish_by) and self._publish(worklist):
            # A young agent's numbers change fastest.
            kept.jobs, kept.publish_by = jobs, now + min(now - self._started, LONGEST_SILENCE)

    async def _assess(self, asset: LiveAsset) -> list[Entry]:
        job = assess(asset.pipeline, asset.recent)
        while True:
            began = time.thread_time()
            try:
                next(job)
            except StopIteration as end:
                entries: list[Entry] = end.value
                return entries
            self._worked += time.thread_time() - began
            if self._worked > SLICE:
                await asyncio.sleep(REST * self._worked)
                self._worked = 0.0

    def _publish(self, worklist: Worklist) -> bool:
        link, topic = self._link(), self._topics.worklist(worklist.asset)
        if not self._publishes or link.reason or topic in link.sender.refused:
            return False
        payload = encode(worklist.within(link.sender.limit.bytes - packet_size(topic)))
        self._outbox.put(Lane.DATA, topic, payload, retain=True)
        self._outbox.note(_NOTE + worklist.asset, b"1")
        return True
