"""Sparkplug B's protobuf payload: the fields that we use, by the specification's numbers."""

from enum import IntEnum
from functools import cache
from math import isfinite
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from connectors.readings import Reading

Message = Any  # its class is made when this module loads

QUALITY = {"bad": 0, "good": 192, "stale": 500}

_FIELDS: dict[str, dict[str, tuple[int, str]]] = {
    "Payload": {"timestamp": (1, "uint64"), "metrics": (2, "Metric[]"), "seq": (3, "uint64")},
    "Metric": {
        "name": (1, "string"),
        "alias": (2, "uint64"),
        "timestamp": (3, "uint64"),
        "datatype": (4, "uint32"),
        "is_historical": (5, "bool"),
        "is_null": (7, "bool"),
        "properties": (9, "PropertySet"),
        "long_value": (11, "uint64"),
        "double_value": (13, "double"),
        "boolean_value": (14, "bool"),
        "string_value": (15, "string"),
    },
    "PropertySet": {"keys": (1, "string[]"), "values": (2, "PropertyValue[]")},
    "PropertyValue": {
        "type": (1, "uint32"),
        "is_null": (2, "bool"),
        "int_value": (3, "uint32"),
        "double_value": (6, "double"),
        "boolean_value": (7, "bool"),
        "string_value": (8, "string"),
    },
}


class DataType(IntEnum):
    INT32 = 3
    INT64 = 4
    DOUBLE = 10
    BOOLEAN = 11
    STRING = 12


def _payload_class() -> Any:
    Field = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug_b.proto", syntax="proto2")
    for message, fields in _FIELDS.items():
        described = file.message_type.add(name=message)
        for name, (number, declared) in fields.items():
            kind = declared.removesuffix("[]")
            label = Field.LABEL_OPTIONAL if kind == declared else Field.LABEL_REPEATED
            field = described.field.add(name=name, number=number, label=label)
            if kind in _FIELDS:
                field.type, field.type_name = Field.TYPE_MESSAGE, kind
            else:
                field.type = getattr(Field, f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


Payload = _payload_class()


def milliseconds(seconds: float) -> int:
    return max(round(seconds * 1000), 0)


def add_simple(payload: Message, value: bool | int | str, **identity: str | int) -> None:
    """Add a metric with no properties, under its name, its alias or both."""
    metric = payload.metrics.add(timestamp=payload.timestamp, **identity)
    if isinstance(value, bool):
        metric.datatype, metric.boolean_value = DataType.BOOLEAN, value
    elif isinstance(value, int):
        metric.datatype, metric.long_value = DataType.INT64, value
    else:
        metric.datatype, metric.string_value = DataType.STRING, value


def add_reading(payload: Message, alias: int, time: int, reading: Reading, quality: int) -> Message:
    value, raw, uncertainty, reconciled, status, fault, ne107 = reading
    numbers = (raw, uncertainty, reconciled)
    given = (isfinite(raw), isfinite(uncertainty), isfinite(reconciled))
    metric = payload.metrics.add()
    metric.MergeFromString(_template(quality, status, fault, ne107, given))
    metric.alias, metric.timestamp = alias, time
    if isfinite(value):
        metric.double_value = value
    else:
        metric.is_null = True
    properties = metric.properties.values
    for position in range(3):
        if given[position]:
            properties[position].double_value = numbers[position]
    return metric


def describe(metric: Message, name: str, unit: str, about: str = "") -> None:
    """Add what only a birth says."""
    metric.name = name
    _add_property(metric, "engUnit", DataType.STRING, string_value=unit)
    _add_property(metric, "readOnly", DataType.BOOLEAN, boolean_value=True)
    if about:
        _add_property(metric, "documentation", DataType.STRING, string_value=about)


@cache
def _template(
    quality: int, status: str, fault: str | None, ne107: str | None, given: tuple[bool, ...]
) -> bytes:
    """Setting fields one by one is slow, and there are only so many verdicts."""
    metric = Payload().metrics.add(datatype=DataType.DOUBLE)
    for key, present in zip(("raw", "uncertainty", "reconciled"), given, strict=True):
        _add_property(metric, key, DataType.DOUBLE, is_null=None if present else True)
    _add_property(metric, "Quality", DataType.INT32, int_value=quality)
    for key, text in (("status", status), ("fault", fault), ("ne107", ne107)):
        _add_property(metric, key, DataType.STRING, string_value=text, is_null=not text or None)
    return bytes(metric.SerializeToString())


def _add_property(metric: Message, key: str, kind: DataType, **fields: object) -> None:
    """A field that is None is left out."""
    metric.properties.keys.append(key)
    metric.properties.values.add(type=kind, **fields)
