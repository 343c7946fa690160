import asyncio
import socket

import numpy as np
import pytest
from asyncua import Client, ua
from pymodbus.client import AsyncModbusTcpClient

from pipeline.errors import UserError
from sim_plant.live import LivePlants
from sim_plant.servers.opcua import inject_remotely
from sim_plant.simulation import Simulation


async def test_both_servers_show_the_same_row_and_take_no_writes():
    async with LivePlants([Simulation("boiler_house")], speed=0) as live:
        said = await inject_remotely(live.host, live.opcua_port, "dropout boiler_house.spray")
        assert said == "dropout on boiler_house.spray from 1 s"
        with pytest.raises(UserError, match="not a tag"):
            await inject_remotely(live.host, live.opcua_port, "bias boiler_house.oil")
        await live.step()
        row = live.latest["boiler_house"].readings[0]

        async with Client(live.opcua_url) as client:
            folder = await client.nodes.objects.get_child("2:boiler_house")
            water, spray, *others = await folder.get_variables()
            assert len(others) == len(row) - 2 and await water.read_value() == row[0]
            assert not (await spray.read_data_value(False)).StatusCode.is_good()
            assert await water.read_type_definition() == ua.NodeId(ua.ObjectIds.AnalogItemType)
            unit = await (await water.get_child("0:EngineeringUnits")).read_value()
            span = await (await water.get_child("0:EURange")).read_value()
            assert (unit.DisplayName.Text, span.Low, span.High) == ("t/h", -5, 110)
            with pytest.raises(ua.UaStatusCodeError):
                await water.write_value(1.0)

        async with AsyncModbusTcpClient(live.host, port=live.modbus_port) as client:
            first = live.holding("boiler_house", "water")
            assert (await client.write_register(first, 1)).isError()
            reply = await client.read_holding_registers(first, count=2 * len(row))
            floats = np.array(reply.registers, ">u2").view(">f4")
            np.testing.assert_array_equal(floats, row.astype("f4"))


async def test_plants_keep_to_the_clock_and_never_run_ahead():
    clock = asyncio.get_running_loop().time
    async with LivePlants([Simulation("cooling_water")], speed=1000) as live:
        began = clock()
        async with asyncio.timeout(60):
            while live.latest["cooling_water"].time[0] < 500:
                await asyncio.sleep(0.01)
        assert clock() - began > 0.49


async def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(UserError, match=f"OPC UA on 127.0.0.1 port {port}"):
            async with LivePlants([Simulation("cooling_water")], opcua_port=port):
                pass
