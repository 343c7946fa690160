"""One connection to a broker: a paho client driven by the event loop, with no thread."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

from paho.mqtt import MQTTException
from paho.mqtt import client as paho
from paho.mqtt.enums import MQTTProtocolVersion
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from connectors.mqtt.limits import LARGEST_PACKET
from connectors.mqtt.login import CONNECT_TIMEOUT, Login, ProxyFailed
from connectors.mqtt.settings import MqttSettings
from pipeline.errors import UserError

__all__ = ["LARGEST_PACKET", "HungUp", "LinkLost", "Login", "Session", "probe_broker"]

TOO_FAST = ("Quota exceeded", "Message rate too high")
TOO_LARGE = ("Packet too large", "Implementation specific error")  # Mosquitto says either
MOST_IN_FLIGHT = 100
TAKEN_OVER = "Session taken over"
_FIRST_FAILURE_CODE = 0x80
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
    """Never reconnects, so paho never sends a message again behind our back."""

    def __init__(self, client: paho.Client) -> None:
        self.version = "5" if client.protocol == paho.MQTTv5 else "3.1.1"
        self.window = MOST_IN_FLIGHT
        self.largest_packet = LARGEST_PACKET
        self.lacks: list[str] = []  # what the agent needs, and the broker says that it has not
        self.on_answer: Callable[[int, str | None], None] = lambda packet_id, refusal: None
        self.on_message: Callable[[paho.MQTTMessage], None] = lambda message: None
        self.after_reading: Callable[[], object] = lambda: None  # may queue messages
        self.news = asyncio.Event()  # set when anything came, or the connection ended
        self._client = client
        self._loop = asyncio.get_running_loop()
        self._accepted = False
        self._end: LinkLost | None = None
        self._descriptor: int | None = None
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
        client.max_inflight_messages = 0  # the window is ours to keep
        client.on_socket_register_write = lambda *_: None  # so paho queues, and `flush` writes
        try:
            await asyncio.to_thread(
                client.connect, settings.host, settings.tcp_port, settings.keepalive
            )
        except (OSError, UnicodeError) as error:
            raise LinkLost(_explain(error)) from error
        session = cls(client)
        try:
            await session._handshake()
        except (LinkLost, asyncio.CancelledError):
            session.abort()
            raise
        return session

    async def _handshake(self) -> None:
        self._client.on_connect = self._connected
        self._client.on_disconnect = self._disconnected
        self._client.on_publish = self._answered
        self._client.on_subscribe = lambda c, d, id, codes, _: self._answered(c, d, id, codes[0])
        self._client.on_message = lambda _, __, message: self.on_message(message)
        stream = self._client.socket()  # over WebSockets, a wrapper
        self._socket = cast(socket.socket, getattr(stream, "_socket", stream))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._descriptor = self._socket.fileno()
        self._client.on_socket_close = lambda *_: self._unwatch()
        self._loop.add_reader(self._descriptor, self._read)
        self._keep_alive()
        if not await self.until(lambda: self._accepted, CONNECT_TIMEOUT):
            raise HungUp("it did not answer; check that an MQTT broker listens on this port")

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
        """Queue a message. Its packet id comes to `on_answer`; at QoS 0, once it is written."""
        return self._client.publish(topic, payload, qos, retain).mid

    def subscribe(self, topic: str, as_published: bool = False) -> int:
        """Its packet id comes to `on_answer`. In MQTT 5, `as_published` keeps the retain flag."""
        if as_published and self.version == "5":
            options = SubscribeOptions(qos=1, retainAsPublished=True)
            return self._client.subscribe(topic, options=options)[1] or 0
        return self._client.subscribe(topic, qos=1)[1] or 0

    def unsubscribe(self, topic: str) -> None:
        self._client.unsubscribe(topic)

    def flush(self) -> None:
        if self._descriptor is None or not self._client.want_write():
            return
        self._cork(True)
        self._client.loop_write()
        if self._descriptor is None:
            return
        self._cork(False)
        if self._client.want_write():
            self._loop.add_writer(self._descriptor, self._writable)

    def close(self) -> None:
        """Say goodbye, so that the broker keeps the will to itself."""
        self._client.disconnect()
        self.flush()
        self.abort()

    def abort(self) -> None:
        self._unwatch()
        self._socket.close()

    def _cork(self, on: bool) -> None:
        """Send a burst as a few full segments, and not as one for each message."""
        if hasattr(socket, "TCP_CORK"):
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, on)

    def _writable(self) -> None:
        self._loop.remove_writer(self._socket)
        self.flush()

    def _read(self) -> None:
        try:
            self._client.loop_read()
            while isinstance(self._socket, ssl.SSLSocket) and self._socket.pending():
                self._client.loop_read()
        except (MQTTException, ValueError, KeyError) as error:
            self._end = self._end or HungUp(f"its answer is not MQTT ({error})")
            self._unwatch()
        if not self._end:
            self.after_reading()
        self.flush()
        self.news.set()

    def _keep_alive(self) -> None:
        self._upkeep = self._loop.call_later(1, self._keep_alive)
        self._client.loop_misc()
        self.flush()

    def _unwatch(self) -> None:
        if self._descriptor is not None:
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)
            self._descriptor = None
        if self._upkeep:
            self._upkeep.cancel()

    def _connected(
        self, _: paho.Client, __: Any, ___: Any, reason: ReasonCode, limits: Properties | None
    ) -> None:
        if reason.is_failure:
            cure = _CURES.get(str(reason), "see the broker's log")
            kind = HungUp if reason == "Unsupported protocol version" else LinkLost
            self._end = kind(f"it refused the connection ({reason}); {cure}")
            return
        self._accepted = True
        self.window = min(getattr(limits, "ReceiveMaximum", self.window), self.window)
        self.largest_packet = getattr(limits, "MaximumPacketSize", LARGEST_PACKET)
        needs = {"MaximumQoS": "QoS 1", "RetainAvailable": "retained messages"}
        self.lacks = [need for name, need in needs.items() if not getattr(limits, name, 1)]

    def _disconnected(
        self, _: paho.Client, __: Any, ___: Any, reason: ReasonCode, *____: Any
    ) -> None:
        if reason == "Keep alive timeout":
            end = LinkLost("it stopped answering")
        elif self._accepted:
            told = f" ({reason})" if reason.is_failure and reason != "Unspecified error" else ""
            end = HungUp(f"it closed the connection{told}")
            end.told = str(reason)
        else:
            end = HungUp(
                "it hung up at once; check mqtt.tls, and whether it wants a client certificate"
            )
        self._end = self._end or end
        self.news.set()

    def _answered(
        self, _: paho.Client, __: Any, packet_id: int, reason: ReasonCode, *___: Any
    ) -> None:
        self.on_answer(packet_id, str(reason) if reason.value >= _FIRST_FAILURE_CODE else None)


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
