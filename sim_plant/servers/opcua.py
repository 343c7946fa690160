"""An OPC UA server with a folder for each plant, and one method that injects faults and events."""

import math
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from typing import cast

from asyncua import ua
from asyncua.client.client import Client
from asyncua.common.node import Node
from asyncua.server.server import Server
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.uaerrors import UaError

from pipeline.errors import UserError
from sim_plant.plant import Floats, Plant, Tag
from sim_plant.servers.addresses import NAMESPACE, url

_CONTROL, _INJECT = "simulator", "simulator.inject"
_DONE, _REFUSED = "done: ", "refused: "


class OpcUaServer:
    def __init__(self, plants: Iterable[Plant], obey: Callable[[str], str]) -> None:
        self._plants = list(plants)
        self._obey = obey
        self._server = Server()
        self._nodes: dict[str, list[ua.NodeId]] = {}

    async def build(self) -> None:
        server = self._server
        await server.init()
        server.set_server_name("Tagwarden simulator")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        server.set_identity_tokens([ua.AnonymousIdentityToken])
        self._index = await server.register_namespace(NAMESPACE)
        for plant in self._plants:
            folder = await server.nodes.objects.add_folder(*self._named(plant.name))
            self._nodes[plant.name] = [await self._add(folder, plant, tag) for tag in plant.tags]
        control = await server.nodes.objects.add_object(*self._named(_CONTROL))
        text = [ua.VariantType.String]
        await control.add_method(*self._named(_INJECT), self._inject, text, text)

    async def start(self, host: str, port: int) -> None:
        self._server.set_endpoint(url("opc.tcp", host, port))
        await self._server.start()

    async def stop(self) -> None:
        await self._server.stop()

    async def show(self, plant: Plant, readings: Floats) -> None:
        now = cast(ua.DateTime, datetime.now(UTC))
        for node, reading in zip(self._nodes[plant.name], readings.tolist(), strict=True):
            code = StatusCodes.BadSensorFailure if math.isnan(reading) else StatusCodes.Good
            value = ua.DataValue(
                ua.Variant(reading, ua.VariantType.Double),
                ua.StatusCode(ua.UInt32(code)),
                SourceTimestamp=now,
                ServerTimestamp=now,
            )
            await self._server.write_attribute_value(node, value)

    def _named(self, path: str) -> tuple[ua.NodeId, ua.QualifiedName]:
        return _node(path, self._index), ua.QualifiedName(path.split(".")[-1], self._index)

    async def _add(self, folder: Node, plant: Plant, tag: Tag) -> ua.NodeId:
        path = f"{plant.name}.{tag.name}"
        node = await folder.add_variable(*self._named(path), 0.0)
        kind = ObjectIds.HasTypeDefinition
        await node.delete_reference(ObjectIds.BaseDataVariableType, kind, bidirectional=False)
        await node.add_reference(ObjectIds.AnalogItemType, kind, bidirectional=False)
        description = ua.DataValue(ua.Variant(ua.LocalizedText(tag.description)))
        await node.write_attribute(AttributeIds.Description, description)
        properties = {
            "EURange": ua.Range(float(tag.low), float(tag.high)),
            "EngineeringUnits": ua.EUInformation(UnitId=-1, DisplayName=ua.LocalizedText(tag.unit)),
        }
        for name, value in properties.items():
            identity = _node(f"{path}.{name}", self._index)
            await node.add_property(identity, ua.QualifiedName(name, 0), value)
        return node.nodeid

    async def _inject(self, parent: ua.NodeId, *line: ua.Variant) -> list[ua.Variant]:
        try:
            reply = _DONE + self._obey(" ".join(str(part.Value) for part in line))
        except UserError as error:
            reply = f"{_REFUSED}{error}"
        return [ua.Variant(reply, ua.VariantType.String)]


def _node(name: str, index: int) -> ua.NodeId:
    return ua.NodeId(ua.String(name), ua.Int16(index))


async def inject_remotely(host: str, port: int, line: str) -> str:
    """Give one line to a running simulator, and return what it says."""
    address = url("opc.tcp", host, port)
    client = Client(address, timeout=10)
    client.session_timeout = 30_000  # ms
    try:
        async with client:
            index = await client.get_namespace_index(NAMESPACE)
            control = client.get_node(_node(_CONTROL, index))
            reply = str(await control.call_method(_node(_INJECT, index), line))
    except (OSError, ValueError, UaError) as error:
        raise UserError(
            f"No simulator answers at {address}. Start `tagwarden sim` first, "
            "and give the same --host and --opcua-port here."
        ) from error
    if reply.startswith(_REFUSED):
        raise UserError(reply.removeprefix(_REFUSED))
    return reply.removeprefix(_DONE)
