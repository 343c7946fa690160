"""Joins the service to the OPC UA server."""

from agent.outputs.frames import descriptions, frame_of, layout
from agent.outputs.interface import Agent
from agent.payloads import AlarmEvent, segment
from connectors.opcua_server.server import ValueServer
from connectors.opcua_server.settings import OpcuaServerSettings
from pipeline.types import Floats, Results


class OpcuaOutput:
    def __init__(self, settings: OpcuaServerSettings, agent: Agent) -> None:
        self._agent = agent
        folder, about = agent.state_dir / "opcua-server", descriptions(agent.assets)
        self._server = ValueServer(settings, layout(agent.assets), folder, about)

    def frame(self, asset: str, seq: int, results: Results, kpis: Floats) -> None:
        self._server.show(segment(asset), frame_of(self._agent, asset, results, kpis))

    def alarm(self, event: AlarmEvent) -> None:
        """Not served: each tag's status and fault are."""

    async def run(self) -> None:
        await self._server.run()
