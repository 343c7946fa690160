"""The latest sample of every node, kept up to date by the server.

There is no queue to overflow: a notification overwrites its node's slot. Nodes that the server
will not monitor are polled, and quiet ones are read now and then to prove that they are only quiet.
"""

import asyncio
import struct
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.ua_binary import Primitives, nodeid_from_binary, struct_from_binary
from asyncua.ua.uaerrors._base import UaError, UaStatusCodeError

from connectors.opcua.reader import Reader
from connectors.opcua.session import SESSION_LIFETIME, Session, in_batches
from connectors.opcua.values import Samples, decode_changes
from connectors.tasks import together

AUDIT_INTERVAL = 5.0
MOST_PER_CALL = 500  # asyncua encodes these, which holds up the event loop

_DATA_CHANGE = ua.NodeId(ua.Int32(ObjectIds.DataChangeNotification_Encoding_DefaultBinary))
_STATUS_CHANGE = ua.NodeId(ua.Int32(ObjectIds.StatusChangeNotification_Encoding_DefaultBinary))


class Subscription:
    def __init__(self, session: Session, reader: Reader, first: Samples, period: float) -> None:
        self._session, self._reader, self._samples = session, reader, first
        # Twice a period, so that every tick has news or a keep-alive behind it.
        self._interval = min(period, SESSION_LIFETIME / 3) / 2
        self._id = ua.UInt32(0)
        count = len(first.status)
        self._items = np.full(count, -1)  # the server's id for each node's monitored item
        self._monitored = np.zeros(count, bool)
        self._quiet = np.ones(count, bool)
        self._heard = False

    async def latest(self) -> Samples:
        """Returns only once the server has spoken again: old values must not look live."""
        polled = np.flatnonzero(~self._monitored)
        if len(polled):
            fresh = await self._reader.read(polled)
            polled = polled[~self._monitored[polled]]
            self._samples.put(polled, fresh.take(polled))
        elif not self._heard:  # the server may have granted slower keep-alives than we asked for
            await self._session.server_value(ObjectIds.Server_ServerStatus_State)
        self._heard = False
        return self._samples

    async def follow(self) -> None:
        request = ua.CreateSubscriptionRequest()
        request.Parameters.RequestedPublishingInterval = ua.Double(1000 * self._interval)
        request.Parameters.RequestedMaxKeepAliveCount = ua.UInt32(1)
        request.Parameters.RequestedLifetimeCount = ua.UInt32(SESSION_LIFETIME / self._interval)
        try:
            granted = (await self._session.call(request, ua.CreateSubscriptionResponse)).Parameters
        except UaStatusCodeError:
            return  # and every node stays polled
        self._id = granted.SubscriptionId
        silence = granted.RevisedPublishingInterval / 1000 * (granted.RevisedMaxKeepAliveCount + 1)
        advertised = await self._session.limit(
            ObjectIds.Server_ServerCapabilities_OperationLimits_MaxMonitoredItemsPerCall
        )
        await together(self._listen(silence), self._tend(min(advertised, MOST_PER_CALL)))

    async def _listen(self, longest_silence: float) -> None:
        received: list[int] = []
        while True:
            request = ua.PublishRequest()
            request.Parameters.SubscriptionAcknowledgements = [
                ua.SubscriptionAcknowledgement(self._id, ua.UInt32(number)) for number in received
            ]
            received = self._take_message(await self._session.send(request, longest_silence))
            self._heard = True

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
        while True:
            stale = ~self._monitored & (self._items >= 0)
            await in_batches(self._forget, np.flatnonzero(stale).tolist(), most)
            wanted = ~self._monitored & (self._samples.status >> 31 == 0)
            with suppress(UaStatusCodeError):  # those refused stay polled
                await in_batches(self._monitor, np.flatnonzero(wanted).tolist(), most)
            self._quiet[:] = True
            await asyncio.sleep(AUDIT_INTERVAL)
            await self._audit()

    async def _audit(self) -> None:
        """A server may forget to monitor a node that was deleted and made again."""
        fresh = await self._reader.read(np.flatnonzero(self._quiet & self._monitored))
        wrong = np.flatnonzero(self._quiet & self._monitored & fresh.differs(self._samples))
        self._samples.put(wrong, fresh.take(wrong))
        self._monitored[wrong] = False

    async def _monitor(self, batch: Sequence[int]) -> list[ua.MonitoredItemCreateResult]:
        request = ua.CreateMonitoredItemsRequest()
        request.Parameters.SubscriptionId = self._id
        for position in batch:
            item = ua.MonitoredItemCreateRequest(MonitoringMode=ua.MonitoringMode.Reporting)
            item.ItemToMonitor.NodeId = self._reader.node_id(position) or ua.NodeId()
            item.ItemToMonitor.AttributeId = ua.UInt32(AttributeIds.Value)
            item.RequestedParameters.ClientHandle = position
            item.RequestedParameters.SamplingInterval = ua.Double(1000 * self._interval)
            item.RequestedParameters.QueueSize = ua.UInt32(1)
            request.Parameters.ItemsToCreate.append(item)
        results = (await self._session.call(request, ua.CreateMonitoredItemsResponse)).Results
        for position, result in zip(batch, results, strict=False):
            self._monitored[position] = result.StatusCode.is_good()
            self._items[position] = result.MonitoredItemId if self._monitored[position] else -1
        return results

    async def _forget(self, batch: Sequence[int]) -> list[int]:
        request = ua.DeleteMonitoredItemsRequest()
        request.Parameters.SubscriptionId = self._id
        request.Parameters.MonitoredItemIds = self._items[batch].tolist()
        await self._session.send(request)
        self._items[batch] = -1
        return list(batch)
