"""mbpoll and the Modbus source must see the same plant in the simulator."""

import asyncio
import re
import subprocess

import numpy as np

from connectors.modbus.settings import ModbusAddress, ModbusSettings
from connectors.protocols import open_source
from sim_plant.live import LivePlants
from sim_plant.plants import PLANTS
from sim_plant.simulation import Simulation
from tests.support import program


async def test_mbpoll_reads_what_the_simulator_shows_and_what_we_read():
    mbpoll, plant = program("mbpoll"), PLANTS["boiler_house"]
    async with LivePlants([Simulation(plant)], speed=0) as live:
        places = [live.holding(plant.name, tag) for tag in plant.tag_names]
        options = f"-1 -0 -B -o 10 -t 4:float -r {places[0]} -c {len(places)} -p {live.modbus_port}"
        process = await asyncio.create_subprocess_exec(
            mbpoll, *options.split(), "127.0.0.1", stdout=subprocess.PIPE
        )
        output, _ = await process.communicate()
        addresses = [ModbusAddress(holding=place, type="float32") for place in places]
        probes = await open_source(ModbusSettings(url=live.modbus_url), addresses, None, 1).probe()
        shown = live.latest[plant.name].readings[0]
    theirs = dict(re.findall(r"\[(\d+)\]:\s+(\S+)", output.decode()))
    np.testing.assert_allclose([float(theirs[str(place)]) for place in places], shown, rtol=1e-5)
    np.testing.assert_array_equal([probe.value for probe in probes], shown.astype(np.float32))
