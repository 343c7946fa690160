"""Walking a server's address space for its variables, with their units and ranges."""

import math
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.uaerrors import BadTimeout, UaStatusCodeError

from connectors.opcua.nodes import NodeName
from connectors.opcua.reader import Reader
from connectors.opcua.references import MOST_PER_CALL, Browser, local_target
from connectors.opcua.session import TOO_LARGE, Session, in_batches, standard
from connectors.opcua.structures import DataTypes
from connectors.opcua.values import Samples
from pipeline.errors import UserError

MOST_NODES = 1_000_000
DEEPEST = 40

Kind = Literal["number", "boolean", "enumeration", "other"]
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
_HISTORY_READ = ua.AccessLevelType.HistoryRead
_STATE_NAMES = ("EnumStrings", "EnumValues")
_NUMBER_TYPES = {*range(ObjectIds.SByte, ObjectIds.Double + 1), ObjectIds.Enumeration}
_UNREADABLE = (StatusCodes.BadNotReadable, StatusCodes.BadUserAccessDenied)


@dataclass
class Variable:
    place: Place
    node: NodeName
    kind: Kind = "other"
    length: int | None = None  # of an array
    description: str = ""
    unit: str = ""
    range: tuple[float, float] | None = None  # the usual one, which a true reading may leave
    instrument_range: tuple[float, float] | None = None
    namespace_index: int = 0  # of `node`, in this session
    has_history: bool = False


class Tree(NamedTuple):
    variables: list[Variable]
    unseen: dict[Place, str]  # the branches that could not be browsed, and why


@dataclass
class _Found:
    place: Place
    node: ua.NodeId
    is_variable: bool = False
    has_states: bool = False
    above: tuple[ua.NodeId, ...] = ()
    properties: dict[str, ua.NodeId] = field(default_factory=dict)


async def browse(
    session: Session, enter: Callable[[Place], bool], take: Callable[[Place], bool]
) -> Tree:
    """The variables that `take` accepts, among the nodes that `enter` leads to, level by level."""
    browser = Browser(session)
    level = [_Found((), standard(ObjectIds.ObjectsFolder))]
    seen: set[tuple[NodeName, bool]] = set()
    found: list[_Found] = []
    unseen: dict[Place, str] = {}
    while level and len(level[0].place) <= DEEPEST:
        references = await browser.children([parent.node for parent in level])
        parents, level = level, []
        for parent, children in zip(parents, references, strict=True):
            if isinstance(children, str):
                unseen[parent.place] = children
                continue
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
    unseen |= {each.place: f"over {DEEPEST} levels down" for each in level}
    return Tree(await _describe(session, found), unseen)


def _key(node: ua.NodeId) -> NodeName:
    return NodeName(node.NamespaceIndex, node.Identifier)


def _child(parent: _Found, reference: ua.ReferenceDescription) -> _Found | None:
    """Properties are noted on their parent instead. Loops and other servers are passed over."""
    node, name = local_target(reference), reference.BrowseName.Name or ""
    if node is None:
        return None
    parent.has_states |= name in _STATE_NAMES
    if name in _PROPERTIES:
        parent.properties[name] = node
    if name in _PROPERTIES or reference.ReferenceTypeId == standard(ObjectIds.HasProperty):
        return None
    above, is_variable = (*parent.above, parent.node), reference.NodeClass == ua.NodeClass.Variable
    return None if node in above else _Found((*parent.place, name), node, is_variable, above=above)


async def _samples(session: Session, nodes: list[ua.NodeId]) -> Samples:
    """A value only helps to tell the type, so a device that doesn't answer is done without."""
    reader = Reader(session, list(map(_key, nodes)), max_age=3600)
    await reader.prepare()
    samples = Samples.blank(len(nodes), StatusCodes.BadTimeout)
    for start in range(0, len(nodes), MOST_PER_CALL):
        batch = np.arange(start, min(start + MOST_PER_CALL, len(nodes)))
        try:
            samples.put(batch, (await reader.read(batch)).take(batch))
        except (TimeoutError, BadTimeout):
            await session.show_life()
    return samples


async def _attributes(session: Session, attribute: int, nodes: Sequence[ua.NodeId]) -> list[Any]:
    try:
        return await session.attributes(nodes, attribute)
    except UaStatusCodeError as error:
        if error.code == StatusCodes.BadTimeout or (error.code in TOO_LARGE and len(nodes) == 1):
            return [None] * len(nodes)
        raise


async def _describe(session: Session, found: list[_Found]) -> list[Variable]:
    limit = await session.limit(ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead)

    def read(nodes: list[ua.NodeId], attribute: int) -> Awaitable[list[Any]]:
        call = partial(_attributes, session, attribute)
        return in_batches(call, nodes, min(limit, MOST_PER_CALL))

    nodes = [each.node for each in found]
    samples, data_types = await _samples(session, nodes), DataTypes(session)
    access = await read(nodes, AttributeIds.AccessLevel)
    historizing = await read(nodes, AttributeIds.Historizing)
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
            declared = types[position]
            root = await data_types.root(declared) if isinstance(declared, ua.NodeId) else None
            variable.kind, variable.length = _form(samples, position, root)
            if variable.kind == "number" and (each.has_states or root == ObjectIds.Enumeration):
                variable.kind = "enumeration"
        variable.namespace_index = index
        level = access[position] if isinstance(access[position], int) else 0
        variable.has_history = historizing[position] is True or bool(level & _HISTORY_READ)
        variable.description = _text(descriptions[position])
        properties = {name: next(values) for name in each.properties}
        variable.unit = _text(getattr(properties.get("EngineeringUnits"), "DisplayName", None))
        variable.range = _range(properties.get("EURange"))
        variable.instrument_range = _range(properties.get("InstrumentRange"))
        variables.append(variable)
    return variables


def _form(samples: Samples, position: int, declared: int | None) -> tuple[Kind, int | None]:
    """Judged by the value if there is one, since servers have data types of their own."""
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
