"""CPU time per value of reading OPC UA, beside asyncua's batched read of the same server.

    python -m benchmarks.reading [TAGS ...]

The server is node-opcua, in its own process: run `npm install` in tests/interop first.
"""

import asyncio
import json
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import numpy as np
from asyncua.client.client import Client
from asyncua.crypto.security_policies import SecurityPolicyAes256Sha256RsaPss
from asyncua.crypto.uacrypto import CertProperties

from connectors.opcua.certificates import fingerprint, own_identity, read_certificates
from connectors.opcua.settings import OpcUaAddress, OpcUaSettings
from connectors.protocols import open_source
from connectors.tasks import running
from pipeline.types import Codes, Floats

SERVER = Path(__file__).resolve().parents[1] / "tests" / "interop" / "opcua_server.js"
BATCH = 5000
ROUNDS = 7


class Stopwatch:
    """Times each poll. As a sink, it asks for the next at once and checks every value."""

    def __init__(self, tags: int) -> None:
        self.laps: list[float] = []
        self.done = asyncio.Event()
        self._expected = np.arange(tags) + 0.5

    async def tick(self) -> None:
        self._start = time.process_time()

    def deliver(self, values: Floats, quality: Codes, times: Floats | None = None) -> None:
        self.laps.append(time.process_time() - self._start)
        if quality.any() or not np.array_equal(values, self._expected):
            raise SystemExit("the values read are wrong")
        if len(self.laps) >= ROUNDS:
            self.done.set()

    def lost(self, reason: str) -> None:
        raise SystemExit(reason)

    def problem(self, key: int | str, reason: str | None) -> None:
        if reason:
            raise SystemExit(reason)

    def cost(self) -> float:
        """Microseconds of CPU a value."""
        return 1e6 * median(self.laps) / len(self._expected)


@contextmanager
def server(tags: int, folder: Path) -> Iterator[tuple[str, Path]]:
    """Yields its URL and its certificate."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    options = {"port": port, "folder": str(folder), "tags": tags, "limit": BATCH, "open": True}
    command = ["node", str(SERVER), json.dumps(options)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        ready = next(line for line in process.stdout or () if line.startswith(b'{"'))
        yield f"opc.tcp://127.0.0.1:{port}", Path(json.loads(ready)["certificate"])


async def ours(url: str, tags: int, folder: Path, certificate: Path | None) -> Stopwatch:
    settings = OpcUaSettings(
        url=url,
        timeout=60,
        security="sign_and_encrypt" if certificate else "none",
        fingerprint=fingerprint(read_certificates(certificate)[0]) if certificate else None,
    )
    addresses = [OpcUaAddress(node=f"nsu=urn:plant;s=T{number}") for number in range(tags)]
    watch = Stopwatch(tags)
    async with running(open_source(settings, addresses, folder, 2.0).run(watch)):
        await watch.done.wait()
    return watch


async def asyncuas(url: str, tags: int, folder: Path, certificate: Path | None) -> Stopwatch:
    client, watch = Client(url, timeout=60, watchdog_intervall=600), Stopwatch(tags)
    if certificate:
        own = own_identity(folder / "pki" / "own")
        client.application_uri = own.uri
        key = own.path.with_suffix(".key").read_bytes()
        await client.set_security(
            SecurityPolicyAes256Sha256RsaPss, own.path, CertProperties(key, "pem")
        )
    async with client:
        index = await client.get_namespace_index("urn:plant")
        nodes = [client.get_node(f"ns={index};s=T{number}") for number in range(tags)]
        while not watch.done.is_set():
            await watch.tick()
            values = []
            for start in range(0, tags, BATCH):
                values += await client.read_values(nodes[start : start + BATCH])
            watch.deliver(np.array(values), np.zeros(tags, np.uint8))
    return watch


def main() -> None:
    print("| Tags | Security | Tagwarden, µs | asyncua, µs | Ratio | Tagwarden, ms of CPU a poll |")
    print("|---|---|---|---|---|---|")
    for tags in map(int, sys.argv[1:] or ["2000", "60000"]):
        with tempfile.TemporaryDirectory() as name, server(tags, Path(name)) as (url, certificate):
            for security, trusted in (("none", None), ("encrypted", certificate)):
                cost = asyncio.run(ours(url, tags, Path(name), trusted)).cost()
                beside = asyncio.run(asyncuas(url, tags, Path(name), trusted)).cost()
                figures = (
                    f"{cost:.2f} | {beside:.1f} | {beside / cost:.0f} | {cost * tags / 1000:.0f}"
                )
                print(f"| {tags:,} | {security} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
