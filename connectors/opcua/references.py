"""The children of nodes, in requests and pages that shrink until the server manages them."""

from collections.abc import Sequence

from asyncua import ua
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.uaerrors import BadTooManyOperations, UaStatusCodeError

from connectors.opcua.session import TOO_LARGE, Session, standard

MOST_PER_CALL = 500
MOST_REFERENCES = 1000  # of one node, in one reply
MOST_CHILDREN = 1_000_000
TRIES = 3

_CROWDED = {*TOO_LARGE, StatusCodes.BadNoContinuationPoints}
_PASSING = {
    StatusCodes.BadTimeout,
    StatusCodes.BadRequestTimeout,
    StatusCodes.BadResourceUnavailable,
    StatusCodes.BadContinuationPointInvalid,
}

Children = list[ua.ReferenceDescription] | str  # or the name of the status that withheld them


class Browser:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._most, self._page = 0, MOST_REFERENCES

    async def children(self, parents: Sequence[ua.NodeId]) -> list[Children]:
        if not self._most:
            limit = ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerBrowse
            self._most = min(await self._session.limit(limit), MOST_PER_CALL)
        found: list[Children] = []
        while batch := parents[len(found) : len(found) + self._most]:
            found += await self._insist(batch)
        return found

    async def _insist(self, parents: Sequence[ua.NodeId], tries: int = TRIES) -> list[Children]:
        try:
            outcomes = await self._browse(parents)
        except (TimeoutError, UaStatusCodeError) as error:
            code = getattr(error, "code", StatusCodes.BadTimeout)
            if code not in _CROWDED | _PASSING:
                raise
            await self._session.show_life()  # or a dead link would be halved for hours
            if half := len(parents) // 2:
                if code in _CROWDED:
                    self._most = min(self._most, half)
                return await self._insist(parents[:half]) + await self._insist(parents[half:])
            outcomes = [code]
        return [
            await self._again(parent, outcome, tries) if isinstance(outcome, int) else outcome
            for parent, outcome in zip(parents, outcomes, strict=True)
        ]

    async def _again(self, parent: ua.NodeId, code: int, tries: int) -> Children:
        if code in TOO_LARGE and self._page > 1:
            self._page //= 2
            return (await self._insist([parent], tries))[0]
        if code in _CROWDED | _PASSING and tries > 1:
            return (await self._insist([parent], tries - 1))[0]
        return ua.StatusCode(ua.UInt32(code)).name

    async def _browse(
        self, parents: Sequence[ua.NodeId]
    ) -> list[list[ua.ReferenceDescription] | int]:
        request = ua.BrowseRequest()
        request.Parameters.NodesToBrowse = [
            ua.BrowseDescription(
                NodeId=parent,
                BrowseDirection=ua.BrowseDirection.Forward,
                ReferenceTypeId=standard(ObjectIds.HierarchicalReferences),
                NodeClassMask=ua.UInt32(ua.NodeClass.Object | ua.NodeClass.Variable),
                ResultMask=ua.UInt32(ua.BrowseResultMask.All),
            )
            for parent in parents
        ]
        request.Parameters.RequestedMaxReferencesPerNode = ua.UInt32(self._page)
        results = (await self._session.call(request, ua.BrowseResponse)).Results or []
        if len(results) != len(parents):
            raise BadTooManyOperations
        return [await self._to_the_end(result) for result in results]

    async def _to_the_end(self, result: ua.BrowseResult) -> list[ua.ReferenceDescription] | int:
        references = list(result.References or ())
        while result.ContinuationPoint and len(references) <= MOST_CHILDREN:
            request = ua.BrowseNextRequest()
            request.Parameters.ReleaseContinuationPoints = False
            request.Parameters.ContinuationPoints = [result.ContinuationPoint]
            (result,) = (
                await self._session.call(request, ua.BrowseNextResponse)
            ).Parameters.Results
            references += result.References or ()
        return result.StatusCode.value if result.StatusCode.is_bad() else references


def local_target(reference: ua.ReferenceDescription) -> ua.NodeId | None:
    """None for a node on another server."""
    target = reference.NodeId
    if getattr(target, "ServerIndex", 0) or getattr(target, "NamespaceUri", None):
        return None
    return ua.NodeId(target.Identifier, target.NamespaceIndex)
