"""From the samples of nodes to the readings of tags, with a reason for each that is bad."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import is_dataclass
from typing import Any, NamedTuple

import numpy as np
from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.status_codes import StatusCodes
from numpy.typing import NDArray

from connectors.opcua.directory import Directory
from connectors.opcua.nodes import NodeName, NodePath
from connectors.opcua.reader import NOT_FOUND
from connectors.opcua.session import MALFORMED
from connectors.opcua.settings import OpcUaAddress
from connectors.opcua.structures import Layout
from connectors.opcua.values import Samples
from pipeline.types import Codes, Floats, Mask, Quality

# The top two bits of a status code say how far to trust the value, with these exceptions.
_BY_SEVERITY = np.array([Quality.GOOD, Quality.UNCERTAIN, Quality.BAD, Quality.BAD], np.uint8)
_BY_CODE = {
    StatusCodes.UncertainNoCommunicationLastUsableValue: Quality.BAD,  # the input is lost
    StatusCodes.UncertainLastUsableValue: Quality.BAD,
    StatusCodes.GoodLocalOverride: Quality.HELD,  # set by hand, so it says nothing of the sensor
}
_INFO_BITS = np.uint32(0xFFFF)


class Readings(NamedTuple):
    values: Floats
    quality: Codes
    times: Floats
    status: NDArray[np.uint32]  # without its info bits


class TagMap:
    """Tags that share a node, such as elements of one array, cost one read.

    Arrays are read whole because some servers ignore an index range, and say nothing of it.
    """

    def __init__(self, addresses: Sequence[OpcUaAddress]) -> None:
        self.addresses = addresses
        positions: dict[NodeName | NodePath, int] = {}
        self._node_of = np.array(
            [positions.setdefault(address.target, len(positions)) for address in addresses],
            np.int64,
        )
        self.nodes = list(positions)
        self._tags_of: dict[int, list[int]] = defaultdict(list)
        self._parts: dict[int, list[tuple[int, tuple[str | int, ...]]]] = defaultdict(list)
        for tag, (address, node) in enumerate(zip(addresses, self._node_of.tolist(), strict=True)):
            if steps := address.steps:
                self._parts[node].append((tag, steps))
            else:
                self._tags_of[node].append(tag)
        self.structured = {int(self._node_of[tag]) for tag, a in enumerate(addresses) if a.field}

    def readings(
        self,
        samples: Samples,
        directory: Directory,
        fresh: Mask | None = None,
        silent: Mask | None = None,
    ) -> Readings:
        """`fresh` and `silent` tell which nodes were just read, and which give no answer."""
        values, status = samples.numbers[self._node_of], samples.status[self._node_of] & ~_INFO_BITS
        for node, parts in self._parts.items():
            whole = _contents(samples.others.get(node), directory.layouts.get(node))
            for tag, steps in parts:
                values[tag] = _number(whole, steps)
        quality, times = _judge(values, status), samples.times[self._node_of]
        if fresh is not None and silent is not None and (silent | ~fresh).any():
            old, gone = ~fresh[self._node_of], silent[self._node_of]
            quality[old & (quality == Quality.GOOD)] = Quality.HELD
            quality[gone], values[gone], times[old] = Quality.OFFLINE, np.nan, np.nan
        return Readings(values, quality, times, status)

    def series(
        self, node: int, samples: Samples, directory: Directory
    ) -> Iterator[tuple[int, Floats, Codes]]:
        """Each tag of one node, with its values and their quality in that node's history."""
        status = samples.status & ~_INFO_BITS
        for tag in self._tags_of.get(node, ()):
            yield tag, (values := samples.numbers.copy()), _judge(values, status)
        if parts := self._parts.get(node):
            layout = directory.layouts.get(node)
            wholes = [_contents(samples.others.get(row), layout) for row in range(len(status))]
            for tag, steps in parts:
                values = np.array([_number(whole, steps) for whole in wholes])
                yield tag, values, _judge(values, status)

    def reason(self, tag: int, samples: Samples, directory: Directory) -> str:
        """Why a tag is not good."""
        node, address = int(self._node_of[tag]), self.addresses[tag]
        code = int(samples.status[node] & ~_INFO_BITS)
        if code == NOT_FOUND and directory.nodes[node] is None:
            return directory.reasons[node]
        if code >> 30 or code in _BY_CODE:
            status = ua.StatusCode(ua.UInt32(code))
            return f"{status.name}: {status.doc}"
        variant, index = samples.others.get(node), address.index
        if address.field:
            return _no_field(_contents(variant, directory.layouts.get(node)), address)
        if variant is None and index is not None and np.isfinite(samples.numbers[node]):
            return "the node is not an array: remove `index`"
        if variant is None or variant.Value is None:
            return "the node holds no finite number"
        if variant.VariantType == ua.VariantType.ExtensionObject:
            return "the node holds a structure: choose a number in it with `field`"
        if not isinstance(variant.Value, list):
            return f"the node holds a {variant.VariantType.name}, not a number"
        if index is None:
            return (
                f"the node holds an array of {len(variant.Value)}: choose an element with `index`"
            )
        return f"the node's array of {len(variant.Value)} has no finite number at index {index}"


def _judge(values: Floats, status: NDArray[np.uint32]) -> Codes:
    """Also blanks the values that are bad."""
    quality: Codes = _BY_SEVERITY[status >> 30]
    if status.any():
        for code, meaning in _BY_CODE.items():
            quality[status == code] = meaning
    quality[~np.isfinite(values)] = Quality.BAD
    values[quality == Quality.BAD] = np.nan
    return quality


def _contents(variant: ua.Variant | None, layout: Layout | None) -> Any:
    """Its value, with structures as dicts."""

    def opened(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(opened, value))
        if isinstance(value, ua.ExtensionObject):
            return layout.decode(Buffer(value.Body or b"")) if layout else None
        if is_dataclass(value):  # one of the standard's, which asyncua has decoded
            return {name: opened(getattr(value, name)) for name in value.__dataclass_fields__}
        return value

    if variant is None or variant.VariantType != ua.VariantType.ExtensionObject:
        return variant and variant.Value
    try:
        return opened(variant.Value)
    except MALFORMED:
        return None


def _number(value: Any, steps: Sequence[str | int]) -> float:
    for step in steps:
        if isinstance(step, str):
            value = value.get(step) if isinstance(value, dict) else None
        else:
            value = value[step] if isinstance(value, list) and step < len(value) else None
    return float(value) if isinstance(value, int | float) else np.nan


def _no_field(whole: Any, address: OpcUaAddress) -> str:
    first = whole[0] if isinstance(whole, list) and whole else whole
    if not isinstance(first, dict):
        return "the node holds no structure that the server defines: remove `field`"
    if isinstance(whole, list) and address.index is None:
        return f"the node holds an array of {len(whole)}: choose an element with `index`"
    return f"it has no finite number at {address.field}; its fields are {', '.join(first)}"[:500]
