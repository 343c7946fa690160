"""One connection to a broker, with no thread. paho opens it, and we speak on it from then on."""

import asyncio
import itertools
import socket
import ssl
import time
from collections.abc import Callable
from contextlib import suppress

from paho.mqtt import client as paho
from paho.mqtt.enums import MQTTProtocolVersion

from connectors.mqtt import packets
from connectors.mqtt.limits import LARGEST_PACKET
from connectors.mqtt.login import CONNECT_TIMEOUT, Login, ProxyFailed
from connectors.mqtt.packets import Kind, Packet, Received
from connectors.mqtt.settings import MqttSettings
from connectors.mqtt.wire import Wire
from pipeline.errors import UserError

__all__ = ["LARGEST_PACKET", "HungUp", "LinkLost", "Login", "Session", "probe_broker"]

TOO_FAST = ("Quota exceeded", "Message rate too high")
TOO_LARGE = ("Packet too large", "Implementation specific error")  # Mosquitto says either
MOST_IN_FLIGHT = 100
TAKEN_OVER = "Session taken over"
_PACKET_IDS = 65535
_AT_ONCE = "it hung up at once; check mqtt.tls, and whether it wants a client certificate"
_CURES = {
    "Not authorized": "check mqtt.username, mqtt.password and the broker's access rules",
    "Bad user name or password": "check mqtt.username and mqtt.password",
    "Client identifier not valid": "set another mqtt.client_id",
    "Retain not supported": "the agent needs retained messages, so turn them on in the broker",
    "QoS not supported": "the agent needs QoS 1, so allow it in the broker",
}


class LinkLost(Exception):
    """The connection failed or ended. The message says why."""


class HungUp(LinkLost):
    """The broker ended it, as one does when it is spoken to in the wrong version."""

    told = ""  # the reason that it gave, in MQTT 5


class Session:
    """Never reconnects, and never sends a message again."""

    def __init__(self, client: paho.Client) -> None:
        self.version = "5" if client.protocol == paho.MQTTv5 else "3.1.1"
        self.window = MOST_IN_FLIGHT
        self.largest_packet = LARGEST_PACKET
        self.lacks: list[str] = []  # what the agent needs, and the broker says that it has not
        self.on_answer: Callable[[int, str | None], None] = lambda packet_id, refusal: None
        self.on_message: Callable[[Received], None] = lambda message: None
        self.after_reading: Callable[[], object] = lambda: None  # may queue messages
        self.news = asyncio.Event()  # set when anything came, or the connection ended
        self._dialect = packets.Dialect(self.version == "5")
        self._wire = Wire(client, self._read, self._hung_up)
        self._accepted = False
        self._end: LinkLost | None = None
        self._sent = itertools.count()
        self._unanswered: set[int] = set()  # packet ids
        self._keepalive: float = client.keepalive
        self._pinged = 0.0
        self._upkeep: asyncio.TimerHandle | None = None

    @classmethod
    async def open(
        cls, login: Login, will: tuple[str, bytes] | None = None, retain_will: bool = True
    ) -> "Session":
        """Connect in the best version that the broker speaks, or raise `LinkLost`."""
        wanted = login.settings.version
        if wanted != "3.1.1":
            try:
                session = await cls._open(login, paho.MQTTv5, will, retain_will)
            except HungUp:
                if wanted == "5":
                    raise
            else:
                login.spoke_5 = True
                return session
        session = await cls._open(login, paho.MQTTv311, will, retain_will)
        if login.spoke_5:  # more likely a passing fault than an older broker, so ask once more
            login.spoke_5 = False
            session.close()
            return await cls.open(login, will, retain_will)
        return session

    @classmethod
    async def _open(
        cls,
        login: Login,
        version: MQTTProtocolVersion,
        will: tuple[str, bytes] | None,
        retain_will: bool,
    ) -> "Session":
        client, settings = login.client(version), login.settings
        if will:
            client.will_set(*will, qos=1, retain=retain_will)
        client.on_socket_register_write = lambda *_: None  # so paho only queues its CONNECT
        try:
            await asyncio.to_thread(
                client.connect, settings.host, settings.tcp_port, settings.keepalive
            )
        except (OSError, UnicodeError) as error:
            raise LinkLost(_explain(error)) from error
        client.loop_write()
        if client.socket() is None:
            raise HungUp(_AT_ONCE)
        session = cls(client)
        try:
            if not await session.until(lambda: session._accepted, CONNECT_TIMEOUT):
                raise HungUp("it did not answer; check that an MQTT broker listens on this port")
        except (LinkLost, asyncio.CancelledError):
            session.abort()
            raise
        return session

    def summary(self, settings: MqttSettings) -> str:
        ways = [
            f"{settings.address}, MQTT {self.version}",
            "TLS" if settings.encrypted else "no TLS",
            settings.websocket and "WebSockets",
            settings.proxy and f"through {settings.proxy}",
        ]
        return ", ".join(filter(None, ways))

    async def until(self, condition: Callable[[], object], timeout: float) -> bool:
        """Send what is queued and wait. False if time ran out; raises if the link ends."""
        self.flush()
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while not (self._end or condition()):
                    self.news.clear()
                    await self.news.wait()
        if self._end:
            raise self._end
        return bool(condition())

    def publish(self, topic: str, payload: bytes, retain: bool, qos: int = 1) -> int:
        """Queue a message. Its packet id comes to `on_answer`; at QoS 0 it has none."""
        packet_id = self._new_id() if qos else 0
        self._queue(self._dialect.publish(packet_id, topic, payload, retain, qos))
        return packet_id

    def subscribe(self, topic: str, as_published: bool = False) -> int:
        """Its packet id comes to `on_answer`. In MQTT 5, `as_published` keeps the retain flag."""
        self._queue(self._dialect.subscribe(packet_id := self._new_id(), topic, as_published))
        return packet_id

    def unsubscribe(self, topic: str) -> None:
        self._queue(self._dialect.unsubscribe(self._new_id(), topic))

    def flush(self) -> None:
        self._wire.flush()

    def close(self) -> None:
        """Say goodbye, so that the broker keeps the will to itself."""
        self._queue(packets.GOODBYE)
        self.flush()
        self.abort()

    def abort(self) -> None:
        self._wire.close()
        if self._upkeep:
            self._upkeep.cancel()

    def _queue(self, packet: Packet) -> None:
        self._wire.outgoing += bytes(packet)

    def _new_id(self) -> int:
        """One that no answer is awaited for, however late that is."""
        for count in itertools.islice(self._sent, _PACKET_IDS):
            if (packet_id := count % _PACKET_IDS + 1) not in self._unanswered:
                self._unanswered.add(packet_id)
                return packet_id
        self._fail(LinkLost("it does not acknowledge messages"))
        return 0

    def _read(self) -> None:
        try:
            while not self._end and (packet := packets.take_packet(self._wire.incoming)):
                self._take(packet)
        except packets.MALFORMED as error:
            self._fail(HungUp(f"its answer is not MQTT ({error})"))
        if not self._end:
            self.after_reading()
        self.flush()
        self.news.set()

    def _take(self, packet: Packet) -> None:
        if not self._accepted:
            self._be_welcomed(packet)
        elif packet.kind == Kind.PUBACK or packet.kind == Kind.SUBACK:
            packet_id, refusal = self._dialect.answer(packet)
            self._unanswered.discard(packet_id)
            self.on_answer(packet_id, refusal)
        elif packet.kind == Kind.PUBLISH:
            message, receipt = self._dialect.message(packet)
            self.on_message(message)
            if receipt:
                self._queue(receipt)
        elif packet.kind == Kind.UNSUBACK:
            self._unanswered.discard(int.from_bytes(packet.body[:2]))
        elif packet.kind == Kind.DISCONNECT:
            self._hung_up(self._dialect.farewell(packet))
        elif packet.kind != Kind.PINGRESP:
            raise ValueError(f"a packet of type {packet.kind}")

    def _be_welcomed(self, packet: Packet) -> None:
        if packet.kind != Kind.CONNACK:
            raise ValueError("it does not begin with CONNACK")
        refusal, limits = self._dialect.welcome(packet)
        if refusal:
            cure = _CURES.get(refusal, "see the broker's log")
            kind = HungUp if refusal == "Unsupported protocol version" else LinkLost
            self._fail(kind(f"it refused the connection ({refusal}); {cure}"))
            return
        self._accepted = True
        self.window = min(limits.get("ReceiveMaximum", self.window), self.window)
        self.largest_packet = limits.get("MaximumPacketSize", LARGEST_PACKET)
        needs = {"MaximumQoS": "QoS 1", "RetainAvailable": "retained messages"}
        self.lacks = [need for name, need in needs.items() if not limits.get(name, 1)]
        self._keepalive = limits.get("ServerKeepAlive") or self._keepalive
        self._keep_alive()

    def _keep_alive(self) -> None:
        """Ping when either side has been silent, and give up if nothing at all comes after it."""
        wire, now, step = self._wire, time.monotonic(), self._keepalive / 4
        self._upkeep = asyncio.get_running_loop().call_later(step, self._keep_alive)
        if self._pinged > wire.heard:
            if now - self._pinged >= self._keepalive:
                self._fail(LinkLost("it stopped answering"))
        elif now - min(wire.heard, wire.spoke) >= self._keepalive - step:
            self._pinged = now
            self._queue(packets.PING)
            self.flush()

    def _hung_up(self, told: str = "") -> None:
        why = f" ({told})" if told and told != "Unspecified error" else ""
        end = HungUp(f"it closed the connection{why}" if self._accepted else _AT_ONCE)
        end.told = told
        self._fail(end)

    def _fail(self, end: LinkLost) -> None:
        self._end = self._end or end
        self.abort()
        self.news.set()


def _explain(error: Exception) -> str:
    if isinstance(error, ProxyFailed):
        return str(error)
    if isinstance(error, paho.WebsocketConnectionError):
        return "it did not agree to WebSockets; check mqtt.websocket, mqtt.port and mqtt.tls"
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"its certificate is not trusted ({error.verify_message}); mqtt.ca_file must hold its "
            "authority, and mqtt.host must be a name in it"
        )
    if isinstance(error, ssl.SSLError | ConnectionResetError):
        return f"the TLS handshake failed ({error}); check that this port speaks TLS"
    if isinstance(error, socket.gaierror | UnicodeError):
        return "its name is unknown; check mqtt.host"
    cause = str(getattr(error, "strerror", None) or error).lower()
    return f"{cause}; check mqtt.host and mqtt.port, and that the broker is running"


async def probe_broker(settings: MqttSettings, client_id: str = "tagwarden") -> str:
    """Connect and leave. Says what was found, or raises `UserError`."""
    login = Login(settings, client_id)
    login.client_id += "-check"  # the running agent must not be thrown off
    try:
        session = await Session.open(login)
    except LinkLost as error:
        raise UserError(f"The broker at {settings.address} can't be used: {error}.") from error
    session.close()
    return session.summary(settings)
