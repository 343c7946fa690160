"""Bytes to and from a broker, in bursts, driven by the event loop."""

import asyncio
import socket
import ssl
import time
from collections.abc import Callable
from typing import cast

from paho.mqtt import client as paho

_BURST = 1 << 16  # bytes in one read or write
_NOT_YET = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


class Wire:
    """Takes over the stream that a paho client has opened: TCP, TLS or WebSockets."""

    def __init__(
        self, client: paho.Client, on_bytes: Callable[[], None], on_end: Callable[[], None]
    ) -> None:
        self.incoming, self.outgoing = bytearray(), bytearray()
        self.heard = self.spoke = time.monotonic()
        self._client = client  # which would close the stream, once it is collected
        self._stream = cast(socket.socket, client.socket())  # over WebSockets, a wrapper
        self._socket: socket.socket = getattr(self._stream, "_socket", self._stream)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._on_bytes, self._on_end = on_bytes, on_end
        self._loop, self._open = asyncio.get_running_loop(), True
        self._loop.add_reader(self._socket, self._read)

    def flush(self) -> None:
        """Write what the socket takes now, and the rest when it has room."""
        while self._open and self.outgoing:
            try:
                written = self._stream.send(self.outgoing[:_BURST])
            except _NOT_YET:
                written = 0
            except OSError:
                self._read()  # the broker may have said why it hung up
                self._end()
                return
            if not written:
                self._loop.add_writer(self._socket, self._writable)
                return
            del self.outgoing[:written]
            self.spoke = time.monotonic()

    def close(self) -> None:
        if self._open:
            self._open = False
            self._loop.remove_reader(self._socket)
            self._loop.remove_writer(self._socket)
            self._socket.close()

    def _writable(self) -> None:
        self._loop.remove_writer(self._socket)
        self.flush()

    def _read(self) -> None:
        before, alive = len(self.incoming), self._receive()
        # TLS may hold bytes of which the socket no longer tells.
        while alive and isinstance(self._socket, ssl.SSLSocket) and self._socket.pending():
            alive = self._receive()
        if len(self.incoming) > before:
            self.heard = time.monotonic()
            self._on_bytes()
        if not alive:
            self._end()

    def _receive(self) -> bool:
        """False at the stream's end."""
        try:
            data = self._stream.recv(_BURST)
        except OSError as error:
            return isinstance(error, _NOT_YET)
        self.incoming += data
        return bool(data)

    def _end(self) -> None:
        self.close()
        self._on_end()
