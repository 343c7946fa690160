"""Reading many nodes cheaply, in requests of a size that the server takes."""

import struct
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
from asyncua import ua
from asyncua.ua import ua_binary
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.uaerrors import BadTooManyOperations
from asyncua.ua.uaerrors._base import UaStatusCodeError

from connectors.opcua.nodes import NodeName
from connectors.opcua.session import TOO_LARGE, Session
from connectors.opcua.values import Samples, Undecodable, decode_results
from connectors.tasks import together
from pipeline.types import Indices

IN_FLIGHT = 4
NAMESPACE_RETRY = 2.0

NO_NAMESPACE = StatusCodes.BadNotFound

# A ReadValueId after its node id: the Value attribute, whole, in the default encoding.
_WHOLE_VALUE = struct.pack("<IiHi", AttributeIds.Value, -1, 0, -1)


class TagwardenEncoded(bytes):
    """Goes into a message as it is. asyncua finds a field's packer by its type's name."""


setattr(ua_binary.Primitives, TagwardenEncoded.__name__, SimpleNamespace(pack=bytes))


@dataclass
class _ReadRequest:
    TypeId: ua.NodeId = ua.ReadRequest().TypeId
    RequestHeader: ua.RequestHeader = field(default_factory=ua.RequestHeader)
    Parameters: TagwardenEncoded = field(default_factory=TagwardenEncoded)


class Reader:
    """Lasts one session, so namespaces and limits are found anew on every connect."""

    def __init__(self, session: Session, names: Sequence[NodeName], max_age: float) -> None:
        self._session = session
        self._names = names
        self._options = struct.pack("<di", 1000 * max_age, ua.TimestampsToReturn.Source)
        self._limit = 0
        self._namespaces: dict[str, int] = {}
        self._next_lookup = 0.0
        self._encoded = [b""] * len(names)
        self._resolved = np.zeros(len(names), bool)

    def node_id(self, position: int) -> ua.NodeId | None:
        namespace, identifier = self._names[position]
        index = self._namespaces.get(namespace) if isinstance(namespace, str) else namespace
        return None if index is None else ua.NodeId(identifier, index)  # type: ignore[arg-type]

    async def read(self, positions: Indices | None = None) -> Samples:
        """Samples for all nodes, of which only those at `positions` are read, if it is given."""
        await self._prepare()
        samples = Samples.blank(len(self._names), NO_NAMESPACE)
        wanted = np.arange(len(self._names)) if positions is None else positions
        waiting = wanted[self._resolved[wanted]]

        async def work() -> None:
            nonlocal waiting
            while len(waiting):
                batch, waiting = waiting[: self._limit], waiting[self._limit :]
                await self._read_batch(batch, samples)

        if len(waiting) <= self._limit:
            await work()
        else:
            await together(*(work() for _ in range(IN_FLIGHT)))
        return samples

    async def _prepare(self) -> None:
        if not self._limit:
            self._limit = await self._session.limit(
                ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead
            )
        if self._resolved.all() or time.monotonic() < self._next_lookup:
            return
        # A server that is still starting may add namespaces, but never renumbers them.
        self._next_lookup = time.monotonic() + NAMESPACE_RETRY
        self._namespaces = {
            uri: index for index, uri in enumerate(await self._session.namespaces())
        }
        for position in np.flatnonzero(~self._resolved).tolist():
            if (node := self.node_id(position)) is not None:
                self._encoded[position] = ua_binary.nodeid_to_binary(node) + _WHOLE_VALUE
                self._resolved[position] = True

    async def _read_batch(self, batch: Indices, samples: Samples) -> None:
        if len(batch) <= self._limit:
            try:
                return samples.put(batch, await self._request(batch))
            except Undecodable:
                if len(batch) == 1:
                    return samples.put(batch, Samples.blank(1, StatusCodes.BadDecodingError))
            except UaStatusCodeError as error:
                # A server that calls one node too many is overloaded, which no split will cure.
                overloaded = len(batch) == 1 and error.code == StatusCodes.BadTooManyOperations
                if error.code not in TOO_LARGE or overloaded:
                    raise
                if len(batch) == 1:
                    return samples.put(batch, Samples.blank(1, error.code))
                if error.code == StatusCodes.BadTooManyOperations:
                    self._limit = min(self._limit, (len(batch) + 1) // 2)
        for half in np.array_split(batch, 2):
            await self._read_batch(half, samples)
        return None

    async def _request(self, batch: Indices) -> Samples:
        nodes = b"".join(map(self._encoded.__getitem__, batch.tolist()))
        parameters = TagwardenEncoded(self._options + struct.pack("<i", len(batch)) + nodes)
        samples = decode_results(await self._session.send(_ReadRequest(Parameters=parameters)))
        # Some servers show their limit by cutting the reply short, or by failing the excess.
        excess = len(batch) > 1 and StatusCodes.BadTooManyOperations in samples.status
        if excess or len(samples.status) != len(batch):
            raise BadTooManyOperations
        return samples
