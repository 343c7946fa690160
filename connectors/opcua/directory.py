"""Which node of this session each name means, and whether that still holds.

A download to a PLC may renumber its nodes and rearrange its structures under an open session, and
the old numbers may then name other variables.
"""

import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeVar

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.uaerrors import UaStatusCodeError

from connectors.opcua.nodes import NodeName, NodePath
from connectors.opcua.references import Browser, Children, local_target
from connectors.opcua.session import Session, in_batches, standard
from connectors.opcua.structures import DataTypes, Layout

RETRY = 2.0  # seconds between searches for what was not found
SEARCH_SHARE = 0.02  # of the time, at most
PATHS_PER_CHECK, TYPES_PER_CHECK = 50, 10

_Item = TypeVar("_Item")


class Rearranged(Exception):
    """What was found no longer holds, and must be found anew."""


class _Trail(NamedTuple):
    node: ua.NodeId
    names: tuple[ua.QualifiedName, ...]


class Directory:
    """`structured` are the positions of the nodes that fields are taken from."""

    def __init__(
        self, session: Session, names: Sequence[NodeName | NodePath], structured: Collection[int]
    ) -> None:
        self.nodes: list[ua.NodeId | None] = [None] * len(names)
        self.layouts: dict[int, Layout] = {}
        self.reasons: dict[int, str] = {}  # why a node was not found
        self._session, self._names, self._structured = session, names, structured
        self._types = DataTypes(session)
        self._namespaces: list[str] = []
        self._trails: list[_Trail] = []
        self._missing = list(range(len(names)))
        self._next_search = 0.0
        self._checks = 0

    async def search(self) -> list[int]:
        """Look for what is missing, if it is time to. Gives the positions that were found."""
        undefined = [each for each in self._structured if each not in self.layouts]
        if not (self._missing or undefined) or (began := time.monotonic()) < self._next_search:
            return []
        self._next_search = began + RETRY
        self._note_namespaces(await self._session.namespaces())
        paths = {}
        for position in self._missing:
            if isinstance(name := self._names[position], NodePath):
                paths[position] = name
            else:
                self._look_up(position, name)
        await self._follow(paths)
        await self._learn_layouts(undefined)
        found = [each for each in self._missing if self.nodes[each] is not None]
        self._missing = [each for each in self._missing if self.nodes[each] is None]
        self._next_search = began + max(RETRY, (time.monotonic() - began) / SEARCH_SHARE)
        return found

    async def verify(self, namespaces: Sequence[str]) -> None:
        """Raises `Rearranged`. Many paths take turns: a download that moves one moves most."""
        self._note_namespaces(namespaces)
        self._checks += 1
        definitions = self._types.definitions
        with suppress(UaStatusCodeError):  # a server that can't say gives no cause for doubt
            trails = self._turn(self._trails, PATHS_PER_CHECK)
            if not all(await in_batches(self._still_leads, trails, PATHS_PER_CHECK)):
                raise Rearranged
            if types := self._turn(list(definitions), TYPES_PER_CHECK):
                now = await self._session.attributes(types, AttributeIds.DataTypeDefinition)
                if any(definitions[each] != new for each, new in zip(types, now, strict=False)):
                    raise Rearranged

    def _turn(self, items: list[_Item], most: int) -> list[_Item]:
        turns = -(-len(items) // most) or 1
        return items[self._checks % turns :: turns]

    def _note_namespaces(self, namespaces: Sequence[str]) -> None:
        """A server that is still starting adds to them, which changes nothing."""
        if namespaces and list(namespaces[: len(self._namespaces)]) != self._namespaces:
            raise Rearranged
        self._namespaces = list(namespaces) or self._namespaces

    def _look_up(self, position: int, name: NodeName) -> None:
        namespace, identifier = name
        if isinstance(namespace, str):
            if namespace not in self._namespaces:
                self.reasons[position] = f"the server has no namespace {namespace}"
                return
            namespace = self._namespaces.index(namespace)
        self.nodes[position] = ua.NodeId(identifier, namespace)  # type: ignore[arg-type]

    async def _follow(self, paths: dict[int, NodePath]) -> None:
        """By browsing, since the service that follows paths wants each name's namespace."""
        browser = Browser(self._session)
        trails = dict.fromkeys(paths, _Trail(standard(ObjectIds.ObjectsFolder), ()))
        while trails:
            parents = list(dict.fromkeys(trail.node for trail in trails.values()))
            folders = dict(
                zip(parents, map(_by_name, await browser.children(parents)), strict=True)
            )
            walking, trails = trails, {}
            for position, (parent, behind) in walking.items():
                names = paths[position].names
                found = folders[parent].get(name := names[len(behind)], {})
                if len(found) != 1:
                    where = NodePath(names[: len(behind)]) if behind else "the Objects folder"
                    self.reasons[position] = f"{where} has {len(found) or 'no'} nodes named {name}"
                    continue
                ((node, step),) = found.items()
                trail = _Trail(node, (*behind, step))
                if len(trail.names) < len(names):
                    trails[position] = trail
                else:
                    self.nodes[position] = node
                    self._trails.append(trail)

    async def _learn_layouts(self, positions: list[int]) -> None:
        for position in positions:
            if (node := self.nodes[position]) is not None:
                (data_type,) = await self._session.attributes([node], AttributeIds.DataType)
                if isinstance(data_type, ua.NodeId) and (
                    layout := await self._types.layout(data_type)
                ):
                    self.layouts[position] = layout

    async def _still_leads(self, trails: Sequence[_Trail]) -> list[bool]:
        request = ua.TranslateBrowsePathsToNodeIdsRequest()
        downward = standard(ObjectIds.HierarchicalReferences)
        request.Parameters.BrowsePaths = [
            ua.BrowsePath(
                standard(ObjectIds.ObjectsFolder),
                ua.RelativePath(
                    [ua.RelativePathElement(downward, False, True, name) for name in trail.names]  # type: ignore[arg-type]
                ),
            )
            for trail in trails
        ]
        response = await self._session.call(request, ua.TranslateBrowsePathsToNodeIdsResponse)
        return [
            _leads_to(result, trail.node)
            for result, trail in zip(response.Results or (), trails, strict=False)
        ]


def _leads_to(result: ua.BrowsePathResult, node: ua.NodeId) -> bool:
    if result.StatusCode.name != "BadNoMatch" and not result.Targets:
        return True
    targets = {(t.TargetId.NamespaceIndex, t.TargetId.Identifier) for t in result.Targets or ()}
    return (node.NamespaceIndex, node.Identifier) in targets


def _by_name(children: Children) -> dict[str, dict[ua.NodeId, ua.QualifiedName]]:
    named: dict[str, dict[ua.NodeId, ua.QualifiedName]] = {}
    for reference in () if isinstance(children, str) else children:
        if node := local_target(reference):
            named.setdefault(reference.BrowseName.Name or "", {})[node] = reference.BrowseName
    return named
