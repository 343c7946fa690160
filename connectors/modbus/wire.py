"""A socket or serial line that carries one request at a time, and is opened when needed."""

import asyncio
import os
import termios
import time
from collections.abc import Callable

import serial

from connectors.link import describe_os_error, host_and_port
from connectors.modbus.framing import AsciiFraming, Reply, RtuFraming, TcpFraming
from connectors.modbus.plan import Request
from connectors.modbus.settings import ASCII, DEFAULT_PORT, TCP, ModbusSettings
from pipeline.errors import UserError

GATEWAY_HOLD = 4  # timeouts for which a gateway may sit on a request that its device never answers
_BITS_PER_BYTE = 11  # with start, parity and stop


class Wire:
    """`overhear` is told of every reply, late ones too.

    A gateway serves one request at a time. So a request that follows one still unanswered to
    another device may be waiting in its queue, and is given longer.
    """

    def __init__(self, settings: ModbusSettings, overhear: Callable[[Reply], None]) -> None:
        self.held_up = 0.0  # seconds that requests have spent behind unanswered ones
        self._settings, self._overhear = settings, overhear
        self._serial, in_hex = settings.serial, settings.scheme.startswith(ASCII)
        self._byte_time = (1 + in_hex) * _BITS_PER_BYTE / settings.baud if self._serial else 0.0
        self._framing = (
            TcpFraming() if settings.scheme == TCP else AsciiFraming() if in_hex else RtuFraming()
        )
        self._unanswered: set[int] = set()  # devices asked since the last timely reply
        self._waited_in_vain = False
        self._line: _Line | None = None
        self._answer: asyncio.Future[Reply | OSError] | None = None

    @property
    def _name(self) -> str:
        if self._serial:
            return self._settings.serial_port
        return "{}:{}".format(*host_and_port(self._settings.url, DEFAULT_PORT))

    async def ask(self, request: Request, patient: bool) -> Reply | None:
        """None if the device is silent; `UserError` if the link itself is down."""
        try:
            try:
                return await self._exchange(request, patient)
            except ConnectionResetError:  # some devices hang up after every reply
                return await self._exchange(request, patient)
        except OSError as error:
            self.close()
            raise UserError(describe_os_error(self._name, error, self._settings.timeout)) from error

    def in_doubt(self, request: Request) -> bool:
        return self._framing.in_doubt(request)

    def unmistakable(self, request: Request, other: Request) -> Request:
        return self._framing.unmistakable(request, other)

    def close(self) -> None:
        if line := self._line:
            self._line = None
            line.abandon()

    async def _exchange(self, request: Request, patient: bool) -> Reply | None:
        # RTU frames are set apart by 3.5 characters of silence, and by 1.75 ms at least.
        if rest := max(self._settings.pause, 3.5 * self._byte_time, 0.00175 * self._serial):
            await asyncio.sleep(rest)
        if self._line is None:
            self._line = await self._open()
        self._answer = answer = asyncio.Future[Reply | OSError]()
        line = self._line
        line.write(self._framing.encode(request))
        on_the_line = (8 + 5 + request.reply_size) * self._byte_time
        ahead = len(self._unanswered - {request.device}) if patient and not self._serial else 0
        timeouts = 1 + (0 if self._waited_in_vain else GATEWAY_HOLD * ahead)
        self._unanswered.add(request.device)
        began = time.monotonic()
        await asyncio.wait([answer], timeout=timeouts * self._settings.timeout + on_the_line)
        if not answer.done():
            self._waited_in_vain |= bool(ahead)
            return None
        self._unanswered.clear()
        self._waited_in_vain = False
        if ahead:
            self.held_up += time.monotonic() - began
        if isinstance(outcome := answer.result(), OSError):
            # A device that takes one request a connection never saw the second.
            if line.requests == 2:
                self._framing.withdraw()
            raise outcome
        return outcome

    async def _open(self) -> "_Line":
        loop, line = asyncio.get_running_loop(), _Line(self._take, self._end)
        if self._serial:
            await loop.connect_read_pipe(lambda: line, _open_port(self._settings))
        else:
            async with asyncio.timeout(self._settings.timeout):
                host, port = host_and_port(self._settings.url, DEFAULT_PORT)
                await loop.create_connection(lambda: line, host, port)
        return line

    def _take(self, received: bytearray) -> None:
        try:
            for reply, current in self._framing.decode(received):
                self._overhear(reply)
                if current:
                    self._settle(reply)
        except ValueError as error:
            self._end(OSError(f"{error}; for RTU frames, use modbus+rtu+tcp://"))

    def _end(self, error: OSError) -> None:
        self.close()
        self._settle(error)

    def _settle(self, outcome: Reply | OSError) -> None:
        if self._answer and not self._answer.done():
            self._answer.set_result(outcome)


class _Line(asyncio.Protocol):
    """One opening of the socket or port. Once abandoned, it reports nothing more."""

    def __init__(self, take: Callable[[bytearray], None], end: Callable[[OSError], None]) -> None:
        self._take, self._end = take, end
        self._received = bytearray()
        self._transport: asyncio.BaseTransport | None = None
        self.requests = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = transport

    def data_received(self, data: bytes) -> None:
        self._received += data
        self._take(self._received)

    def connection_lost(self, error: Exception | None) -> None:
        if self._transport and self.requests:
            self._end(ConnectionResetError())
        self._transport = None

    def write(self, data: bytes) -> None:
        self.requests += 1
        if self._transport is None:
            self._end(ConnectionResetError())
        elif isinstance(self._transport, asyncio.WriteTransport):
            self._transport.write(data)
        else:
            os.write(self._transport.get_extra_info("pipe").fileno(), data)

    def abandon(self) -> None:
        if transport := self._transport:
            self._transport = None
            transport.close()


def _open_port(settings: ModbusSettings) -> serial.Serial:
    try:
        return serial.Serial(
            settings.serial_port,
            settings.baud,
            bytesize=settings.data_bits or (7 if settings.scheme == ASCII else 8),
            parity=settings.parity[0].upper(),
            stopbits=settings.stop_bits,
            exclusive=True,
            inter_byte_timeout=0,  # sets VMIN to 1, or an empty read would look like a hang-up
        )
    except (OSError, ValueError, termios.error) as error:
        raise UserError(
            f"cannot open {settings.serial_port} ({error}): check its name and line settings, "
            "that nothing else uses it, and that this user is in its group (often dialout)"
        ) from error
