"""An OPC UA server that answers a read of 60,000 tags in milliseconds, as a real DCS does.

It is asyncua's, except that replies about our tags are packed by NumPy. Each read of a tag gives
its next row. Given a Modbus port, each tag reads its own number, and Modbus registers do too;
the tags then have a history, and any request that is not a read is logged.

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
from datetime import UTC, datetime
from functools import cache
from typing import Any, cast

import numpy as np
from asyncua import ua
from asyncua.server.server import Server
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.object_ids import ObjectIdNames
from asyncua.ua.ua_binary import nodeid_to_binary, struct_to_binary
from pymodbus.pdu import ModbusPDU
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from benchmarks.live import plant
from pipeline.types import Floats, Indices

REGISTERED_TAGS = 200
_READ = ua.ReadRequest().TypeId
_SAMPLE = np.dtype([("mask", "u1"), ("type", "u1"), ("value", "<f8"), ("time", "<i8")])
_VALUE_AND_SOURCE_TIME, _DOUBLE = 5, 11
_HARMLESS = {"GetEndpoints", "Read", "HistoryRead", "CloseSecureChannel"}
_HARMLESS |= {"CreateSession", "ActivateSession", "CloseSession"}
_LOGGING_PERIOD = 0.1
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
            name = ObjectIdNames[cast(int, kind.Identifier)].partition("Request")[0]
            if name not in _HARMLESS:
                print(plant.NOT_A_READ, name, flush=True)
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


async def _history(
    node: Any, start: datetime, end: datetime, most: int
) -> tuple[list[ua.DataValue], None]:
    """From the last value before `start`, as a server that gives bounds has it."""
    number = np.array([float(node.Identifier[-6:])])
    first = int(start.timestamp() // _LOGGING_PERIOD)
    last = min(int(end.timestamp() // _LOGGING_PERIOD), first + most - 1)
    moments = [count * _LOGGING_PERIOD for count in range(first, last + 1)]
    return [
        ua.DataValue(
            ua.Variant(plant.stamped(number, moment).item()),
            SourceTimestamp=cast(ua.DateTime, datetime.fromtimestamp(moment, UTC)),
        )
        for moment in moments
    ], None


def _note_writes(sending: bool, message: ModbusPDU) -> ModbusPDU:
    if not sending and message.function_code > 4:
        print(plant.NOT_A_READ, message, flush=True)
    return message


async def _serve(port: int, modbus_port: int | None) -> None:
    if modbus_port:
        _answer_reads(lambda numbers, _: plant.stamped(numbers.astype(float), time.time()))
        values = [plant.SPACING * number for number in range(REGISTERED_TAGS)]
        device = SimDevice(0, [SimData(0, values=values, datatype=DataType.FLOAT32)])
        modbus = ModbusTcpServer(device, address=("127.0.0.1", modbus_port), trace_pdu=_note_writes)
        await modbus.serve_forever(background=True)
    else:
        rows = plant.readings(plant.HISTORY + _ROWS)[plant.HISTORY :]
        _answer_reads(
            lambda numbers, row: rows[(numbers // plant.WIDTH + row) % _ROWS, numbers % plant.WIDTH]
        )
    server = Server()
    await server.init()
    setattr(server.iserver.history_manager.storage, "read_node_history", _history)  # noqa: B010
    server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    async with server:
        await asyncio.Event().wait()


if __name__ == "__main__":
    logging.disable(logging.CRITICAL)
    asyncio.run(_serve(int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else None))
