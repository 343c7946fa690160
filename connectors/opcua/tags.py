"""From the samples of nodes to the readings of tags, with a reason for each that is bad."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from asyncua import ua
from numpy.typing import NDArray

from connectors.opcua.nodes import NodeName
from connectors.opcua.reader import NO_NAMESPACE
from connectors.opcua.settings import OpcUaAddress
from connectors.opcua.values import Samples
from pipeline.types import Codes, Floats, Quality

# Only the top two bits of a status code say how far to trust the value.
_BY_SEVERITY = np.array([Quality.GOOD, Quality.UNCERTAIN, Quality.BAD, Quality.BAD], np.uint8)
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
        positions: dict[NodeName, int] = {}
        self._node_of = np.array(
            [positions.setdefault(NodeName.parse(a.node), len(positions)) for a in addresses],
            np.int64,
        )
        self.nodes = list(positions)
        self._elements = [
            (tag, int(self._node_of[tag]), address.index)
            for tag, address in enumerate(addresses)
            if address.index is not None
        ]

    def readings(self, samples: Samples) -> Readings:
        values, status = samples.numbers[self._node_of], samples.status[self._node_of]
        for tag, node, index in self._elements:
            values[tag] = _element(samples.others.get(node), index)
        quality = _BY_SEVERITY[status >> 30]
        quality[~np.isfinite(values)] = Quality.BAD
        values[quality == Quality.BAD] = np.nan
        return Readings(values, quality, samples.times[self._node_of], status & ~_INFO_BITS)

    def reason(self, tag: int, samples: Samples) -> str:
        """Why a tag is not good."""
        node, index = int(self._node_of[tag]), self.addresses[tag].index
        code = int(samples.status[node] & ~_INFO_BITS)
        if code == NO_NAMESPACE and isinstance(uri := self.nodes[node].namespace, str):
            return f"the server has no namespace {uri}"
        if code >> 30:
            status = ua.StatusCode(ua.UInt32(code))
            return f"{status.name}: {status.doc}"
        variant = samples.others.get(node)
        if variant is None and index is not None and np.isfinite(samples.numbers[node]):
            return "the node is not an array: remove `index`"
        if variant is None or variant.Value is None:
            return "the node holds no finite number"
        if not isinstance(variant.Value, list):
            kind = variant.VariantType.name.replace("ExtensionObject", "structure")
            return f"the node holds a {kind}, not a number"
        if index is None:
            return (
                f"the node holds an array of {len(variant.Value)}: choose an element with `index`"
            )
        return f"the node's array of {len(variant.Value)} has no finite number at index {index}"


def _element(variant: ua.Variant | None, index: int) -> float:
    array = variant.Value if variant else None
    if isinstance(array, list) and index < len(array) and isinstance(array[index], int | float):
        return float(array[index])
    return np.nan
