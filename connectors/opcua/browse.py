"""Walking a server's address space for its variables, with their units and ranges."""

import math
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.uaerrors import BadTooManyOperations

from connectors.opcua.nodes import NodeName
from connectors.opcua.reader import Reader
from connectors.opcua.session import Session, in_batches
from connectors.opcua.values import Samples
from pipeline.errors import UserError

MOST_NODES = 1_000_000
DEEPEST = 40
MOST_PER_CALL = 500
MOST_REFERENCES = 1000  # of one node, in one reply

Kind = Literal["number", "boolean", "other"]
Place = tuple[str, ...]  # browse names, from below the Objects folder

_STANDARD_BRANCHES = {
    NodeName(0, branch)
    for branch in (
        ObjectIds.ObjectsFolder,
        ObjectIds.Server,
        ObjectIds.Aliases,
        ObjectIds.Locations,
    )
}
_PROPERTIES = ("EngineeringUnits", "EURange", "InstrumentRange")
_NUMBER_TYPES = {*range(ObjectIds.SByte, ObjectIds.Double + 1), ObjectIds.Number}
_UNREADABLE = (StatusCodes.BadNotReadable, StatusCodes.BadUserAccessDenied)


@dataclass
class Variable:
    place: Place
    node: NodeName
    kind: Kind = "other"
    length: int | None = None  # of an array
    description: str = ""
    unit: str = ""
    range: tuple[float, float] | None = None


@dataclass
class _Found:
    place: Place
    node: ua.NodeId
    is_variable: bool = False
    above: tuple[ua.NodeId, ...] = ()
    properties: dict[str, ua.NodeId] = field(default_factory=dict)


async def browse(
    session: Session, enter: Callable[[Place], bool], take: Callable[[Place], bool]
) -> list[Variable]:
    """The variables that `take` accepts, among the nodes that `enter` leads to, level by level."""
    limit = await session.limit(
        ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerBrowse
    )
    level = [_Found((), _standard(ObjectIds.ObjectsFolder))]
    seen: set[tuple[NodeName, bool]] = set()
    found: list[_Found] = []
    while level and len(level[0].place) <= DEEPEST:
        references = await in_batches(
            partial(_references, session), level, min(limit, MOST_PER_CALL)
        )
        parents, level = level, []
        for parent, children in zip(parents, references, strict=True):
            for reference in children:
                child = _child(parent, reference)
                if not child or not enter(child.place):
                    continue
                # A node with two parents may be passed over under one and wanted under the other.
                visit = _key(child.node), take(child.place)
                if visit not in seen and visit[0] not in _STANDARD_BRANCHES:
                    seen.add(visit)
                    level.append(child)
                    if child.is_variable and visit[1]:
                        found.append(child)
        if len(seen) > MOST_NODES:
            raise UserError(
                f"the server has over {MOST_NODES:,} nodes: "
                "name a branch, as in --include /Plant/Boiler"
            )
    return await _describe(session, found)


def _standard(identifier: int) -> ua.NodeId:
    return ua.NodeId(ua.Int32(identifier))


def _key(node: ua.NodeId) -> NodeName:
    return NodeName(node.NamespaceIndex, node.Identifier)


def _child(parent: _Found, reference: ua.ReferenceDescription) -> _Found | None:
    """Properties are noted on their parent instead. Loops and other servers are passed over."""
    target, name = reference.NodeId, reference.BrowseName.Name or ""
    if getattr(target, "ServerIndex", 0) or getattr(target, "NamespaceUri", None):
        return None
    node = ua.NodeId(target.Identifier, target.NamespaceIndex)
    if name in _PROPERTIES:
        parent.properties[name] = node
    if name in _PROPERTIES or reference.ReferenceTypeId == _standard(ObjectIds.HasProperty):
        return None
    above, is_variable = (*parent.above, parent.node), reference.NodeClass == ua.NodeClass.Variable
    return None if node in above else _Found((*parent.place, name), node, is_variable, above)


async def _references(
    session: Session, parents: Sequence[_Found]
) -> list[list[ua.ReferenceDescription]]:
    request = ua.BrowseRequest()
    request.Parameters.NodesToBrowse = [
        ua.BrowseDescription(
            NodeId=parent.node,
            BrowseDirection=ua.BrowseDirection.Forward,
            ReferenceTypeId=_standard(ObjectIds.HierarchicalReferences),
            NodeClassMask=ua.UInt32(ua.NodeClass.Object | ua.NodeClass.Variable),
            ResultMask=ua.UInt32(ua.BrowseResultMask.All),
        )
        for parent in parents
    ]
    request.Parameters.RequestedMaxReferencesPerNode = ua.UInt32(MOST_REFERENCES)
    results = (await session.call(request, ua.BrowseResponse)).Results or []
    references = [await _to_the_end(session, result) for result in results]
    if any(each.StatusCode.value == StatusCodes.BadNoContinuationPoints for each in results):
        raise BadTooManyOperations
    return references


async def _to_the_end(session: Session, result: ua.BrowseResult) -> list[ua.ReferenceDescription]:
    references = list(result.References or ())
    while result.ContinuationPoint and len(references) <= MOST_NODES:
        request = ua.BrowseNextRequest()
        request.Parameters.ReleaseContinuationPoints = False
        request.Parameters.ContinuationPoints = [result.ContinuationPoint]
        (result,) = (await session.call(request, ua.BrowseNextResponse)).Parameters.Results
        result.StatusCode.check()
        references += result.References or ()
    return references


async def _describe(session: Session, found: list[_Found]) -> list[Variable]:
    limit = await session.limit(ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead)

    def read(nodes: list[ua.NodeId], attribute: int) -> Awaitable[list[Any]]:
        call = partial(session.attributes, attribute=attribute)
        return in_batches(call, nodes, min(limit, MOST_PER_CALL))

    nodes = [each.node for each in found]
    samples = await Reader(session, list(map(_key, nodes)), max_age=3600).read()
    types = await read(nodes, AttributeIds.DataType)
    descriptions = await read(nodes, AttributeIds.Description)
    wanted = [node for each in found for node in each.properties.values()]
    values = iter(await read(wanted, AttributeIds.Value))
    uris = await session.namespaces()
    variables = []
    for position, each in enumerate(found):
        index, identifier = each.node.NamespaceIndex, each.node.Identifier
        # Namespace 1 is the server's own, and its URI changes with the machine's name.
        variable = Variable(
            each.place, NodeName(uris[index] if 1 < index < len(uris) else index, identifier)
        )
        if samples.status[position] not in _UNREADABLE:
            variable.kind, variable.length = _form(samples, position, types[position])
        variable.description = _text(descriptions[position])
        properties = {name: next(values) for name in each.properties}
        variable.unit = _text(getattr(properties.get("EngineeringUnits"), "DisplayName", None))
        variable.range = _range(properties.get("InstrumentRange")) or _range(
            properties.get("EURange")
        )
        variables.append(variable)
    return variables


def _form(samples: Samples, position: int, data_type: Any) -> tuple[Kind, int | None]:
    """Judged by the value if there is one, since servers have data types of their own."""
    declared = data_type.Identifier if data_type and data_type.NamespaceIndex == 0 else None
    variant = samples.others.get(position)
    value = variant.Value if variant else None
    if isinstance(value, list):
        if value and all(isinstance(element, int | float) for element in value):
            return "boolean" if isinstance(value[0], bool) else "number", len(value)
    elif value is None:
        if declared == ObjectIds.Boolean:
            return "boolean", None
        if declared in _NUMBER_TYPES or not math.isnan(samples.numbers[position]):
            return "number", None
    return "other", None


def _text(value: object) -> str:
    return (value.Text or "").strip() if isinstance(value, ua.LocalizedText) else ""


def _range(value: object) -> tuple[float, float] | None:
    if isinstance(value, ua.Range) and -math.inf < value.Low < value.High < math.inf:
        return value.Low, value.High
    return None
