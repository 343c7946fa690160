"""How the page, Sparkplug and the OPC UA server plug into the service."""

import asyncio
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Protocol, runtime_checkable

from agent.alarms.book import AlarmBook
from agent.alarms.logbook import Logbook
from agent.kpis.calculator import Kpis
from agent.outputs.health import Health
from agent.payloads import AlarmEvent, Command
from agent.worklist.entries import Worklist
from agent.worklist.recent import Recent
from connectors.mqtt.settings import MqttSettings
from connectors.readings import Trouble
from pipeline.spec import AssetSpec
from pipeline.types import Floats, Indices, Results


class Output(Protocol):
    """Sees all that is published, once it is stored. No method blocks the event loop.

    One from the config is built anew when a reload changes its settings or the assets.
    """

    def frame(self, asset: str, seq: int, results: Results, kpis: Floats) -> None:
        """One row. `seq` is that of the asset's latest data message; `kpis` is rows by KPIs."""

    def alarm(self, event: AlarmEvent) -> None: ...

    async def run(self) -> None:
        """Own its sockets until cancelled. A `UserError`, as for a port in use, stops the start."""


@runtime_checkable
class Forwarder(Protocol):
    """An output with a link and a backlog of its own."""

    @property
    def trouble(self) -> Trouble | None:
        """Why it does not deliver."""

    def late_frame(
        self, asset: str, results: Results, kpis: Floats, row: int, columns: Indices
    ) -> None:
        """Some tags of a row from a source's history, which must not be taken for live."""


class PipelineView(Protocol):
    @property
    def tags(self) -> Sequence[str]: ...

    @property
    def mode(self) -> int: ...

    @property
    def shut_down(self) -> bool: ...

    def vouchers(self, tag: str, /) -> list[str]: ...


class AssetView(Protocol):
    @property
    def spec(self) -> AssetSpec: ...

    @property
    def pipeline(self) -> PipelineView: ...

    @property
    def recent(self) -> Recent: ...

    @property
    def kpis(self) -> Kpis: ...

    @property
    def kpi_units(self) -> Mapping[str, str]: ...


class Agent(Protocol):
    """What an output may ask of the service, from the event loop."""

    @property
    def name(self) -> str: ...

    @property
    def state_dir(self) -> Path: ...

    @property
    def period(self) -> float: ...

    @property
    def mqtt(self) -> MqttSettings: ...

    @property
    def assets(self) -> Mapping[str, AssetView]: ...

    @property
    def alarms(self) -> AlarmBook:
        """To read only: changes go through `command`."""

    @property
    def logbook(self) -> Logbook: ...

    @property
    def worklists(self) -> Mapping[str, Worklist]:
        """Of the assets that have one yet."""

    @property
    def ready(self) -> asyncio.Event:
        """Set once the work loop has come round."""

    def health(self) -> Health: ...

    def command(self, command: Command) -> str:
        """Obey an operator, publish what follows and say what was done, or raise `UserError`."""
