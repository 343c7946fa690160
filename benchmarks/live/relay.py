"""A TCP relay that can cut its connections, or swallow traffic while they stay open."""

import asyncio
import threading
from contextlib import suppress

from benchmarks.live.rig import free_port


class Relay:
    """Runs on a thread of its own, until the process ends."""

    def __init__(self, target: int) -> None:
        self.port = free_port()
        self.swallowing = self.cut = False
        self._target = target
        threading.Thread(target=asyncio.run, args=(self._listen(),), daemon=True).start()

    async def _listen(self) -> None:
        server = await asyncio.start_server(self._serve, "127.0.0.1", self.port)
        await server.serve_forever()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError):
            answers, server = await asyncio.open_connection("127.0.0.1", self._target)
            await asyncio.gather(self._pump(reader, server), self._pump(answers, writer))
        writer.close()

    async def _pump(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """TCP never delivers what follows a hole, so a stream that lost bytes stays silent."""
        broken = False
        with suppress(OSError):
            while (data := await reader.read(1 << 16)) and not self.cut:
                broken |= self.swallowing
                if not broken:
                    writer.write(data)
        writer.close()
