"""The optional outputs: which ones a config asks for, and their tasks."""

from collections.abc import Mapping
from pathlib import Path

from msgspec import Struct
from msgspec.structs import astuple

from agent.config import Config
from agent.outputs.interface import Agent, Forwarder, Output
from agent.service.tasks import Tasks
from connectors.readings import Trouble
from connectors.secrets import Secret
from pipeline.errors import UserError


def _build(table: str, config: Config, agent: Agent) -> Output:
    """Imported here, since each costs time and memory that most agents need not spend."""
    if table == "web" and config.web:
        from agent.web.server import Page

        return Page(config.web, agent)
    if table == "webhooks":
        from agent.webhooks.output import Webhooks

        return Webhooks(config.webhooks, agent)
    if table == "sparkplug" and config.sparkplug:
        from agent.outputs.sparkplug import SparkplugOutput

        return SparkplugOutput(config.sparkplug, agent, config.report_by_exception)
    from agent.outputs.opcua import OpcuaOutput

    assert config.opcua_server
    return OpcuaOutput(config.opcua_server, agent)


def _grounds(*tables: Struct | None) -> int:
    """Changes with the settings, and with the secrets and certificates that they name."""
    contents: list[object] = []
    for value in (value for table in tables if table for value in astuple(table)):
        try:
            if isinstance(value, Secret):
                contents.append(value.reveal())
            elif isinstance(value, Path):
                contents.append(value.read_bytes())
        except (UserError, OSError):  # the output is built anew, and says what is wrong
            contents.append(None)
    return hash((tables, *contents))


class Outputs:
    def __init__(self, agent: Agent, tasks: Tasks, running: dict[str, Output]) -> None:
        self.failures: dict[str, str] = {}
        self._agent, self._tasks, self._running = agent, tasks, running
        self._attached: list[Output] = []
        self._grounds: Mapping[str, object] | None = None

    @property
    def troubles(self) -> dict[str, Trouble]:
        return {
            name: trouble
            for name, output in self._running.items()
            if isinstance(output, Forwarder) and (trouble := output.trouble)
        }

    def attach(self, output: Output) -> None:
        self._attached.append(output)

    async def follow(self, config: Config, assets_changed: bool) -> None:
        """A mistake stops the start. After a reload it stops only the output, and is an alarm."""
        starting, before = self._grounds is None, self._grounds or {}
        self._grounds = grounds = {
            "web": _grounds(config.web),
            "webhooks": (*config.webhooks, _grounds(*config.webhooks.values())),
            "sparkplug": _grounds(config.sparkplug, config.mqtt, config.report_by_exception),
            "opcua_server": _grounds(config.opcua_server),
        }
        ailing = self.failures.keys() | self.troubles.keys()
        changed = [
            table
            for table in grounds
            if assets_changed or table in ailing or grounds[table] != before.get(table)
        ]
        for table in changed:
            self._running.pop(table, None)
            self.failures.pop(table, None)
        await self._tasks.stop(*changed)
        for table in changed:
            if getattr(config, table):
                self._tasks.start(table, self._run(table, config, starting))
        while self._attached:
            output = self._attached.pop()
            name = f"output {id(output)}"
            self._running[name] = output
            self._tasks.start(name, output.run())

    async def _run(self, table: str, config: Config, starting: bool) -> None:
        try:
            self._running[table] = output = _build(table, config, self._agent)
            await output.run()
        except UserError as error:
            if starting:
                raise
            self._running.pop(table, None)
            self.failures[table] = str(error)
