"""The packets of MQTT 3.1.1 and 5 that follow CONNECT, at QoS 0 and 1. No I/O.

paho takes longer over a message and its acknowledgement than the pipeline takes to validate it.
"""

import struct
from enum import IntEnum
from typing import Any, NamedTuple

from paho.mqtt import MQTTException
from paho.mqtt.client import convert_connack_rc_to_reason_code
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

# What reading a packet raises if it is none.
MALFORMED = (LookupError, ValueError, struct.error, MQTTException)
_FIRST_FAILURE_CODE = 0x80
_NO_PROPERTIES = b"\0"
_RETAIN_AS_PUBLISHED = 8


class Kind(IntEnum):
    """The high half of a packet's first byte."""

    CONNACK = 2
    PUBLISH = 3
    PUBACK = 4
    SUBSCRIBE = 8
    SUBACK = 9
    UNSUBSCRIBE = 10
    UNSUBACK = 11
    PINGREQ = 12
    PINGRESP = 13
    DISCONNECT = 14


class Packet(NamedTuple):
    kind: int
    flags: int
    body: bytes

    def __bytes__(self) -> bytes:
        """
        >>> bytes(Packet(Kind.PUBLISH, 1, bytes(321)))[:3].hex(" ")
        '31 c1 02'
        """
        head, length = [self.kind << 4 | self.flags], len(self.body)
        while length > 127:
            head.append(length & 127 | 128)
            length >>= 7
        return bytes([*head, length]) + self.body


class Received(NamedTuple):
    """A message that the broker passes on."""

    topic: str
    payload: bytes
    retain: bool


PING, GOODBYE = Packet(Kind.PINGREQ, 0, b""), Packet(Kind.DISCONNECT, 0, b"")


def take_packet(buffer: bytearray) -> Packet | None:
    """Cut the first packet off the buffer, if it is all there."""
    try:
        length, start = _number(buffer, 1)
    except IndexError:
        return None
    if len(buffer) < start + length:
        return None
    packet = Packet(buffer[0] >> 4, buffer[0] & 15, bytes(buffer[start : start + length]))
    del buffer[: start + length]
    return packet


class Dialect:
    """MQTT 5 adds properties and reason codes to the packets of 3.1.1."""

    def __init__(self, five: bool) -> None:
        self._five, self._properties = five, _NO_PROPERTIES if five else b""

    def publish(self, packet_id: int, topic: str, payload: bytes, retain: bool, qos: int) -> Packet:
        head = _text(topic) + (packet_id.to_bytes(2) if qos else b"") + self._properties
        return Packet(Kind.PUBLISH, qos << 1 | retain, head + payload)

    def subscribe(self, packet_id: int, topic: str, as_published: bool) -> Packet:
        options = 1 | _RETAIN_AS_PUBLISHED * (as_published and self._five)  # 1 is the QoS
        body = packet_id.to_bytes(2) + self._properties + _text(topic) + bytes([options])
        return Packet(Kind.SUBSCRIBE, 2, body)

    def unsubscribe(self, packet_id: int, topic: str) -> Packet:
        return Packet(Kind.UNSUBSCRIBE, 2, packet_id.to_bytes(2) + self._properties + _text(topic))

    def welcome(self, packet: Packet) -> tuple[str | None, dict[str, Any]]:
        """Of a CONNACK: why the broker refuses us, if it does, and the limits that it states."""
        if refusal := _refusal(packet.kind, code := packet.body[1]):
            return refusal, {}
        if code:  # one of 3.1.1, which is also how such a broker answers MQTT 5
            return str(convert_connack_rc_to_reason_code(code)), {}  # type: ignore[arg-type]
        limits: Any = Properties(Kind.CONNACK)  # type: ignore[no-untyped-call]
        if self._five:
            limits.unpack(packet.body[2:])
        return None, limits.json()

    def answer(self, packet: Packet) -> tuple[int, str | None]:
        """Of a PUBACK or SUBACK: the packet id that it answers, and why that is refused."""
        body = packet.body
        packet_id = body[0] << 8 | body[1]
        if len(body) == 2:
            return packet_id, None
        return packet_id, _refusal(packet.kind, body[-1 if packet.kind == Kind.SUBACK else 2])

    def message(self, packet: Packet) -> tuple[Received, Packet | None]:
        """Of a PUBLISH: its message, and any acknowledgement that is due."""
        body, receipt = packet.body, None
        at = 2 + (body[0] << 8 | body[1])
        topic = body[2:at].decode()
        if packet.flags & 6:  # a QoS above 0
            receipt, at = Packet(Kind.PUBACK, 0, body[at : at + 2]), at + 2
        if self._five:
            at = sum(_number(body, at))
        return Received(topic, body[at:], bool(packet.flags & 1)), receipt

    def farewell(self, packet: Packet) -> str:
        """Of a DISCONNECT: the broker's complaint, if it has one."""
        return (_refusal(packet.kind, packet.body[0]) if packet.body else None) or ""


def _text(words: str) -> bytes:
    encoded = words.encode()
    return len(encoded).to_bytes(2) + encoded


def _number(data: bytes | bytearray, at: int) -> tuple[int, int]:
    """A Variable Byte Integer, and where it ends."""
    number = 0
    for place in range(4):
        number |= (data[at + place] & 127) << 7 * place
        if data[at + place] < 128:
            return number, at + place + 1
    raise ValueError("a length has over four bytes")


def _refusal(kind: int, code: int) -> str | None:
    return str(ReasonCode(kind, identifier=code)) if code >= _FIRST_FAILURE_CODE else None
