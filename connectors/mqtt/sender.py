"""Move messages from the outbox to the broker: alarms first, and each topic in order."""

import time
from collections import Counter, deque
from typing import NamedTuple

from connectors.mqtt.session import LARGEST_PACKET, Session
from connectors.outbox.queue import Outbox
from connectors.outbox.store import Lane, Message

RETRY_REFUSED = 10.0  # seconds
MOST_RETRIES = 20  # refused topics tried at a time
HANG_UPS = 3  # on the same message, before it counts as refused
_READ_AHEAD = 100
_HEADER = 12  # bytes around a topic and its payload


class Flight(NamedTuple):
    lane: Lane
    id: int
    topic: str


class Refusal(NamedTuple):
    """A topic on hold, from its oldest refused message on."""

    first: Flight
    reason: str


class Sender:
    """Outlives each session, since a refusal does."""

    def __init__(self, outbox: Outbox) -> None:
        self.sent = 0
        self.refused: dict[str, Refusal] = {}
        self._outbox = outbox
        self._flights: dict[int, Flight] = {}  # by packet id
        self._cursor = dict.fromkeys(Lane, 0)
        self._next: dict[Lane, deque[Message]] = {lane: deque() for lane in Lane}
        self._drained: set[Lane] = set()
        self._hang_ups: Counter[Flight] = Counter()
        self._window = 1
        self._retried = self._progressed = time.monotonic()

    @property
    def idle(self) -> bool:
        """Everything that can be sent has been accepted."""
        return not self._flights and len(self._drained) == len(Lane)

    @property
    def alarms_idle(self) -> bool:
        flying = any(flight.lane is Lane.ALARMS for flight in self._flights.values())
        return Lane.ALARMS in self._drained and not flying

    @property
    def unanswered_for(self) -> float:
        return time.monotonic() - self._progressed if self._flights else 0.0

    def look_again(self) -> None:
        self._drained.clear()

    def blame_hang_up(self) -> bool:
        """Whether a message may have caused it: in MQTT 3.1.1 that is the only way to refuse.

        Each session starts with one message in flight, so the culprit is soon found alone.
        """
        if self._window > 1 or not self._flights:
            return False
        (flight,) = self._flights.values()
        self._hang_ups = Counter({flight: self._hang_ups[flight] + 1})
        if self._hang_ups[flight] >= HANG_UPS:
            self._refuse(flight, "the broker hangs up on it; it may be forbidden or too large")
        return True

    def restart(self) -> None:
        """Begin a session: what the last one left unanswered is sent again."""
        self._flights.clear()
        self._window = 1
        self._retried = time.monotonic()
        for lane in Lane:
            self._rewind(lane, 0)

    def fill(self, session: Session) -> bool:
        """Fill the window. True if it broke off to let others run, and has more to do."""
        window = min(self._window, session.window - 1) or 1  # one is kept for the status
        if self.refused and not self._flights and time.monotonic() > self._retried + RETRY_REFUSED:
            self._retry(session, min(window, MOST_RETRIES))
        for lane in Lane:
            queue, reads = self._next[lane], 0
            while lane not in self._drained and len(self._flights) < window:
                if queue:
                    message = queue.popleft()
                    if message.topic not in self.refused:
                        self._send(session, lane, message)
                elif (reads := reads + 1) > 2:
                    return True
                else:
                    self._read(lane)
        return False

    def answered(self, packet_id: int, refusal: str | None) -> None:
        if (flight := self._flights.pop(packet_id, None)) is None:
            return
        self._progressed = time.monotonic()
        self._window += 1
        if refusal:
            self._refuse(flight, refusal)
            return
        self.sent += 1
        self._outbox.accept(flight.lane, flight.id)
        if (hold := self.refused.get(flight.topic)) and hold.first == flight:
            del self.refused[flight.topic]
            self._rewind(flight.lane, flight.id)

    def _read(self, lane: Lane) -> None:
        if messages := self._outbox.waiting(lane, self._cursor[lane], _READ_AHEAD):
            self._cursor[lane] = messages[-1].id
            flying = {flight.id for flight in self._flights.values()}
            self._next[lane].extend(message for message in messages if message.id not in flying)
        else:
            self._drained.add(lane)

    def _rewind(self, lane: Lane, after: int) -> None:
        if self._next[lane]:
            after = min(after, self._next[lane][0].id - 1)
        self._cursor[lane] = min(self._cursor[lane], after)
        self._next[lane].clear()
        self._drained.discard(lane)

    def _send(self, session: Session, lane: Lane, message: Message) -> None:
        flight = Flight(lane, message.id, message.topic)
        limit = session.largest_packet
        if limit < LARGEST_PACKET and _packet_size(message) > limit:
            self._refuse(flight, f"larger than the broker's limit of {limit} bytes")
            return
        if not self._flights:
            self._progressed = time.monotonic()
        self._flights[session.publish(message.topic, message.payload, message.retain)] = flight

    def _refuse(self, flight: Flight, reason: str) -> None:
        earlier = self.refused.get(flight.topic)
        if earlier is None or flight.id <= earlier.first.id:
            self.refused[flight.topic] = Refusal(flight, reason)

    def _retry(self, session: Session, count: int) -> None:
        """Offer the oldest message of the topics that have waited longest."""
        self._retried = time.monotonic()
        for topic in list(self.refused)[:count]:
            hold = self.refused.pop(topic)
            lane, first, _ = hold.first
            found = self._outbox.waiting(lane, first - 1, 1)
            if found and found[0].id == first:
                self.refused[topic] = hold
                self._send(session, lane, found[0])
            else:  # dropped at the cap: let the topic's next message try
                self._rewind(lane, first)


def _packet_size(message: Message) -> int:
    return len(message.topic.encode()) + len(message.payload) + _HEADER
