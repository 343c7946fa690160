"""Joins the service to a Sparkplug B edge node."""

from contextlib import closing
from importlib.metadata import version

from msgspec.structs import replace

from agent.outputs.exception import ExceptionFilter
from agent.outputs.frames import descriptions, frame_of, layout
from agent.outputs.interface import Agent
from agent.outputs.settings import ExceptionSettings
from agent.payloads import AlarmEvent, encode, segment
from connectors.mqtt.session import Login
from connectors.readings import Frame, Trouble
from connectors.sparkplug.backlog import Backlog
from connectors.sparkplug.link import DROPPED, EdgeLink
from connectors.sparkplug.node import EdgeNode
from connectors.sparkplug.settings import SparkplugSettings
from pipeline.types import Floats, Indices, Results

STANDING, LATEST = "Alarms/Standing", "Alarms/Latest"


class SparkplugOutput:
    def __init__(
        self,
        settings: SparkplugSettings,
        agent: Agent,
        by_exception: ExceptionSettings | None = None,
    ) -> None:
        self._settings = replace(settings, node=settings.node or segment(agent.name))
        self._agent = agent
        mqtt = agent.mqtt if agent.mqtt.version == "5" else replace(agent.mqtt, version="3.1.1")
        self._login = Login(mqtt, f"tagwarden-{agent.name}")
        self._login.client_id += "-sparkplug"  # a connection has one will, so it needs its own
        self._link: EdgeLink | None = None
        self._standing: set[tuple[str, str]] = set()
        self._filters = {
            name: ExceptionFilter(by_exception, len(asset.spec.tags))
            for name, asset in agent.assets.items()
            if by_exception
        }

    def frame(self, asset: str, seq: int, results: Results, kpis: Floats) -> None:
        if self._link is None:
            return
        changes = frame = frame_of(self._agent, asset, results, kpis)
        if self._filters:
            names, picked = list(frame.readings), self._filters[asset].select(results).tolist()
            if picked:  # KPIs go along whenever a tag does
                picked += range(results.value.shape[1], len(names))
            changes = Frame(frame.time, {names[i]: frame.readings[names[i]] for i in picked})
        self._link.send(segment(asset), frame, changes)

    @property
    def trouble(self) -> Trouble | None:
        return self._link.trouble if self._link else None

    def late_frame(
        self, asset: str, results: Results, kpis: Floats, row: int, columns: Indices
    ) -> None:
        frame = frame_of(self._agent, asset, results, kpis, row)
        if len(columns) < results.raw.shape[1]:
            readings = list(frame.readings.items())
            frame = Frame(frame.time, dict(readings[column] for column in columns.tolist()))
        if self._link:
            self._link.store(segment(asset), frame)

    def alarm(self, event: AlarmEvent) -> None:
        (self._standing.add if event.stands else self._standing.discard)((event.asset, event.id))
        if self._link:
            self._link.set_metrics({STANDING: len(self._standing), LATEST: encode(event).decode()})

    async def run(self) -> None:
        agent, settings = self._agent, self._settings
        self._standing = {(event.asset, event.id) for event in agent.alarms.standing()}
        with closing(Backlog(agent.state_dir / "sparkplug", settings.backlog_megabytes)) as backlog:
            metrics: dict[str, int | str] = {
                "Properties/Software": f"Tagwarden {version('tagwarden')}",
                STANDING: len(self._standing),
                LATEST: "",
                DROPPED: backlog.dropped,
            }
            node = EdgeNode(settings, layout(agent.assets), metrics, descriptions(agent.assets))
            self._link = EdgeLink(self._login, node, settings.primary_host, backlog)
            try:
                await self._link.run()
            finally:
                self._link = None
