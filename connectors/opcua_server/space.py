"""The address space: a folder per asset, a variable per tag or KPI, and its verdict beneath it.

Nodes go straight into asyncua's store and share their constant attributes. Its own way of adding
them takes quadratic time and several times the memory. Values are made only when they are wanted.
"""

from datetime import UTC, datetime
from functools import cache, lru_cache, partial
from math import isfinite
from typing import Any, NamedTuple
from urllib.parse import unquote

from asyncua import ua
from asyncua.server.address_space import AddressSpace, AttributeValue, NodeData
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes

from connectors.readings import Descriptions, Frame, Layout, Reading

NUMBERS = ("raw", "uncertainty", "reconciled")
WORDS = ("status", "fault", "ne107")

_CODE_BY_STATUS = {
    "good": StatusCodes.Good,
    "unchecked": StatusCodes.Good,
    "suspect": StatusCodes.UncertainSensorNotAccurate,
    "substituted": StatusCodes.UncertainSubstituteValue,
}
_BAD_CODE_BY_FAULT = {
    None: StatusCodes.BadNoData,
    "missing": StatusCodes.BadNoCommunication,
    "out_of_range": StatusCodes.BadOutOfRange,
}


class _Variable(NamedTuple):
    name: str
    field: str
    node_id: ua.NodeId
    value: AttributeValue


class Space:
    def __init__(
        self, store: AddressSpace, namespace: int, layout: Layout, about: Descriptions
    ) -> None:
        self._store, self._namespace = store, namespace
        self._latest: dict[str, Frame] = {}
        self._variables: dict[str, list[_Variable]] = {asset: [] for asset in layout}
        objects = store[_standard(ObjectIds.ObjectsFolder)]
        for asset, units in layout.items():
            folder = self._add(objects, asset, unquote(asset), ObjectIds.FolderType)
            for name, unit in units.items():
                self._add_tag(folder, asset, name, unit, about.get((asset, name), ""))

    async def show(self, asset: str, frame: Frame) -> None:
        """Make a frame the current one, and tell those who subscribe to its values."""
        self._latest[asset] = frame
        for name, field, node_id, value in self._variables[asset]:
            if value.datachange_callbacks:
                current = self._read(asset, name, field)
                await self._store.write_attribute_value(node_id, AttributeIds.Value, current)

    def _read(self, asset: str, name: str, field: str, *_: object) -> ua.DataValue:
        if (frame := self._latest.get(asset)) is None:
            return ua.DataValue(StatusCode=_code(StatusCodes.BadWaitingForInitialData))
        variant, code = _judge(frame.readings[name], field)
        source, server = datetime.fromtimestamp(frame.time, UTC), datetime.now(UTC)
        return ua.DataValue(variant, _code(code), source, server)  # type: ignore[arg-type]

    def _add_tag(self, folder: NodeData, asset: str, name: str, unit: str, about: str) -> None:
        path = f"{asset}/{name.replace('%', '%25').replace('/', '%2F')}"
        tag = self._add(folder, path, name, ObjectIds.BaseDataVariableType)
        for field in ("value", *NUMBERS, *WORDS):
            kind = ObjectIds.BaseDataVariableType
            node = tag if field == "value" else self._add(tag, f"{path}/{field}", field, kind)
            value = AttributeValue(ua.DataValue())
            value.value, value.value_callback = None, partial(self._read, asset, name, field)
            value.value_setter = _keep_nothing
            _make_variable(node, ObjectIds.String if field in WORDS else ObjectIds.Double, value)
            self._variables[asset].append(_Variable(name, field, node.nodeid, value))
        if about:
            tag.attributes[AttributeIds.Description] = _constant(ua.LocalizedText(about))
        if unit:
            node = self._add(tag, f"{path}/unit", "EngineeringUnits", ObjectIds.PropertyType)
            _make_variable(node, ObjectIds.EUInformation, _units(unit))

    def _add(self, parent: NodeData, path: str, name: str, kind: int) -> NodeData:
        node = NodeData(ua.NodeId(ua.String(path), ua.Int16(self._namespace)))
        is_folder, is_property = kind == ObjectIds.FolderType, kind == ObjectIds.PropertyType
        node.attributes = _names(name, 0 if is_property else self._namespace, is_folder).copy()
        node.attributes[AttributeIds.NodeId] = AttributeValue(ua.DataValue(ua.Variant(node.nodeid)))
        link = ObjectIds.HasProperty if is_property else ObjectIds.HasComponent
        link = ObjectIds.Organizes if is_folder else link
        node.references = [
            _reference(ObjectIds.HasTypeDefinition, self._store[_standard(kind)]),
            _reference(link, parent, forward=False),
        ]
        parent.references.append(_reference(link, node, kind))
        self._store[node.nodeid] = node
        return node


def _judge(reading: Reading, field: str) -> tuple[ua.Variant, int]:
    found = getattr(reading, field)
    if field in WORDS:
        return ua.Variant(found or "", ua.VariantType.String), StatusCodes.Good
    if field == "value" and reading.status == "bad":
        return ua.Variant(), _BAD_CODE_BY_FAULT.get(reading.fault, StatusCodes.BadSensorFailure)
    if not isfinite(found):
        return ua.Variant(), StatusCodes.BadNoData
    code = _CODE_BY_STATUS.get(reading.status, StatusCodes.UncertainSensorNotAccurate)
    if field == "raw" and reading.status == "substituted":
        code = StatusCodes.UncertainSensorNotAccurate
    return ua.Variant(found, ua.VariantType.Double), code


def _keep_nothing(*_: object) -> None:
    """Our writes are only to tell subscribers: a read always goes to the latest frame."""


def _make_variable(node: NodeData, data_type: int, value: AttributeValue) -> None:
    node.attributes |= _variable_attributes(data_type)
    node.attributes[AttributeIds.Value] = value


def _reference(
    link: int, target: NodeData, kind: int = 0, forward: bool = True
) -> ua.ReferenceDescription:
    def attribute(which: AttributeIds) -> Any:
        held: Any = target.attributes[which].value
        return held.Value.Value

    fields: dict[str, Any] = {  # asyncua's own annotations don't fit what it stores here
        "ReferenceTypeId": _standard(link),
        "IsForward": forward,
        "NodeId": target.nodeid,
        "BrowseName": attribute(AttributeIds.BrowseName),
        "DisplayName": attribute(AttributeIds.DisplayName),
        "NodeClass": attribute(AttributeIds.NodeClass),
        "TypeDefinition": _standard(kind),
    }
    return ua.ReferenceDescription(**fields)


@lru_cache(maxsize=64)
def _names(name: str, namespace: int, is_folder: bool) -> dict[AttributeIds, AttributeValue]:
    node_class = ua.NodeClass.Object if is_folder else ua.NodeClass.Variable
    return {
        AttributeIds.BrowseName: _constant(ua.QualifiedName(name, namespace)),
        AttributeIds.DisplayName: _constant(ua.LocalizedText(name)),
        AttributeIds.NodeClass: _constant(node_class, ua.VariantType.Int32),
        **_base_attributes(is_folder),
    }


@cache
def _base_attributes(is_folder: bool) -> dict[AttributeIds, AttributeValue]:
    return {
        AttributeIds.Description: _constant(ua.LocalizedText()),
        AttributeIds.WriteMask: _constant(0, ua.VariantType.UInt32),
        AttributeIds.UserWriteMask: _constant(0, ua.VariantType.UInt32),
    } | ({AttributeIds.EventNotifier: _constant(0, ua.VariantType.Byte)} if is_folder else {})


@cache
def _variable_attributes(data_type: int) -> dict[AttributeIds, AttributeValue]:
    readable = _constant(ua.AccessLevel.CurrentRead.mask, ua.VariantType.Byte)
    return {
        AttributeIds.DataType: _constant(_standard(data_type)),
        AttributeIds.ValueRank: _constant(ua.ValueRank.Scalar, ua.VariantType.Int32),
        AttributeIds.AccessLevel: readable,
        AttributeIds.UserAccessLevel: readable,
        AttributeIds.MinimumSamplingInterval: _constant(0.0, ua.VariantType.Double),
        AttributeIds.Historizing: _constant(False),
    }


@cache
def _units(unit: str) -> AttributeValue:
    return _constant(ua.EUInformation(UnitId=ua.Int32(-1), DisplayName=ua.LocalizedText(unit)))


def _constant(value: object, kind: ua.VariantType | None = None) -> AttributeValue:
    return AttributeValue(ua.DataValue(ua.Variant(value, kind) if kind else ua.Variant(value)))


@cache
def _standard(identifier: int) -> ua.NodeId:
    return ua.NodeId(ua.Int32(identifier))


@cache
def _code(code: int) -> ua.StatusCode:
    return ua.StatusCode(ua.UInt32(code))
