"""A read-only Modbus TCP server that answers to every device number."""

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from sim_plant.plant import Floats, Plant
from sim_plant.plants import PLANTS
from sim_plant.servers.addresses import REGISTERS_PER_PLANT, first_register

_NOT_A_NUMBER = [0x7FC0, 0]


class ModbusServer:
    def __init__(self) -> None:
        self._registers = _NOT_A_NUMBER * (len(PLANTS) * REGISTERS_PER_PLANT // 2)

    async def start(self, host: str, port: int) -> None:
        block = SimData(0, count=len(self._registers), datatype=DataType.REGISTERS, readonly=True)
        device = SimDevice(0, simdata=[block], action=self._refresh)
        self._server = ModbusTcpServer(device, address=(host, port))
        await self._server.serve_forever(background=True)

    async def stop(self) -> None:
        await self._server.shutdown()  # type: ignore[no-untyped-call]

    def show(self, plant: Plant, readings: Floats) -> None:
        words = readings.astype(">f4").view(">u2").tolist()
        first = first_register(plant.name)
        self._registers[first : first + len(words)] = words

    async def _refresh(
        self,
        function: int,
        start: int,
        address: int,
        count: int,
        registers: list[int],
        written: list[int] | list[bool] | None,
    ) -> ExcCodes | None:
        if written is not None:
            return ExcCodes.ILLEGAL_FUNCTION
        registers[: len(self._registers)] = self._registers
        return None
