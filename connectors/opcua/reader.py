"""Reading many nodes cheaply, in requests of a size that the server takes."""

import logging
import struct
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from asyncua import ua
from asyncua.ua import ua_binary
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.uaerrors import BadTooManyOperations, UaStatusCodeError

from connectors.opcua.asyncua_internals import EncodedArray, EncodedReadRequest
from connectors.opcua.directory import Directory
from connectors.opcua.nodes import NodeName, NodePath
from connectors.opcua.session import TOO_LARGE, Session
from connectors.opcua.values import Samples, Undecodable, decode_results
from connectors.tasks import together
from pipeline.types import Indices

IN_FLIGHT = 4
SMALLEST_GUESS = 16  # nodes a request

NOT_FOUND = StatusCodes.BadNotFound

log = logging.getLogger(__name__)

# A ReadValueId after its node id: the Value attribute, whole, in the default encoding.
_WHOLE_VALUE = struct.pack("<IiHi", AttributeIds.Value, -1, 0, -1)


@dataclass
class Limits:
    """What a server has shown that it can't do. It outlasts the session."""

    url: str
    per_read: int
    monitored: int | None = None  # items in a subscription
    size_works: bool = False  # a read has been answered

    def lower(self, per_read: int, why: str) -> None:
        if per_read < self.per_read:
            self.per_read = per_read
            log.warning("%s: %s, so a read takes %d nodes at most.", self.url, why, per_read)


class Reader:
    """Lasts one session, so nodes and advertised limits are found anew on every connect."""

    def __init__(
        self,
        session: Session,
        names: Sequence[NodeName | NodePath],
        max_age: float,
        structured: Collection[int] = (),
        limits: Limits | None = None,
    ) -> None:
        self.directory = Directory(session, names, structured)
        self.limits = limits or Limits(session.settings.url, session.settings.max_per_read)
        self._session = session
        self._max_age = ua.Double(1000 * max_age)
        self._advertised = 0
        self._encoded = [b""] * len(names)
        self._found = np.zeros(len(names), bool)
        self._alone = np.zeros(len(names), bool)  # too large to share a request

    @property
    def _limit(self) -> int:
        return min(self._advertised, self.limits.per_read)

    def went_unanswered(self) -> bool:
        """Some servers meet a large request by hanging up, or by never answering.

        True if a smaller one is worth trying.
        """
        size = min(self.limits.per_read, len(self._found)) // 2
        if worth_trying := size >= SMALLEST_GUESS and not self.limits.size_works:
            self.limits.lower(size, "a read went unanswered")
        return worth_trying

    async def prepare(self) -> None:
        if not self._advertised:
            self._advertised = await self._session.limit(
                ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead
            )
        if await self.directory.search() or not self._found.all():
            for position in np.flatnonzero(~self._found).tolist():
                if (node := self.directory.nodes[position]) is not None:
                    self._encoded[position] = ua_binary.nodeid_to_binary(node) + _WHOLE_VALUE
                    self._found[position] = True

    async def read(
        self, positions: Indices | None = None, waits: list[float] | None = None
    ) -> Samples:
        """Samples for all nodes, of which only those at `positions` are read, if it is given.

        Without `positions` it also prepares. `waits` gets the seconds that each request took.
        """
        if positions is None:
            await self.prepare()
            positions = np.arange(len(self._found))
        samples = Samples.blank(len(self._found), NOT_FOUND)
        wanted = positions[self._found[positions]]
        waiting, alone = wanted[~self._alone[wanted]], wanted[self._alone[wanted]]

        async def work() -> None:
            nonlocal waiting
            while len(waiting):
                batch, waiting = waiting[: self._limit], waiting[self._limit :]
                began = time.monotonic()
                await self._read_batch(batch, samples)
                if waits is not None:
                    waits.append(time.monotonic() - began)

        if len(waiting) <= self._limit:
            await work()
        else:
            await together(*(work() for _ in range(IN_FLIGHT)))
        for single in alone[:, None]:
            await self._read_batch(single, samples)
        self.limits.size_works |= len(positions) == len(self._found)
        return samples

    async def _read_batch(self, batch: Indices, samples: Samples) -> None:
        code = None
        if len(batch) <= self._limit:
            try:
                return samples.put(batch, await self._request(batch))
            except Undecodable:
                if len(batch) == 1:
                    return samples.put(batch, Samples.blank(1, StatusCodes.BadDecodingError))
            except UaStatusCodeError as error:
                code, too_many = error.code, error.code == StatusCodes.BadTooManyOperations
                # A server that calls one node too many is overloaded, which no split will cure.
                if code not in TOO_LARGE or (too_many and len(batch) == 1):
                    raise
                if len(batch) == 1:
                    self._alone[batch] = True
                    return samples.put(batch, Samples.blank(1, code))
        alone = self._alone[batch].sum()
        for half in np.array_split(batch, 2):
            await self._read_batch(half, samples)
        if code and self._alone[batch].sum() == alone:
            self.limits.lower((len(batch) + 1) // 2, ua.StatusCode(ua.UInt32(code)).name)
        return None

    async def _request(self, batch: Indices) -> Samples:
        nodes: Any = EncodedArray([self._encoded[position] for position in batch.tolist()])
        request = EncodedReadRequest(MaxAge=self._max_age, NodesToRead=nodes)
        samples = decode_results(await self._session.send(request))
        # Some servers show their limit by cutting the reply short, or by failing the excess.
        excess = len(batch) > 1 and StatusCodes.BadTooManyOperations in samples.status
        if excess or len(samples.status) != len(batch):
            raise BadTooManyOperations
        return samples
