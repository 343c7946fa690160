"""Requests to bytes, and bytes to replies matched with their requests. No I/O.

pymodbus's client is not used for this: it files a late RTU reply under the next request.
"""

import struct
from collections import defaultdict, deque
from collections.abc import Iterator
from typing import NamedTuple

from pymodbus.framer import FramerRTU

from connectors.modbus.plan import Request

_ERROR = 0x80
_READS = (1, 2, 3, 4)
MOST_UNANSWERED = 64


class Reply(NamedTuple):
    device: int
    function: int
    data: bytes
    exception: int = 0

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

    def encode(self, request: Request) -> bytes:
        self._transaction = self._transaction % 0xFFFF + 1
        self._latest = request
        return struct.pack(">HHHBBHH", self._transaction, 0, 6, *request)

    def withdraw(self) -> None:
        """The latest request never reached the device."""

    def knock_for(self, missed: Request) -> Request:
        return missed

    def decode(self, received: bytearray) -> Replies:
        while len(received) >= 6:
            transaction, protocol, length = struct.unpack_from(">HHH", received)
            if protocol != 0 or not 3 <= length <= 254:
                raise ValueError("what it sent is not Modbus TCP")
            if len(received) < 6 + length:
                return
            reply = _parse(bytes(received[6 : 6 + length]))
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
        body = struct.pack(">BBHH", *request)
        self._sent = body + FramerRTU.compute_CRC(body).to_bytes(2)
        return self._sent

    def withdraw(self) -> None:
        """The latest request never reached the device."""
        if waiting := self._unanswered[self._latest.device]:
            waiting.pop()

    def knock_for(self, missed: Request) -> Request:
        """A request whose reply cannot be taken for the one that is missing."""
        step = 8 if missed.of_bits else 1
        return missed._replace(amount=missed.amount + (-step if missed.amount > step else step))

    def decode(self, received: bytearray) -> Replies:
        while frame := self._next_frame(received):
            reply = _parse(frame[:-2])
            yield reply, self._settle(reply)

    def _next_frame(self, received: bytearray) -> bytes | None:
        """Hunts past line noise, and past an adapter's echo of the request."""
        for start in range(len(received) - 4):
            device, function, size = received[start : start + 3]
            if device not in self._unanswered or function & ~_ERROR not in _READS:
                continue
            end = start + 5 + (0 if function & _ERROR else size)
            frame = bytes(received[start:end])
            if end <= len(received) and frame != self._sent and _is_sound(frame):
                del received[:end]
                return frame
        del received[: -FramerRTU.MAX_SIZE]
        return None

    def _settle(self, reply: Reply) -> bool:
        waiting = self._unanswered[reply.device]
        oldest = next((i for i, request in enumerate(waiting) if reply.fits(request)), None)
        if oldest is None:
            return False
        for _ in range(oldest + 1):
            waiting.popleft()
        # An exception carries no value to misfile, so it need not wait for the doubt to clear.
        certain = not waiting or reply.exception != 0
        return certain and reply.device == self._latest.device and reply.fits(self._latest)


def _is_sound(frame: bytes) -> bool:
    return FramerRTU.check_CRC(frame[:-2], int.from_bytes(frame[-2:]))


def _parse(message: bytes) -> Reply:
    device, function, third = message[:3]
    if function & _ERROR:
        return Reply(device, function & ~_ERROR, b"", third or 0xFF)
    return Reply(device, function, message[3:])
