"""The task that owns the connection to the broker."""

import asyncio
import logging
import math
import time
from collections.abc import Collection
from typing import NamedTuple, Protocol

from paho.mqtt.client import MQTTMessage

from connectors.mqtt.limits import SizeLimit
from connectors.mqtt.sender import Sender
from connectors.mqtt.session import TAKEN_OVER, TOO_FAST, HungUp, LinkLost, Login, Session
from connectors.outbox.queue import Outbox
from connectors.outbox.store import Message
from connectors.tasks import Backoff

LONGEST_PAUSE = 4.0  # seconds between attempts
STEADY = 15.0  # a session this long was a good one
STATUS_PERIOD = 10.0
FAREWELL = 3.0  # seconds given to the backlog, and again to the last status, at a stop
RETAINED_WAIT = 1.0  # for the broker to show what it has retained
EVICTIONS = 6  # short sessions in a row; a link that is cut now and then makes fewer
_CONNECTING = "connecting"

log = logging.getLogger(__name__)


class Topics(NamedTuple):
    status: str
    alarms: str  # a filter
    commands: str


class Owner(Protocol):
    """What the link needs from the agent."""

    def status(self, online: bool) -> bytes: ...

    def obey(self, payload: bytes, retained: bool) -> None:
        """A message came on the commands topic."""

    def retain_again(self, held: Collection[str]) -> None:
        """The broker retains these alarm topics: put right what is missing or left over."""

    def shrink(self, message: Message, limit: int) -> bytes | None:
        """A payload that fits a packet of `limit` bytes, the rest being queued anew; or None."""


class Link:
    def __init__(self, login: Login, topics: Topics, outbox: Outbox, owner: Owner) -> None:
        self.settings = login.settings
        self.sender = Sender(outbox, SizeLimit(self.settings.max_packet_size), owner.shrink)
        self.reason: str | None = _CONNECTING  # why the link is down; None while it is up
        self.up_since = math.inf  # on the monotonic clock
        self.rival: str | None = None  # signs of another client with our id
        self.login, self._topics, self._outbox, self._owner = login, topics, outbox, owner
        self._session: Session | None = None
        self._retained: set[str] = set()
        self._may_audit = True
        self._evictions = 0
        self._awaited: set[int] = set()  # packet ids of status messages
        self._status_refused = False

    @property
    def keeps_up(self) -> bool:
        """Whether a message that is stored now would go at once."""
        return self._session is not None and self.sender.idle

    async def run(self) -> None:
        """Connect, send and reconnect until cancelled; then say goodbye."""
        self._outbox.on_commit = self._committed
        backoff = Backoff()
        while True:
            began, guessed = time.monotonic(), self.sender.limit.guessed
            try:
                await self._connect_and_serve()
            except LinkLost as lost:
                self._report(str(lost))
            if self.sender.limit.guessed < guessed:  # so that is why it hung up
                self._evictions = 0
                backoff.succeeded()
            if time.monotonic() - began > STEADY:
                backoff.succeeded()
            backoff.failed()
            await asyncio.sleep(min(backoff.remaining, LONGEST_PAUSE))

    def _committed(self) -> None:
        self.sender.look_again()
        if session := self._session:  # at once: the task's turn may be a whole slice away
            self.sender.fill(session)
            session.flush()
            session.news.set()

    async def _connect_and_serve(self) -> None:
        try:
            session = await Session.open(
                self.login, (self._topics.status, self._owner.status(False))
            )
        except LinkLost:
            self._evictions = 0
            raise
        session.on_answer, session.on_message = self._answered, self._heard
        try:
            await self._serve(session)
        except HungUp as end:
            if not (self._session and self.sender.blame_hang_up(end.told)):
                self._count_eviction(end.told)
            raise
        except asyncio.CancelledError:
            await self._say_goodbye(session)
            raise
        finally:
            self._session = None
            self._awaited.clear()
            session.abort()

    async def _serve(self, session: Session) -> None:
        if not self.rival:
            log.info(
                "Connected to the broker at %s (MQTT %s).", self.settings.address, session.version
            )
        self.reason, self.up_since = None, time.monotonic()
        if self.settings.commands:
            session.subscribe(self._topics.commands, as_published=True)
        self.sender.restart(session)
        await self._announce(session, True, self.settings.keepalive)
        self._session, session.after_reading = session, lambda: self.sender.fill(session)
        await self._audit(session)
        await self._send_for(session, STEADY)
        self._evictions, self.rival = 0, None
        while True:
            if not self._awaited:
                self._awaited.add(
                    session.publish(self._topics.status, self._owner.status(True), True)
                )
            await self._send_for(session, STATUS_PERIOD)

    async def _announce(self, session: Session, online: bool, timeout: float) -> None:
        self._awaited.add(session.publish(self._topics.status, self._owner.status(online), True))
        if not await session.until(lambda: not self._awaited, timeout):
            raise LinkLost("it does not acknowledge messages")

    async def _audit(self, session: Session) -> None:
        """Learn which alarms the broker retains, so that none is announced twice without need."""
        self._retained.clear()
        listening, self._may_audit = self._may_audit, not self._may_audit
        if listening:  # not after a session that died here: some brokers hang up on a subscriber
            session.subscribe(self._topics.alarms)
        await self._send_for(session, RETAINED_WAIT)
        while not self.sender.alarms_idle:
            await self._send_for(session, RETAINED_WAIT)
        if listening:
            session.unsubscribe(self._topics.alarms)
        self._may_audit = True
        self._owner.retain_again(self._retained)

    async def _send_for(self, session: Session, seconds: float, until_idle: bool = False) -> None:
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            session.news.clear()
            if self.sender.fill(session):
                asyncio.get_running_loop().call_soon(session.news.set)
            if until_idle and self.sender.idle:
                return
            await session.until(session.news.is_set, min(left, self.sender.throttle.rest or 1.0))
            if self.sender.unanswered_for > 2 * self.settings.keepalive:
                raise LinkLost("it does not acknowledge messages")

    async def _say_goodbye(self, session: Session) -> None:
        try:
            await self._send_for(session, FAREWELL, until_idle=True)
            await self._announce(session, False, FAREWELL)
        except LinkLost:
            return  # the will speaks for us
        session.close()

    def _answered(self, packet_id: int, refusal: str | None) -> None:
        if packet_id not in self._awaited:
            self.sender.answered(packet_id, refusal)
            return
        self._awaited.discard(packet_id)
        if refusal in TOO_FAST:  # the next one is soon due
            return
        if refusal and not self._status_refused:
            log.warning(
                "The broker refuses %s (%s). Check its access rules.", self._topics.status, refusal
            )
        self._status_refused = bool(refusal)

    def _heard(self, message: MQTTMessage) -> None:
        if message.topic == self._topics.commands:
            if self.settings.commands and message.payload:
                self._owner.obey(bytes(message.payload), message.retain)
        elif not message.payload:
            self._retained.discard(message.topic)
        else:
            self._retained.add(message.topic)

    def _count_eviction(self, told: str) -> None:
        """A broker throws a client off when another comes with its id, yet lets it back in."""
        self._evictions += 2 if told == TAKEN_OVER else 1
        if self._evictions >= EVICTIONS and not self.rival:
            self.rival = (
                f"The broker at {self.settings.address} keeps accepting this agent and then "
                f"closing the connection. Most likely another client has the same client id, "
                f"{self.login.client_id}."
            )

    def _report(self, reason: str) -> None:
        if reason != self.reason and not self.rival:
            log.log(
                logging.WARNING if self.reason in (None, _CONNECTING) else logging.INFO,
                "No link to the broker at %s: %s. Messages wait in the outbox.",
                self.settings.address,
                reason,
            )
        self.reason, self.up_since = reason, math.inf
