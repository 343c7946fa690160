"""The task that owns the edge node's connection to the broker.

Sparkplug data goes at QoS 0, which nothing acknowledges. But a broker reads a connection in order,
so its answer to a later SUBSCRIBE proves that it has read all that came before. A frame is
forgotten only then; otherwise it goes to the backlog.
"""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress

from paho.mqtt.client import MQTTMessage

from connectors.mqtt.limits import LARGEST_PACKET, SMALLEST_GUESS
from connectors.mqtt.session import HungUp, LinkLost, Login, Session
from connectors.readings import Frame, Trouble
from connectors.sparkplug.backlog import Backlog
from connectors.sparkplug.node import EdgeNode, Packet, PrimaryHost, asks_for_rebirth
from connectors.tasks import Backoff, running

HOST_WAIT = 5.0  # seconds before a missing primary host is worth a warning
STEADY = 15.0  # a session this long was a good one
HOLDING = 2.0
BATCH_PAUSE = 0.1  # brokers drop QoS 0 messages that come faster than a host takes them
FAREWELL = 3.0
MOST_UNCONFIRMED = 250_000  # values
HANG_UPS = 2  # on one birth, before it counts as too large
DROPPED = "Backlog/Dropped"
_CONNECTING = "connecting"

log = logging.getLogger(__name__)


class EdgeLink:
    def __init__(self, login: Login, node: EdgeNode, host_id: str | None, backlog: Backlog) -> None:
        self._login, self._node, self._host_id, self._backlog = login, node, host_id, backlog
        self._host = PrimaryHost(host_id)
        self._live: Session | None = None  # from the births until data must stop
        self._unconfirmed: list[tuple[str, Frame]] = []
        self._unconfirmed_values = 0
        self._awaited: int | None = None  # a packet id
        self._refusal: str | None = None
        self._trouble: Trouble | None = Trouble(_CONNECTING, time.monotonic())
        self._limit = login.settings.max_packet_size or LARGEST_PACKET
        self._wary = False  # the broker hung up on the last session soon after it began
        self._hang_ups: Counter[str] = Counter()  # by the topic of a birth

    @property
    def trouble(self) -> Trouble | None:
        if self._trouble or not (left_out := self._node.left_out):
            return self._trouble
        device, more = min(left_out), f" and {len(left_out) - 1} more" * (len(left_out) > 1)
        reason = (
            f"the birth of {device}{more} is too large for the broker, and can't be split. "
            "Raise the broker's limit or divide the asset, then reload"
        )
        return Trouble(reason, -math.inf)

    def store(self, device: str, frame: Frame) -> None:
        """Take a frame of the past, which goes as historical."""
        self._backlog.put(device, frame)

    def send(self, device: str, frame: Frame, changes: Frame) -> None:
        """Take a device's whole frame, and publish or store the part of it that has changed."""
        self._node.latest[device] = frame
        if not changes.readings:
            return
        if self._live and self._unconfirmed_values > MOST_UNCONFIRMED:
            log.warning("The broker can't keep up with Sparkplug data. Try report by exception.")
            self._live = None
        if self._live:
            self._unconfirmed.append((device, changes))
            self._unconfirmed_values += len(changes.readings)
            _publish(self._live, self._node.live_data(device, changes, time.time()))
        else:
            self._backlog.put(device, changes)

    def set_metrics(self, metrics: Mapping[str, int | str]) -> None:
        """Change the node's own metrics."""
        changed = [name for name, value in metrics.items() if self._node.metrics[name] != value]
        self._node.metrics.update(metrics)
        if self._live and changed:
            _publish(self._live, [self._node.own_data(changed, time.time())])

    async def run(self) -> None:
        """Connect, publish and reconnect until cancelled."""
        backoff = Backoff()
        async with running(self._save_backlog()):
            while True:
                began = time.monotonic()
                try:
                    await self._connect_and_serve()
                except LinkLost as lost:
                    self._report(f"no link to the broker at {self._login.settings.address}: {lost}")
                    self._wary |= isinstance(lost, HungUp)
                if time.monotonic() - began > STEADY:
                    backoff.succeeded()
                    self._wary = False
                    self._hang_ups.clear()
                backoff.failed()
                await asyncio.sleep(backoff.remaining)

    async def _save_backlog(self) -> None:
        while True:
            self._backlog.commit()
            self.set_metrics({DROPPED: self._backlog.dropped})
            await asyncio.sleep(1)

    async def _connect_and_serve(self) -> None:
        session = await self._connect()
        self._host = PrimaryHost(self._host_id)
        session.on_answer, session.on_message = self._answered, self._heard
        try:
            await self._serve(session)
            await self._leave(session)
        except asyncio.CancelledError:
            with suppress(LinkLost):  # the will speaks for us
                await self._leave(session)
                self._forget(len(self._unconfirmed))
            raise
        finally:
            self._live = None
            session.abort()
            for device, frame in self._unconfirmed:
                self._backlog.put(device, frame)
            self._forget(len(self._unconfirmed))

    async def _connect(self) -> Session:
        self._node.bd_seq = self._backlog.bd_seq
        will = self._node.death(time.time())
        try:
            session = await Session.open(self._login, will, retain_will=False)
        except LinkLost as lost:
            if not isinstance(lost.__cause__, OSError):  # so a CONNECT packet did go out
                self._backlog.spend_bd_seq()
            raise
        self._backlog.spend_bd_seq()
        return session

    async def _serve(self, session: Session) -> None:
        """Returns when the primary host has gone."""
        await self._subscribe(session, self._node.topic("NCMD"))
        if self._host.topic:
            await self._subscribe(session, self._host.topic)
        while not await session.until(lambda: self._host.online, HOST_WAIT):
            self._report(f"the primary host {self._host_id} is not online")
        self._node.largest_packet = min(self._limit, session.largest_packet)
        began = time.monotonic()
        while self._host.online:
            if not self._live:
                await self._be_born(session)
            # A link that is thrown off again and again has not recovered.
            if self._trouble and (not self._wary or time.monotonic() - began > HOLDING):
                log.info("Sparkplug: publishing as %s.", self._node.topic("+"))
                self._trouble = None
            batch = self._backlog.oldest()
            _publish(session, self._node.historical_data(batch, time.time()))
            if (sent := len(self._unconfirmed)) or batch:
                await self._subscribe(session, self._node.topic("NCMD"))
                if not self._host.online:
                    break
                self._forget(sent)
                self._backlog.confirm()
            await session.until(lambda: not self._live, BATCH_PAUSE if batch else 1.0)
        self._report(f"the primary host {self._host_id} is not online")

    async def _be_born(self, session: Session) -> None:
        """A broker may refuse a large birth by hanging up. Sent one by one, they show which."""
        proven = SMALLEST_GUESS
        for birth in self._node.births(time.time()):
            _publish(session, [birth])
            if self._wary and birth.size > proven:
                try:
                    await self._subscribe(session, self._node.topic("NCMD"))
                except HungUp:
                    self._hang_ups[birth.topic] += 1
                    if self._hang_ups[birth.topic] >= HANG_UPS:
                        self._limit = max(proven, int(0.8 * birth.size))  # births vary in size
                    raise
                proven = birth.size
        if self._host.online:
            self._live = session

    async def _subscribe(self, session: Session, topic: str) -> None:
        await self._answer_to(session, session.subscribe(topic), 2 * self._login.settings.keepalive)
        if self._refusal:
            raise LinkLost(f"it refuses a subscription to {topic}; check its access rules")

    async def _leave(self, session: Session) -> None:
        self._live = None
        death = self._node.death(time.time())
        await self._answer_to(session, session.publish(*death, retain=False), FAREWELL)
        if session.version != "5":  # in MQTT 5, Sparkplug forbids a DISCONNECT that drops the will
            session.close()

    async def _answer_to(self, session: Session, packet_id: int, timeout: float) -> None:
        self._awaited = packet_id
        if not await session.until(lambda: self._awaited is None, timeout):
            raise LinkLost("it stopped answering")

    def _forget(self, frames: int) -> None:
        self._unconfirmed_values -= sum(len(f.readings) for _, f in self._unconfirmed[:frames])
        del self._unconfirmed[:frames]

    def _answered(self, packet_id: int, refusal: str | None) -> None:
        if packet_id == self._awaited:
            self._awaited, self._refusal = None, refusal

    def _heard(self, message: MQTTMessage) -> None:
        if message.topic == self._host.topic:
            self._host.hear(bytes(message.payload))
            if not self._host.online:
                self._live = None
        elif not message.retain and asks_for_rebirth(bytes(message.payload)):
            self._live = None

    def _report(self, reason: str) -> None:
        before = self._trouble or Trouble("", time.monotonic())
        if reason != before.reason:
            log.warning("Sparkplug: %s. Data waits in the backlog.", reason)
        self._trouble = Trouble(reason, before.since)


def _publish(session: Session, packets: Iterable[Packet]) -> None:
    for packet in packets:
        session.publish(*packet, retain=False, qos=0)
    session.flush()
