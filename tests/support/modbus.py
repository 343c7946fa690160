"""A pymodbus server on loopback, behind a relay, reached in any of the five ways."""

import struct
from contextlib import AsyncExitStack, asynccontextmanager

from pymodbus import FramerType
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from connectors.modbus.settings import ASCII, RTU, TCP, ModbusSettings
from tests.support import free_port
from tests.support.relay import Relay, serial_line_to


def words(form, *values):
    data = struct.pack(f">{form}", *values)
    return list(struct.unpack(f">{len(data) // 2}H", data))


def device(holding, number=1, inputs=None, coils=(False,), discretes=(False,), action=None):
    """Registers are given as {first address: words}. No others exist."""

    def registers(table):
        return [SimData(at, values=run, datatype=DataType.REGISTERS) for at, run in table.items()]

    bits = [[SimData(0, values=list(run), datatype=DataType.BITS)] for run in (coils, discretes)]
    tables = (*bits, registers(holding), registers(inputs or {0: [0]}))
    return SimDevice(number, tables, action=action)


def asked(relay, scheme=TCP):
    """The (device, function, start, count) of every request so far."""
    size, skip = (12, 6) if scheme == TCP else (8, 0)
    stream = b"".join(relay.requests)
    return [struct.unpack_from(">BBHH", stream, at + skip) for at in range(0, len(stream), size)]


@asynccontextmanager
async def serve(*devices, scheme=TCP, **keys):
    """Yields the settings that reach the devices, and the relay on the way."""
    port, framer = free_port(), FramerType.SOCKET if scheme == TCP else FramerType.RTU
    framer = FramerType.ASCII if scheme.startswith(ASCII) else framer
    server = ModbusTcpServer(list(devices), framer=framer, address=("127.0.0.1", port))
    await server.serve_forever(background=True)
    async with AsyncExitStack() as stack:
        stack.push_async_callback(server.shutdown)
        relay = await stack.enter_async_context(Relay(port))
        place = f"127.0.0.1:{relay.port}"
        if scheme in (RTU, ASCII):
            place = await stack.enter_async_context(serial_line_to(relay.port))
            keys = {"parity": "none", "baud": 115200, "data_bits": 8} | keys  # as a terminal has
        yield ModbusSettings(url=f"{scheme}://{place}", **keys), relay
