"""The Modbus source against libmodbus, over TCP and over a serial line."""

import asyncio
import subprocess
from contextlib import AsyncExitStack
from math import nan
from pathlib import Path

import numpy as np
import pytest

from connectors.modbus.settings import ModbusAddress as At
from connectors.modbus.settings import ModbusSettings
from tests.support import absent, free_port, program
from tests.support.recorder import recording
from tests.support.relay import pseudo_terminal


@pytest.fixture(scope="module")
def server_program(tmp_path_factory):
    compiler, built = program("gcc"), tmp_path_factory.mktemp("libmodbus") / "server"
    if not Path("/usr/include/modbus/modbus.h").exists():
        absent("libmodbus-dev")
    source = Path(__file__).with_name("modbus_server.c")
    subprocess.run([compiler, source, "-o", built, "-lmodbus"], check=True)
    return built


async def null_modem(stack):
    """Two serial ports, wired to each other."""
    near, to_near = await stack.enter_async_context(pseudo_terminal(lambda data: to_far(data)))
    far, to_far = await stack.enter_async_context(pseudo_terminal(to_near))
    return near, far


@pytest.mark.parametrize("link", ["tcp", "rtu"])
async def test_all_tables_are_read_and_nothing_is_written(server_program, link):
    addresses = [At(holding=0, type="float32"), At(holding=2, type="int64")]
    addresses += [At(input=3, type="int16"), At(coil=8), At(coil=9), At(discrete=2)]
    addresses += [At(holding=number) for number in range(10, 301)]
    async with AsyncExitStack() as stack:
        port = free_port()
        ours, theirs = await null_modem(stack) if link == "rtu" else (f"127.0.0.1:{port}", port)
        server = await asyncio.create_subprocess_exec(
            server_program, link, str(theirs), stdout=subprocess.PIPE
        )
        try:
            assert await server.stdout.readline() == b"ready\n"
            url = f"modbus+{link}://{ours}"
            settings = ModbusSettings(url=url, device=7, baud=115200, parity="none", timeout=5)
            async with recording(settings, addresses) as sink:
                await sink.reads(np.float32(229.01), -5e9, -1234, 0, 1, 1, *range(10, 300), nan)
        finally:
            server.kill()
            functions, _ = await server.communicate()
    assert list(sink.problems) == [len(addresses) - 1]
    assert set(functions.split()) == {b"1", b"2", b"3", b"4"}
