"""Move messages from the outbox to the broker: alarms first, and each topic in order."""

import time
from collections import Counter, deque
from collections.abc import Callable
from typing import NamedTuple

from msgspec import Struct

from connectors.mqtt.limits import SizeLimit, Throttle, packet_size
from connectors.mqtt.session import TOO_FAST, TOO_LARGE, Session
from connectors.outbox.queue import Outbox
from connectors.outbox.store import Lane, Message

RETRY_REFUSED = 10.0  # seconds
MOST_RETRIES = 20  # refused topics tried at a time
HANG_UPS = 3  # on the same message, before it counts as refused
_READ_AHEAD = 100

# Cuts a stored message down to a packet size, and queues the rest anew. None if it can't be cut.
Shrink = Callable[[Message, int], bytes | None]


class Flight(Struct, gc=False):
    lane: Lane
    id: int
    topic: str
    size: int


class Refusal(NamedTuple):
    """A topic on hold, from its oldest refused message on."""

    first: Flight
    reason: str


class Sender:
    """Outlives each session, since a refusal does."""

    def __init__(self, outbox: Outbox, limit: SizeLimit, shrink: Shrink) -> None:
        self.sent = 0
        self.refused: dict[str, Refusal] = {}
        self.limit, self.throttle = limit, Throttle()
        self._outbox, self._shrink = outbox, shrink
        self._flights: dict[int, Flight] = {}  # by packet id
        self._cursor = dict.fromkeys(Lane, 0)
        self._next: dict[Lane, deque[Message]] = {lane: deque() for lane in Lane}
        self._drained: set[Lane] = set()
        self._hang_ups: Counter[int] = Counter()  # by message id
        self._whole = 0  # the last message that could not be cut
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

    def blame_hang_up(self, told: str) -> bool:
        """Whether our messages may have caused it: in MQTT 3.1.1 that is the only way to refuse.

        Each session starts with one message in flight, so the culprit is soon found alone.
        """
        if told in TOO_FAST:
            self.throttle.slow_down()
            return True
        if self._window > 1 or not self._flights:
            return told in TOO_LARGE
        (flight,) = self._flights.values()
        self._hang_ups = Counter({flight.id: self._hang_ups[flight.id] + 1})
        certain = told in TOO_LARGE or self._hang_ups[flight.id] >= HANG_UPS
        if certain and not self._try_smaller(flight):
            self._refuse(flight, "the broker hangs up on it; it may be forbidden or too large")
        return True

    def restart(self, session: Session) -> None:
        """Begin a session: what the last one left unanswered is sent again."""
        self.limit.stated = session.largest_packet
        self._flights.clear()
        self._window = 1
        self._retried = time.monotonic()
        for lane in Lane:
            self._rewind(lane, 0)

    def fill(self, session: Session) -> bool:
        """Fill the window. True if it broke off to let others run, and has more to do."""
        if self.throttle.rest:
            return False
        window = min(self._window, session.window - 1) or 1  # one is kept for the status
        if self.refused and not self._flights and time.monotonic() > self._retried + RETRY_REFUSED:
            self._retry(session, min(window, MOST_RETRIES))
        wary = self.throttle.wary
        for lane in Lane:
            queue, reads = self._next[lane], 0
            while lane not in self._drained and len(self._flights) < window:
                if not queue:
                    if (reads := reads + 1) > 2:
                        return True
                    self._read(lane)
                elif wary and any(f.topic == queue[0].topic for f in self._flights.values()):
                    break  # were the one in flight refused, this would overtake it
                elif (message := queue.popleft()).topic not in self.refused:
                    self._send(session, lane, message)
        return False

    def answered(self, packet_id: int, refusal: str | None) -> None:
        if (flight := self._flights.pop(packet_id, None)) is None:
            return
        self._progressed = time.monotonic()
        self._window += 1
        if not refusal:
            self._accepted(flight)
        elif flight.topic not in self.refused and self._may_adapt(flight, refusal):
            self._rewind(flight.lane, flight.id - 1)
        else:
            self._refuse(flight, refusal)

    def _accepted(self, flight: Flight) -> None:
        self.sent += 1
        self.limit.accepted(flight.size)
        self.throttle.speed_up()
        self._outbox.accept(flight.lane, flight.id)
        if (hold := self.refused.get(flight.topic)) and hold.first.id == flight.id:
            del self.refused[flight.topic]
            self._rewind(flight.lane, flight.id)

    def _may_adapt(self, flight: Flight, refusal: str) -> bool:
        if refusal in TOO_FAST:
            return self.throttle.slow_down()
        if refusal not in TOO_LARGE:
            return False
        self.throttle.be_wary()
        return self._try_smaller(flight)

    def _try_smaller(self, flight: Flight) -> bool:
        return (
            flight.id != self._whole
            and flight.lane is Lane.DATA
            and self.limit.suspect(flight.size)
        )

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
        id, topic, payload, retain = message
        flight = Flight(lane, id, topic, packet_size(topic, payload))
        if flight.size > self.limit.bytes:
            if lane is Lane.DATA and (part := self._shrink(message, self.limit.bytes)):
                self._outbox.replace(id, payload := part)
                flight.size = packet_size(topic, payload)
            elif lane is Lane.DATA:
                self._whole = id
            if flight.size > (known := self.limit.known):  # a mere guess is no reason not to try
                self._refuse(flight, f"larger than the broker's limit of {known} bytes")
                return
        if not self._flights:
            self._progressed = time.monotonic()
        self._flights[session.publish(topic, payload, retain)] = flight

    def _refuse(self, flight: Flight, reason: str) -> None:
        earlier = self.refused.get(flight.topic)
        if earlier is None or flight.id <= earlier.first.id:
            self.refused[flight.topic] = Refusal(flight, reason)

    def _retry(self, session: Session, count: int) -> None:
        """Offer the oldest message of the topics that have waited longest."""
        self._retried = time.monotonic()
        for topic in list(self.refused)[:count]:
            hold = self.refused.pop(topic)
            lane, first = hold.first.lane, hold.first.id
            found = self._outbox.waiting(lane, first - 1, 1)
            if found and found[0].id == first:
                self.refused[topic] = hold
                self._send(session, lane, found[0])
            else:  # dropped at the cap: let the topic's next message try
                self._rewind(lane, first)
