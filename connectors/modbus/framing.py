"""Requests to bytes, and bytes to replies matched with their requests. No I/O.

pymodbus's client is not used for this: it files a late RTU reply under the next request.
"""

import re
import struct
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from pymodbus.framer import FramerRTU

from connectors.modbus.plan import Request

_ERROR = 0x80
_READS = (1, 2, 3, 4)
MOST_UNANSWERED = 64
_ASCII_FRAME = re.compile(rb":([0-9A-Fa-f]*)\r?\n")
_LONGEST_ASCII_FRAME = 513


class Reply(NamedTuple):
    device: int
    function: int
    data: bytes
    exception: int = 0
    answers: Request | None = None  # as far as can be told

    def fits(self, request: Request) -> bool:
        return self.function == request.function and (
            self.exception != 0 or len(self.data) == request.reply_size
        )


# Each reply, and whether it answers the latest request.
Replies = Iterator[tuple[Reply, bool]]


class TcpFraming:
    """A transaction id ties each reply to its request."""

    def __init__(self) -> None:
        self._transaction = 0
        self._latest = Request(0, 0, 0, 0)
        self._asked: dict[int, Request] = {}

    def encode(self, request: Request) -> bytes:
        self._transaction = self._transaction % 0xFFFF + 1
        self._latest = self._asked[self._transaction % MOST_UNANSWERED] = request
        return struct.pack(">HHH", self._transaction, 0, 6) + request.packed

    def withdraw(self) -> None:
        """The latest request never reached the device."""

    def in_doubt(self, request: Request) -> bool:
        return False

    def unmistakable(self, request: Request, other: Request) -> Request:
        return request

    def decode(self, received: bytearray) -> Replies:
        while len(received) >= 6:
            transaction, protocol, length = struct.unpack_from(">HHH", received)
            if protocol != 0 or not 3 <= length <= 254:
                raise ValueError("what it sent is not Modbus TCP")
            if len(received) < 6 + length:
                return
            asked = self._asked.get(transaction % MOST_UNANSWERED)
            reply = _parse(bytes(received[6 : 6 + length]))._replace(answers=asked)
            del received[: 6 + length]
            current = transaction == self._transaction and reply.fits(self._latest)
            # A device that is addressed by its IP address alone may answer under any id.
            if current and self._latest.device in (0, 255):
                reply = reply._replace(device=self._latest.device)
            yield reply, current and reply.device == self._latest.device


class RtuFraming:
    """Nothing ties a reply to its request but the device, function, length and order.

    So a reply is laid to the oldest unanswered request that it fits, and its data counts only if
    that is the latest. After a timeout, a request of another length clears the doubt.
    """

    def __init__(self) -> None:
        self._unanswered: dict[int, deque[Request]] = defaultdict(
            lambda: deque(maxlen=MOST_UNANSWERED)
        )
        self._latest = Request(0, 0, 0, 0)
        self._sent = b""

    def encode(self, request: Request) -> bytes:
        self._unanswered[request.device].append(request)
        self._latest = request
        self._sent = self._wrap(request.packed)
        return self._sent

    def withdraw(self) -> None:
        """The latest request never reached the device."""
        if waiting := self._unanswered[self._latest.device]:
            waiting.pop()

    def in_doubt(self, request: Request) -> bool:
        """Whether its reply would be laid to an earlier request."""
        return any(_alike(request, earlier) for earlier in self._unanswered[request.device])

    def unmistakable(self, request: Request, other: Request) -> Request:
        """The request, or one much like it, whose reply cannot be taken for that of `other`."""
        if not _alike(request, other):
            return request
        step = 8 if request.of_bits else 1
        return request._replace(amount=request.amount + (-step if request.amount > step else step))

    def decode(self, received: bytearray) -> Replies:
        while message := self._next_message(received):
            yield self._settle(_parse(message))

    def _wrap(self, message: bytes) -> bytes:
        return message + FramerRTU.compute_CRC(message).to_bytes(2)

    def _next_message(self, received: bytearray) -> bytes | None:
        """Hunts past line noise, and past an adapter's echo of the request."""
        for start in range(len(received) - 4):
            device, function, size = received[start : start + 3]
            if device not in self._unanswered or function & ~_ERROR not in _READS:
                continue
            end = start + 5 + (0 if function & _ERROR else size)
            frame = bytes(received[start:end])
            if end <= len(received) and frame != self._sent and _is_sound(frame):
                del received[:end]
                return frame[:-2]
        del received[: -FramerRTU.MAX_SIZE]
        return None

    def _settle(self, reply: Reply) -> tuple[Reply, bool]:
        waiting = self._unanswered[reply.device]
        oldest = next((i for i, request in enumerate(waiting) if reply.fits(request)), None)
        if oldest is None:
            return reply, False
        reply = reply._replace(answers=waiting[oldest])
        for _ in range(oldest + 1):
            waiting.popleft()
        # An exception carries no value to misfile, so it need not wait for the doubt to clear.
        certain = not waiting or reply.exception != 0
        return reply, certain and reply.device == self._latest.device and reply.fits(self._latest)


class AsciiFraming(RtuFraming):
    """The same messages in hex, between a colon and a line end, with a sum in place of a CRC."""

    def _wrap(self, message: bytes) -> bytes:
        return b":%s%02X\r\n" % (message.hex().upper().encode(), -sum(message) & 0xFF)

    def _next_message(self, received: bytearray) -> bytes | None:
        while found := _ASCII_FRAME.search(bytes(received)):
            del received[: found.end()]
            with suppress(ValueError):
                message = bytes.fromhex(found[1].decode())
                if len(message) > 3 and not sum(message) & 0xFF and found[0] != self._sent:
                    return message[:-1]
        del received[:-_LONGEST_ASCII_FRAME]
        return None


def _alike(one: Request, other: Request) -> bool:
    return (one.function, one.reply_size) == (other.function, other.reply_size)


def _is_sound(frame: bytes) -> bool:
    return FramerRTU.check_CRC(frame[:-2], int.from_bytes(frame[-2:]))


def _parse(message: bytes) -> Reply:
    device, function, third = message[:3]
    if function & _ERROR:
        return Reply(device, function & ~_ERROR, b"", third or 0xFF)
    return Reply(device, function, message[3:])
