"""Joins the service to the OPC UA server."""

from agent.outputs.frames import frame_of, layout
from agent.outputs.interface import Agent
from agent.payloads import AlarmEvent, segment
from connectors.opcua_server.server import ValueServer
from connectors.opcua_server.settings import OpcuaServerSettings
from pipeline.types import Floats, Results


class OpcuaOutput:
    def __init__(self, settings: OpcuaServerSettings, agent: Agent) -> None:
        self._agent = agent
        self._server = ValueServer(settings, layout(agent.assets), agent.state_dir / "opcua-server")

    def frame(self, asset: str, seq: int, results: Results, kpis: Floats) -> None:
        self._server.show(segment(asset), frame_of(self._agent, asset, results, kpis))

    def alarm(self, event: AlarmEvent) -> None:
        """Not served: each tag's status and fault are."""

    async def run(self) -> None:
        await self._server.run()
