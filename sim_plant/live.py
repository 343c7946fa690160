"""Run plants against the clock, behind an OPC UA and a Modbus server."""

import asyncio
import socket
from collections.abc import Iterable
from contextlib import AsyncExitStack
from functools import partial
from typing import Self

from pipeline.errors import UserError
from sim_plant import describe
from sim_plant.script import obey
from sim_plant.servers import addresses
from sim_plant.servers.modbus import ModbusServer
from sim_plant.servers.opcua import OpcUaServer
from sim_plant.simulation import Run, Simulation

_SHORTEST_TICK = 0.01  # seconds; faster plants show only some of their rows
_MOST_ROWS_A_TICK = 10_000


class LivePlants:
    """Serves and runs inside `async with`. Port 0 takes a free port.

    `speed` is simulated seconds per second. At 0 the plants move only when `step` is called.
    """

    node_id = staticmethod(addresses.node_id)
    holding = staticmethod(addresses.holding)

    def __init__(
        self,
        simulations: Iterable[Simulation],
        *,
        host: str = "127.0.0.1",
        opcua_port: int = 0,
        modbus_port: int = 0,
        speed: float = 1.0,
    ) -> None:
        self.simulations = {each.plant.name: each for each in simulations}
        self.latest: dict[str, Run] = {}  # the row on show
        self.host, self.opcua_port, self.modbus_port = host, opcua_port, modbus_port
        self._speed = speed
        plants = [each.plant for each in self.simulations.values()]
        self._opcua = OpcUaServer(plants, partial(obey, simulations=self.simulations))
        self._modbus = ModbusServer()

    @property
    def opcua_url(self) -> str:
        return addresses.url("opc.tcp", self.host, self.opcua_port)

    @property
    def modbus_url(self) -> str:
        return addresses.url("modbus+tcp", self.host, self.modbus_port)

    def config(self, over_modbus: Iterable[str] = ()) -> str:
        """The `[sources]` and `[assets]` of a config that reads these plants, as TOML."""
        plants = [each.plant for each in self.simulations.values()]
        return describe.wired(plants, self.opcua_url, self.modbus_url, set(over_modbus))

    async def __aenter__(self) -> Self:
        await self._opcua.build()
        await self.step()
        async with AsyncExitStack() as stack:
            self.modbus_port = _free(self.host, self.modbus_port, "Modbus")
            await self._modbus.start(self.host, self.modbus_port)
            stack.push_async_callback(self._modbus.stop)
            self.opcua_port = _free(self.host, self.opcua_port, "OPC UA")
            await self._opcua.start(self.host, self.opcua_port)
            stack.push_async_callback(self._opcua.stop)
            if self._speed:
                stack.callback(asyncio.create_task(self._keep_time()).cancel)
            self._running = stack.pop_all()
        return self

    async def __aexit__(self, *error: object) -> None:
        await self._running.aclose()

    async def step(self) -> None:
        """Show every plant's next row."""
        for name, simulation in self.simulations.items():
            await self._show(name, simulation.run(1))

    async def _show(self, name: str, run: Run) -> None:
        plant = self.simulations[name].plant
        self.latest[name] = Run._make(column[-1:] for column in run)
        self._modbus.show(plant, run.readings[-1])
        await self._opcua.show(plant, run.readings[-1])

    async def _keep_time(self) -> None:
        clock = asyncio.get_running_loop().time
        began = clock()
        rows_then = {name: each.rows for name, each in self.simulations.items()}
        shortest = min(each.period for each in self.simulations.values())
        tick = max(shortest / self._speed, _SHORTEST_TICK)
        while True:
            await asyncio.sleep(tick - (clock() - began) % tick)
            seconds = (clock() - began) * self._speed
            for name, simulation in self.simulations.items():
                due = rows_then[name] + int(seconds / simulation.period + 0.01) - simulation.rows
                if due > 0:
                    await self._show(name, simulation.run(min(due, _MOST_ROWS_A_TICK)))


def _free(host: str, port: int, protocol: str) -> int:
    """Try the port first: the libraries hide why they can't listen."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        with socket.create_server((host, port), family=family) as probe:
            return int(probe.getsockname()[1])
    except OSError as error:
        reason = (error.strerror or str(error)).partition(" (while")[0]
        raise UserError(
            f"Can't serve {protocol} on {host} port {port}: {reason}. "
            "Stop whatever is using it, or choose another port or host."
        ) from error
