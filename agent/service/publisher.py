"""Results and alarm events become messages, which are stored and only then shown to anyone."""

import logging
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from agent.alarms.book import AlarmBook
from agent.alarms.history import History
from agent.alarms.lifecycle import Condition
from agent.alarms.logbook import Logbook
from agent.outputs.exception import ExceptionFilter
from agent.outputs.interface import Forwarder, Output
from agent.outputs.settings import ExceptionSettings
from agent.payloads import (
    AGENT,
    AlarmEvent,
    DataEncoder,
    NoticeEvent,
    Reply,
    Topics,
    encode,
    iso_time,
)
from agent.service.asset import LiveAsset
from agent.service.parts import Part, parts_of
from connectors.mqtt.limits import SizeLimit, packet_size
from connectors.outbox.queue import Outbox
from connectors.outbox.store import Lane, Message
from pipeline.errors import UserError
from pipeline.types import Floats, Indices, Results

LONGEST_BATCH = 5.0  # seconds; with a long period, what the broker accepted is still written off
_ALARMS = "alarms/"  # starts the outbox's note of each asset's alarms

log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Stream:
    asset: str
    topic: str
    seq: int
    encoder: DataEncoder
    filter: ExceptionFilter | None
    late_filter: ExceptionFilter | None
    out_of_service: frozenset[str]  # by the config


class Publisher:
    """The alarm book is stored in the same transaction as its events, so the two never differ."""

    def __init__(self, topics: Topics, outbox: Outbox, book: AlarmBook, history: History) -> None:
        self.outputs: dict[str, Output] = {}
        self.history, self.logbook = history, Logbook(history.read())
        self.limit = SizeLimit(None)  # the link's, once there is one
        self._topics, self._outbox, self._book = topics, outbox, book
        self._streams: dict[str, _Stream] = {}
        self._by_topic: dict[str, _Stream] = {}
        self._frames: list[tuple[str, int, Results, Floats]] = []
        self._events: list[AlarmEvent] = []
        self._records: list[AlarmEvent] = []  # for the history alone
        self._committed = time.monotonic()
        self._asserted: dict[str, Condition] = {}
        for asset in self._remembered():
            try:
                book.restore(asset, outbox.notes[_ALARMS + asset])
            except UserError as error:
                log.error("%s They are raised again if they still stand.", error)

    def serve(
        self, assets: Mapping[str, LiveAsset], exception: ExceptionSettings | None, now: float
    ) -> None:
        """Publish for these assets from now on, and end the alarms of any others."""
        self._streams = {
            name: _Stream(
                name,
                self._topics.data(name),
                self._outbox.last_seq(name),
                DataEncoder(asset.pipeline.tags, asset.kpis.names),
                ExceptionFilter(exception, len(asset.pipeline.tags)) if exception else None,
                ExceptionFilter(exception, len(asset.pipeline.tags)) if exception else None,
                frozenset(tag for tag, spec in asset.spec.tags.items() if not spec.in_service),
            )
            for name, asset in assets.items()
        }
        self._by_topic = {stream.topic: stream for stream in self._streams.values()}
        for gone in self._remembered() - assets.keys() - {AGENT}:
            self.announce(self._book.remove(gone, now))
            self._outbox.note(_ALARMS + gone, None)

    def frame(self, asset: str, results: Results, kpis: Floats, withheld: bool = False) -> None:
        """A frame that is `withheld` makes no data message: a late one will take its place."""
        stream = self._streams[asset]
        only = stream.filter.select(results) if stream.filter and not withheld else None
        if not withheld and (only is None or only.size):
            self._put_row(stream, results, kpis, only=only)
        for notice in results.notices:
            event = NoticeEvent(
                kind=notice.kind, time=iso_time(notice.time), asset=asset, message=notice.message
            )
            self._outbox.put(Lane.DATA, self._topics.notices(asset), encode(event))
            log.debug("%s: %s", asset, notice.message)
        if self.outputs:
            self._frames.append((asset, stream.seq, results, kpis))

    def late_frame(
        self, asset: str, results: Results, kpis: Floats, row: int, columns: Indices
    ) -> None:
        """One row from a source's history, with those of the asset's tags that it has."""
        stream, only = self._streams[asset], columns
        if stream.late_filter:
            only = np.intersect1d(stream.late_filter.select(results, row), columns)
        whole = len(columns) == results.raw.shape[1]
        if only.size:
            self._put_row(stream, results, kpis if whole else None, row, only, late=True)
        for output in self.outputs.values():
            if isinstance(output, Forwarder):
                output.late_frame(asset, results, kpis, row, columns)

    def shrink(self, message: Message, limit: int) -> bytes | None:
        """Cut a frame that was stored before the limit was known. Its other parts go last."""
        if not (stream := self._by_topic.get(message.topic)):
            return None
        first, *rest = parts_of(message.payload, limit - packet_size(stream.topic))
        for part in rest:
            part.late = True
        self._put_parts(stream, rest)
        return encode(first) if rest else None

    def record(self, events: Sequence[AlarmEvent], records: Sequence[AlarmEvent]) -> None:
        """Announce what a command has caused, and see that the history tells of it."""
        self.announce(events)
        self._records += records
        self.commit()

    def announce(self, events: Iterable[AlarmEvent]) -> None:
        for event in events:
            topic = self._topics.alarm(event.asset, event.id)
            self._outbox.put(Lane.ALARMS, topic, encode(event), retain=event.stands)
            if not event.stands:
                self._outbox.put(Lane.ALARMS, topic, b"", retain=True)
            self._events.append(event)
            _log(event)

    def assert_conditions(
        self, conditions: Iterable[Condition], undecided: Callable[[str], bool], now: float
    ) -> None:
        """These source and agent conditions are present, and all others are over or undecided."""
        present = {condition.key: condition for condition in conditions}
        for key, condition in present.items():
            if condition != self._asserted.get(key):
                self.announce(self._book.report(condition, now))
        for key in self._book.conditions():
            if key not in present and not undecided(key):
                self.announce(self._book.resolve(key, now))
        self._asserted = present
        self.announce(self._book.advance(now))
        if self._events or time.monotonic() - self._committed > LONGEST_BATCH:
            self.commit()

    def remembers(self, asset: str) -> bool:
        return _ALARMS + asset in self._outbox.notes

    def reply(self, reply: Reply) -> None:
        self._outbox.put(Lane.ALARMS, self._topics.replies, encode(reply))

    def retain_again(self, held: Collection[str]) -> None:
        """Make the broker, which retains the alarm topics `held`, retain just those that stand."""
        standing = {self._topics.alarm(e.asset, e.id): e for e in self._book.standing()}
        for topic in standing.keys() - held:
            self._outbox.put(Lane.ALARMS, topic, encode(standing[topic]), retain=True)
        for topic in set(held) - standing.keys():
            self._outbox.put(Lane.ALARMS, topic, b"", retain=True)
        self.commit()

    def commit(self) -> None:
        for asset in self._book.changed():
            if asset in self._streams or asset == AGENT:
                self._outbox.note(_ALARMS + asset, self._book.snapshot(asset))
        self._outbox.commit()
        self._committed = time.monotonic()
        frames, events, records = self._frames, self._events, self._records
        self._frames, self._events, self._records = [], [], []
        self.logbook.add(records + events)
        for output in self.outputs.values():
            for frame in frames:
                output.frame(*frame)
            for event in events:
                output.alarm(event)
        try:
            self.history.append(records + events)
        except OSError as error:
            log.warning("The alarm history can't be written (%s).", error.strerror)

    def _put_row(
        self,
        stream: _Stream,
        results: Results,
        kpis: Floats | None,
        row: int = 0,
        only: Indices | None = None,
        late: bool = False,
    ) -> None:
        idle = self._book.out_of_service(stream.asset) | stream.out_of_service
        payload = stream.encoder.encode(
            stream.seq + 1, results, kpis, row=row, only=only, out_of_service=idle, late=late
        )
        if len(payload) > (room := self.limit.bytes - packet_size(stream.topic)):
            self._put_parts(stream, parts_of(payload, room))
        else:
            self._put(stream, payload)

    def _put_parts(self, stream: _Stream, parts: Iterable[Part]) -> None:
        for part in parts:
            part.seq = stream.seq + 1
            self._put(stream, encode(part))

    def _put(self, stream: _Stream, payload: bytes) -> None:
        stream.seq += 1
        self._outbox.put(Lane.DATA, stream.topic, payload)
        self._outbox.note_seq(stream.asset, stream.seq)

    def _remembered(self) -> set[str]:
        return {key.removeprefix(_ALARMS) for key in self._outbox.notes if key.startswith(_ALARMS)}


def _log(event: AlarmEvent) -> None:
    level = {"raised": logging.WARNING, "updated": logging.DEBUG}.get(event.event, logging.INFO)
    text = event.message
    if event.event == "raised":
        text = f"{text.rstrip('.')}. Action: {event.action}"
    log.log(level, "Alarm %s/%s %s: %s", event.asset, event.id, event.event, text)
