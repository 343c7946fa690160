"""An OPC UA server that answers a read of 60,000 tags in milliseconds, as a real DCS does.

It is asyncua's, except that replies about our tags are packed by NumPy. Each read of a tag gives
its next row. Given a Modbus port, each tag reads its own number, and Modbus registers do too.

    python -m benchmarks.live.server PORT [MODBUS_PORT]
"""

import asyncio
import logging
import re
import struct
import sys
import time
from collections import Counter
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from asyncua import ua
from asyncua.server.server import Server
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.ua_binary import nodeid_to_binary, struct_to_binary
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from benchmarks.live import plant
from pipeline.types import Floats, Indices

REGISTERED_TAGS = 200
_READ = ua.ReadRequest().TypeId
_SAMPLE = np.dtype([("mask", "u1"), ("type", "u1"), ("value", "<f8"), ("time", "<i8")])
_VALUE_AND_SOURCE_TIME, _DOUBLE = 5, 11
_ROWS = 100_000
_SECONDS_SINCE_1601 = 11_644_473_600


@cache
def _numbers(request: bytes) -> Indices:
    return np.array([int(number) for number in re.findall(rb"Refinery\.PV(\d{6})", request)])


def _answer_reads(values: Callable[[Indices, int], Floats]) -> None:
    usual: Any = UaProcessor._process_message
    reads: Counter[bytes] = Counter()

    async def process(self: Any, kind: ua.NodeId, header: Any, sequence: Any, body: Any) -> Any:
        request = bytes(body) if kind == _READ else b""
        if b"Refinery.PV" not in request:
            return await usual(self, kind, header, sequence, body)
        self.session_last_activity = time.monotonic()
        self.session.touch()
        reads[request] += 1
        samples = np.empty(len(_numbers(request)), _SAMPLE)
        samples["mask"], samples["type"] = _VALUE_AND_SOURCE_TIME, _DOUBLE
        samples["value"] = values(_numbers(request), reads[request])
        samples["time"] = (time.time() + _SECONDS_SINCE_1601) * 1e7
        reply = (
            nodeid_to_binary(ua.ReadResponse().TypeId)
            + struct_to_binary(ua.ResponseHeader(RequestHandle=header.RequestHandle))
            + struct.pack("<i", len(samples))
            + samples.tobytes()
            + struct.pack("<i", 0)
        )
        self._transport.write(
            self._connection.message_to_binary(reply, request_id=sequence.RequestId)
        )
        return True

    setattr(UaProcessor, "_process_message", process)  # noqa: B010


async def _serve(port: int, modbus_port: int | None) -> None:
    if modbus_port:
        noise = np.random.default_rng(2)
        _answer_reads(lambda numbers, _: plant.SPACING * numbers + noise.normal(size=len(numbers)))
        values = [plant.SPACING * number for number in range(REGISTERED_TAGS)]
        device = SimDevice(0, [SimData(0, values=values, datatype=DataType.FLOAT32)])
        await ModbusTcpServer(device, address=("127.0.0.1", modbus_port)).serve_forever(
            background=True
        )
    else:
        rows = plant.readings(plant.HISTORY + _ROWS)[plant.HISTORY :]
        _answer_reads(
            lambda numbers, row: rows[(numbers // plant.WIDTH + row) % _ROWS, numbers % plant.WIDTH]
        )
    server = Server()
    await server.init()
    server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    async with server:
        await asyncio.Event().wait()


if __name__ == "__main__":
    logging.disable(logging.CRITICAL)
    asyncio.run(_serve(int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else None))
