"""The shape of a config."""

from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from agent.alarms.settings import AlarmSettings
from agent.config.service import AgentSettings
from agent.kpis.settings import KpiSettings
from agent.outputs.settings import ExceptionSettings
from agent.web.settings import WebSettings
from agent.webhooks.settings import WebhookSettings
from connectors.mqtt.settings import MqttSettings
from connectors.opcua_server.settings import OpcuaServerSettings
from connectors.outbox.settings import OutboxSettings
from connectors.protocols import Address, SourceSettings
from connectors.sparkplug.settings import SparkplugSettings
from pipeline.spec import AssetSpec

FORMAT = 1


class Tables(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The top level, but for sources and assets."""

    version: Annotated[int, Meta(ge=1, description="The format of this file.")] = FORMAT
    agent: AgentSettings = AgentSettings()
    mqtt: MqttSettings = MqttSettings()
    outbox: OutboxSettings = OutboxSettings()
    alarms: AlarmSettings = AlarmSettings()
    report_by_exception: ExceptionSettings | None = None
    web: WebSettings | None = None
    webhooks: dict[str, WebhookSettings] = {}
    sparkplug: SparkplugSettings | None = None
    opcua_server: OpcuaServerSettings | None = None


class AssetKeys(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The keys of an asset that are for the agent, not for the pipeline."""

    kpis: dict[str, KpiSettings] = {}


class SourceKey(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    source: Annotated[str, Meta(description="The source to read. `fit` and `validate` ignore it.")]


class Wiring(NamedTuple):
    source: str
    address: Address


class Asset(AssetKeys, frozen=True, kw_only=True):
    spec: AssetSpec
    wiring: dict[str, Wiring] = {}  # by tag, in the order of `spec.tags`; empty for files


class Config(Tables, frozen=True, kw_only=True):
    sources: dict[str, SourceSettings] = {}
    assets: dict[str, Asset] = {}
