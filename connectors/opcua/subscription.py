"""The latest sample of every node, kept up to date by the server.

There is no queue to overflow: a notification overwrites its node's slot. Nodes that the server
will not monitor are polled, and quiet ones are read now and then to prove that they are only quiet.
"""

import asyncio
import logging
import struct
from collections.abc import Sequence

import numpy as np
from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.ua_binary import Primitives, nodeid_from_binary, struct_from_binary
from asyncua.ua.uaerrors import BadTimeout, BadTooManyMonitoredItems, UaError, UaStatusCodeError

from connectors.opcua.reader import Reader
from connectors.opcua.session import SESSION_LIFETIME, Session, in_batches
from connectors.opcua.values import Samples, decode_changes
from connectors.tasks import together
from pipeline.types import Indices

AUDIT_INTERVAL = 5.0
MOST_PER_CALL = 500  # asyncua encodes these, which holds up the event loop

UNREAD = StatusCodes.BadWaitingForInitialData

_DATA_CHANGE = ua.NodeId(ua.Int32(ObjectIds.DataChangeNotification_Encoding_DefaultBinary))
_STATUS_CHANGE = ua.NodeId(ua.Int32(ObjectIds.StatusChangeNotification_Encoding_DefaultBinary))


log = logging.getLogger(__name__)


class Subscription:
    def __init__(self, session: Session, reader: Reader, period: float) -> None:
        self._session, self._reader = session, reader
        count = len(reader.directory.nodes)
        self._samples = Samples.blank(count, UNREAD)
        self._tried = asyncio.Event()  # a first read has shown which nodes are worth monitoring
        # Twice a period, so that every tick has news or a keep-alive behind it.
        self._interval = min(period, SESSION_LIFETIME / 3) / 2
        self._id = ua.UInt32(0)
        self._items = np.full(count, -1)  # the server's id for each node's monitored item
        self._monitored = np.zeros(count, bool)
        self._quiet = np.ones(count, bool)
        self._sluggish = np.zeros(count, bool)  # the server would sample them too slowly
        self._period, self._limits = period, reader.limits

    async def latest(self) -> Samples:
        polled = np.flatnonzero(~self._monitored)
        if len(polled):
            fresh = await self._read(polled)
            polled = polled[~self._monitored[polled]]
            self._samples.put(polled, fresh.take(polled))
        self._tried.set()
        return self._samples

    async def _read(self, positions: Indices) -> Samples:
        """One dead device behind the server can hold up a read, and is no lost link."""
        try:
            return await self._reader.read(positions)
        except (TimeoutError, BadTimeout):
            await self._session.show_life()
            if len(positions) == len(self._quiet):
                self._reader.went_unanswered()
            return Samples.blank(len(self._quiet), UNREAD)

    async def follow(self) -> None:
        request = ua.CreateSubscriptionRequest()
        request.Parameters.RequestedPublishingInterval = ua.Double(1000 * self._interval)
        request.Parameters.RequestedMaxKeepAliveCount = ua.UInt32(1)
        request.Parameters.RequestedLifetimeCount = ua.UInt32(SESSION_LIFETIME / self._interval)
        try:
            granted = (await self._session.call(request, ua.CreateSubscriptionResponse)).Parameters
        except UaStatusCodeError as error:
            return self._tell(f"refuses a subscription ({ua.StatusCode(error.code).name})")
        self._id = granted.SubscriptionId
        if (interval := granted.RevisedPublishingInterval / 1000) > 1.01 * self._period:
            return self._tell(f"reports changes only every {interval:g} s")
        silence = granted.RevisedPublishingInterval / 1000 * (granted.RevisedMaxKeepAliveCount + 1)
        advertised = await self._session.limit(
            ObjectIds.Server_ServerCapabilities_OperationLimits_MaxMonitoredItemsPerCall
        )
        return await together(self._listen(silence), self._tend(min(advertised, MOST_PER_CALL)))

    def _tell(self, what: str, which: str = "all nodes") -> None:
        log.warning("%s %s, so %s are polled.", self._limits.url, what, which)

    async def _listen(self, longest_silence: float) -> None:
        received: list[int] = []
        while True:
            request = ua.PublishRequest()
            request.Parameters.SubscriptionAcknowledgements = [
                ua.SubscriptionAcknowledgement(self._id, ua.UInt32(number)) for number in received
            ]
            received = self._take_message(await self._session.send(request, longest_silence))

    def _take_message(self, reply: Buffer) -> list[int]:
        """Follow a PublishResponse, and return the sequence numbers to acknowledge."""
        _subscription, available = struct.unpack("<Ii", reply.read(8))
        reply.skip(4 * max(available, 0))
        _more, sequence, _time, count = struct.unpack("<?Iqi", reply.read(17))
        for _ in range(count):
            kind = nodeid_from_binary(reply)
            body = Buffer((reply.read(1) != b"\0" and Primitives.Bytes.unpack(reply)) or b"")
            if kind == _STATUS_CHANGE:
                struct_from_binary(ua.StatusChangeNotification, body).Status.check()
            elif kind == _DATA_CHANGE:
                positions, changes = decode_changes(body)
                if (positions >= len(self._quiet)).any():
                    raise UaError("a notification for an item that was never asked for")
                self._samples.put(positions, changes)
                self._quiet[positions] = False
                self._monitored[positions[changes.status == StatusCodes.BadNodeIdUnknown]] = False
        return [sequence] if count > 0 else []

    async def _tend(self, most: int) -> None:
        await self._tried.wait()
        while True:
            stale = ~self._monitored & (self._items >= 0)
            await in_batches(self._forget, np.flatnonzero(stale).tolist(), most)
            status = self._samples.status
            wanted = ~self._monitored & ~self._sluggish & ((status >> 31 == 0) | (status == UNREAD))
            cap = self._limits.monitored
            room = None if cap is None else max(cap - int(self._monitored.sum()), 0)
            try:
                await in_batches(self._monitor, np.flatnonzero(wanted).tolist()[:room], most)
            except UaStatusCodeError as error:  # those refused stay polled
                if error.code == StatusCodes.BadTooManyMonitoredItems:
                    self._limits.monitored = taken = int(self._monitored.sum())
                    self._tell(
                        f"monitors only {taken} nodes (BadTooManyMonitoredItems)", "the rest"
                    )
            self._quiet[:] = True
            await asyncio.sleep(AUDIT_INTERVAL)
            await self._audit()

    async def _audit(self) -> None:
        """A server may forget to monitor a node that was deleted and made again."""
        fresh = await self._read(np.flatnonzero(self._quiet & self._monitored))
        differs = fresh.differs(self._samples) & (fresh.status != UNREAD)
        wrong = np.flatnonzero(self._quiet & self._monitored & differs)
        self._samples.put(wrong, fresh.take(wrong))
        self._monitored[wrong] = False

    async def _monitor(self, batch: Sequence[int]) -> list[ua.MonitoredItemCreateResult]:
        request = ua.CreateMonitoredItemsRequest()
        request.Parameters.SubscriptionId = self._id
        for position in batch:
            item = ua.MonitoredItemCreateRequest(MonitoringMode=ua.MonitoringMode.Reporting)
            item.ItemToMonitor.NodeId = self._reader.directory.nodes[position] or ua.NodeId()
            item.ItemToMonitor.AttributeId = ua.UInt32(AttributeIds.Value)
            item.RequestedParameters.ClientHandle = position
            item.RequestedParameters.SamplingInterval = ua.Double(1000 * self._interval)
            item.RequestedParameters.QueueSize = ua.UInt32(1)
            request.Parameters.ItemsToCreate.append(item)
        results = (await self._session.call(request, ua.CreateMonitoredItemsResponse)).Results
        for position, result in zip(batch, results, strict=False):
            made = result.StatusCode.is_good()
            self._items[position] = result.MonitoredItemId if made else -1
            sluggish = made and result.RevisedSamplingInterval > 1010 * self._period
            if sluggish and not self._sluggish.any():
                seconds = result.RevisedSamplingInterval / 1000
                self._tell(f"samples some nodes only every {seconds:g} s", "those")
            self._sluggish[position], self._monitored[position] = sluggish, made and not sluggish
        if any(each.StatusCode.value == StatusCodes.BadTooManyMonitoredItems for each in results):
            raise BadTooManyMonitoredItems
        return results

    async def _forget(self, batch: Sequence[int]) -> list[int]:
        request = ua.DeleteMonitoredItemsRequest()
        request.Parameters.SubscriptionId = self._id
        request.Parameters.MonitoredItemIds = self._items[batch].tolist()
        await self._session.send(request)
        self._items[batch] = -1
        return list(batch)
