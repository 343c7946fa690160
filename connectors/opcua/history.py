"""A server's raw history (OPC 10000-11, 6.5.3) as rows: each tag's last value at each time."""

import math
import struct
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.ua_binary import Primitives, nodeid_from_binary
from asyncua.ua.uaerrors import BadTooManyOperations, UaStatusCodeError

from connectors.opcua.directory import Directory
from connectors.opcua.grid import Grid
from connectors.opcua.session import FAILURES, PARTING, TOO_LARGE, Session, connect
from connectors.opcua.settings import OpcUaAddress, OpcUaSettings
from connectors.opcua.tags import TagMap
from connectors.opcua.values import Samples, decode_results
from connectors.source import NoHistory
from connectors.tasks import running, within
from pipeline.types import Block, Floats

MOST_NODES, MOST_VALUES = 50, 10_000  # in one request; live reads may queue behind it
FEWEST_VALUES = 10
LOOK_BACK = 30 * 86_400.0  # for the last value of a tag that rarely changes
SMALLEST_SKEW = 2.0  # seconds; a smaller difference between the clocks can't be measured
CLOCK_READINGS, QUICK_TRIP = 5, 0.02

_CROWDED = {*TOO_LARGE, StatusCodes.BadNoContinuationPoints, StatusCodes.BadTimeout}
_NOT_OFFERED = {
    StatusCodes.BadServiceUnsupported,
    StatusCodes.BadNotImplemented,
    StatusCodes.BadNotSupported,
    StatusCodes.BadHistoryOperationUnsupported,
    StatusCodes.BadHistoryOperationInvalid,
    StatusCodes.BadUserAccessDenied,
}


class _Page(NamedTuple):
    status: int
    more: bytes | None  # the continuation point
    samples: Samples


class Archive:
    """Lasts one session."""

    def __init__(self, session: Session, directory: Directory, tags: TagMap) -> None:
        self.session = session
        self._directory, self._tags = directory, tags
        self._nodes, self._values = 0, MOST_VALUES

    async def rows(self, times: Floats) -> Block:
        """`times` are evenly spaced, by our clock. Those at which it kept nothing are left out."""
        self._nodes = self._nodes or await self._advertised()
        grid = Grid(times + await self._skew(), self._tags, self._directory)
        known = [at for at, node in enumerate(self._directory.nodes) if node is not None]
        first, last = grid.times[0], grid.times[-1]
        await self._read_all(known, first, last + 0.001, grid)
        # Not every server gives the bound that it is asked for.
        unbounded = [at for at in known if at not in grid.refused and not grid.begins_known(at)]
        await self._read_all(unbounded, first, first - LOOK_BACK, grid)
        if len(grid.refused) == len(known):
            why = {ua.StatusCode(ua.UInt32(code)).name for code in grid.refused.values()}
            raise NoHistory(f"{self.session.where} gives no history ({', '.join(sorted(why))})")
        return grid.block(times)

    async def _advertised(self) -> int:
        limits = (
            ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerHistoryReadData,
            ObjectIds.Server_ServerCapabilities_MaxHistoryContinuationPoints,
        )
        return min([MOST_NODES] + [await self.session.limit(limit) for limit in limits])

    async def _skew(self) -> float:
        """How far the server's clock, which dates its history, is ahead of ours."""
        doubt, skew = math.inf, 0.0
        for _ in range(CLOCK_READINGS):  # one slow reply would shift every row
            before = time.time()
            theirs = await self.session.clock()
            if 0 <= (trip := time.time() - before) < doubt and theirs > 0:
                doubt, skew = trip, theirs - before - trip / 2
            if doubt < QUICK_TRIP:
                break
        return skew if abs(skew) > SMALLEST_SKEW + doubt else 0.0

    async def _read_all(self, positions: list[int], start: float, end: float, grid: Grid) -> None:
        done = 0
        while batch := positions[done : done + self._nodes]:
            try:
                await self._read(batch, start, end, grid)
            except (TimeoutError, UaStatusCodeError) as error:
                code = getattr(error, "code", StatusCodes.BadTimeout)
                if code in _NOT_OFFERED:
                    grid.refused |= dict.fromkeys(batch, code)
                elif code in _CROWDED and self._ask_for_less(len(batch), code):
                    await self.session.show_life()
                    continue
                else:
                    raise
            done += len(batch)

    def _ask_for_less(self, nodes: int, code: int) -> bool:
        before = min(self._nodes, nodes), self._values
        self._nodes = max(nodes // 2, 1)
        if code not in (StatusCodes.BadTooManyOperations, StatusCodes.BadNoContinuationPoints):
            self._values = max(self._values // 2, FEWEST_VALUES)
        return (self._nodes, self._values) != before

    async def _read(self, batch: list[int], start: float, end: float, grid: Grid) -> None:
        """Backward in time, only the first value is wanted."""
        forward = start < end
        size = max(self._values // len(batch), FEWEST_VALUES) if forward else 1
        details = ua.ReadRawModifiedDetails(False, _moment(start), _moment(end), size, forward)
        points: dict[int, bytes | None] = dict.fromkeys(batch)
        cut_short = []
        try:
            while points:
                pages = dict(zip(points, await self._request(details, points), strict=True))
                points = {at: page.more for at, page in pages.items() if page.more}
                for at, (status, more, samples) in pages.items():
                    if status in _CROWDED:
                        ua.StatusCode(ua.UInt32(status)).check()
                    lapsed = status == StatusCodes.BadContinuationPointInvalid
                    if status >> 31 and not lapsed and forward:
                        grid.refused[at] = status
                    grid.add(at, samples)
                    # Some servers stop at the number asked for, and don't say that there is more.
                    if forward and (lapsed or (len(samples.status) >= size and not more)):
                        cut_short.append(at)
                if not forward:
                    break
        finally:
            await self._release(details, points)
        for at in cut_short:
            if start < (reached := grid.reached[at]) < end:
                await self._read([at], reached, end, grid)

    async def _release(
        self, details: ua.ReadRawModifiedDetails, points: dict[int, bytes | None]
    ) -> None:
        """A server has only a few."""
        if held := {at: point for at, point in points.items() if point}:
            with suppress(*FAILURES):
                async with within(PARTING):
                    await self.session.send(self._question(details, dict(held), release=True))

    async def _request(
        self, details: ua.ReadRawModifiedDetails, points: dict[int, bytes | None]
    ) -> Sequence[_Page]:
        reply = await self.session.send(self._question(details, points, release=False))
        if Primitives.Int32.unpack(reply) != len(points):
            raise BadTooManyOperations
        return [_page(reply) for _ in points]

    def _question(
        self, details: ua.ReadRawModifiedDetails, points: dict[int, bytes | None], release: bool
    ) -> ua.HistoryReadRequest:
        nodes = self._directory.nodes
        request = ua.HistoryReadRequest()
        request.Parameters.HistoryReadDetails = details
        request.Parameters.TimestampsToReturn = ua.TimestampsToReturn.Source
        request.Parameters.ReleaseContinuationPoints = release
        request.Parameters.NodesToRead = [
            ua.HistoryReadValueId(NodeId=nodes[at], ContinuationPoint=point)
            for at, point in points.items()
        ]
        return request


@asynccontextmanager
async def open_archives(
    settings: OpcUaSettings, state_dir: Path
) -> AsyncIterator[Callable[[Sequence[OpcUaAddress]], Awaitable[Archive]]]:
    """A session for history alone. Gives what makes an archive of some addresses."""
    async with connect(settings, state_dir) as session, running(session.keep_open()):

        async def archive_of(addresses: Sequence[OpcUaAddress]) -> Archive:
            tags = TagMap(addresses)
            directory = Directory(session, tags.nodes, tags.structured)
            await directory.search()
            return Archive(session, directory, tags)

        yield archive_of


def _page(reply: Buffer) -> _Page:
    """A HistoryReadResult, whose data is laid out as the results of a read are."""
    (status,) = struct.unpack("<I", reply.read(4))
    more = Primitives.Bytes.unpack(reply)
    nodeid_from_binary(reply)
    body = reply.read(1) != b"\0" and Primitives.Bytes.unpack(reply)
    return _Page(status, more, decode_results(Buffer(body)) if body else Samples.blank(0, 0))


def _moment(seconds: float) -> datetime:
    return datetime.fromtimestamp(max(seconds, 1), UTC)
