"""The protocols that a source can speak, chosen by its URL. Light enough for `check`."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, cast

from connectors.modbus import settings as modbus
from connectors.modbus.settings import ModbusAddress, ModbusSettings
from connectors.opcua import settings as opcua
from connectors.opcua.settings import OpcUaAddress, OpcUaSettings
from connectors.source import Source
from pipeline.errors import UserError

SourceSettings = OpcUaSettings | ModbusSettings
Address = OpcUaAddress | ModbusAddress


class Protocol(NamedTuple):
    name: str
    schemes: tuple[str, ...]
    settings: type[SourceSettings]
    address: type[Address]


PROTOCOLS = (
    Protocol("OPC UA", (opcua.SCHEME,), OpcUaSettings, OpcUaAddress),
    Protocol("Modbus", modbus.SCHEMES, ModbusSettings, ModbusAddress),
)


def protocol_of(url: str) -> Protocol:
    for protocol in PROTOCOLS:
        if url.partition("://")[0].lower() in protocol.schemes:
            return protocol
    schemes = ", ".join(f"{scheme}://" for protocol in PROTOCOLS for scheme in protocol.schemes)
    raise UserError(f"a source's URL must start with one of {schemes}")


def open_source(
    settings: SourceSettings, addresses: Sequence[Address], state_dir: Path, period: float
) -> Source:
    """Make a source that has not yet touched the network. `period` is the agent's."""
    if isinstance(settings, OpcUaSettings):
        from connectors.opcua.redundancy import RedundantSource
        from connectors.opcua.source import OpcUaSource

        nodes = cast(Sequence[OpcUaAddress], addresses)
        kind = RedundantSource if settings.redundant_urls else OpcUaSource
        return kind(settings, nodes, state_dir, settings.period or period)

    from connectors.modbus.source import ModbusSource

    return ModbusSource(settings, cast(Sequence[ModbusAddress], addresses))
