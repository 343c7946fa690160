"""A TCP relay that stands between a source and a real server, and misbehaves on request."""

import asyncio
import os
import time
import tty
from contextlib import asynccontextmanager, suppress

from connectors.tasks import running, together
from tests.support import free_port


class Relay:
    def __init__(self, target):
        self.target = target  # a port on loopback
        self.port = free_port()
        self.requests = []  # what clients sent, as it came
        self.connections = 0
        self.swallow = lambda request: False
        self.delay = lambda reply: 0.0  # replies stay in order
        self.alter = lambda reply: reply
        self.hang_up_after_reply = False
        self._listener = None
        self._tasks = set()

    async def __aenter__(self):
        await self.start()
        return self

    async def __aexit__(self, *_):
        await self.stop()

    async def start(self):
        self._listener = await asyncio.start_server(self._serve, "127.0.0.1", self.port)

    async def stop(self):
        self._listener.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _serve(self, reader, writer):
        self.connections += 1
        self._tasks.add(asyncio.current_task())
        writers = [writer]
        try:
            with suppress(OSError, asyncio.CancelledError):
                answers, server = await asyncio.open_connection("127.0.0.1", self.target)
                writers.append(server)
                queue = asyncio.Queue()
                await together(
                    self._forward(reader, server),
                    self._collect(answers, queue),
                    self._release(queue, writer),
                )
        finally:
            for each in writers:
                each.close()

    async def _forward(self, reader, server):
        while request := await reader.read(1 << 16):
            self.requests.append(request)
            if not self.swallow(request):
                server.write(request)
        raise ConnectionError

    async def _collect(self, answers, queue):
        while reply := await answers.read(1 << 16):
            queue.put_nowait((time.monotonic() + self.delay(reply), reply))
        queue.put_nowait((0, b""))

    async def _release(self, queue, writer):
        while True:
            due, reply = await queue.get()
            await asyncio.sleep(due - time.monotonic())
            writer.write(self.alter(reply))
            if not reply or self.hang_up_after_reply:
                raise ConnectionError


@asynccontextmanager
async def pseudo_terminal(send):
    """Yields a serial port's name and a function that writes to it. Its output goes to `send`."""
    master, slave = os.openpty()
    tty.setraw(slave)
    loop = asyncio.get_running_loop()
    loop.add_reader(master, lambda: send(os.read(master, 4096)))
    try:
        yield os.ttyname(slave), lambda data: os.write(master, data)
    finally:
        loop.remove_reader(master)
        os.close(master)
        os.close(slave)


@asynccontextmanager
async def serial_line_to(port):
    """The name of a serial port whose far end is a TCP port on loopback."""
    reader, writer = await asyncio.open_connection("127.0.0.1", port)

    async def pump(write):
        while data := await reader.read(4096):
            write(data)

    try:
        async with pseudo_terminal(writer.write) as (name, write), running(pump(write)):
            yield name
    finally:
        writer.close()
