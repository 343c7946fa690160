"""A server's own data types, from their definitions (OPC 10000-3, 8.48; OPC 10000-6, 5.2.6).

asyncua would turn the server's names into Python code and keep it for the whole process, where
two PLCs, or one before and after a download, would share one layout.
"""

from typing import Any, NamedTuple

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.ua_binary import Primitives, unpack_uatype

from connectors.opcua.references import local_target
from connectors.opcua.session import Session, standard

DEEPEST = 16
_LAST_BUILT_IN = ObjectIds.DiagnosticInfo


class Field(NamedTuple):
    name: str
    kind: "Layout | ua.VariantType"
    rank: int  # below 1 for a single value
    optional: bool


class Layout(NamedTuple):
    form: ua.StructureType
    fields: tuple[Field, ...]

    def decode(self, body: Buffer) -> dict[str, Any]:
        """Raises one of `MALFORMED`. Absent fields are left out."""
        fields = list(self.fields)
        if self.form == ua.StructureType.Union:
            chosen = Primitives.UInt32.unpack(body)
            fields = fields[chosen - 1 : chosen] if chosen else []
        elif self.form == ua.StructureType.StructureWithOptionalFields:
            mask = Primitives.UInt32.unpack(body)
            given = iter([mask >> bit & 1 for bit in range(len(fields))])
            fields = [field for field in fields if not field.optional or next(given)]
        return {field.name: _decode_field(field, body) for field in fields}


def _decode_field(field: Field, body: Buffer) -> Any:
    def one() -> Any:
        kind = field.kind
        return kind.decode(body) if isinstance(kind, Layout) else unpack_uatype(kind, body)

    if field.rank < 1:
        return one()
    count = Primitives.Int32.unpack(body)
    if field.rank > 1:  # that counted its dimensions; it is read as one flat array
        dimensions, count = count, int(count > 0)
        for _ in range(dimensions):
            count *= Primitives.Int32.unpack(body)
    if count > len(body):
        raise ValueError("the array is longer than the structure")
    return [one() for _ in range(count)]


class DataTypes:
    def __init__(self, session: Session) -> None:
        self.definitions: dict[ua.NodeId, Any] = {}  # those in use, as they were read
        self._session = session
        self._roots: dict[ua.NodeId, int | None] = {}

    async def root(self, data_type: ua.NodeId) -> int | None:
        """The built-in type, or Enumeration, that a data type derives from."""
        if data_type not in self._roots:
            node: ua.NodeId | None = data_type
            for _ in range(DEEPEST):
                if node is None or _as_root(node):
                    break
                node = await self._supertype(node)
            self._roots[data_type] = _as_root(node) if node else None
        return self._roots[data_type]

    async def layout(self, data_type: ua.NodeId, depth: int = 0) -> Layout | None:
        """None unless the server defines the structure, and all that is in it."""
        if data_type not in self.definitions:
            (read,) = await self._session.attributes([data_type], AttributeIds.DataTypeDefinition)
            self.definitions[data_type] = read
        definition = self.definitions[data_type]
        if not isinstance(definition, ua.StructureDefinition) or depth > DEEPEST:
            return None
        if definition.StructureType > ua.StructureType.Union:  # its fields may hold subtypes
            return None
        fields = []
        for each in definition.Fields or ():
            if (kind := await self._kind(each.DataType, depth)) is None:
                return None
            fields.append(Field(each.Name or "", kind, each.ValueRank, each.IsOptional))
        return Layout(definition.StructureType, tuple(fields))

    async def _kind(self, data_type: ua.NodeId, depth: int) -> Layout | ua.VariantType | None:
        root = await self.root(data_type)
        if root == ObjectIds.Structure and not _as_root(data_type):
            return await self.layout(data_type, depth + 1)
        if root == ObjectIds.Enumeration:
            return ua.VariantType.Int32
        return None if root is None else ua.VariantType(root)

    async def _supertype(self, data_type: ua.NodeId) -> ua.NodeId | None:
        request = ua.BrowseRequest()
        request.Parameters.NodesToBrowse = [
            ua.BrowseDescription(
                NodeId=data_type,
                BrowseDirection=ua.BrowseDirection.Inverse,
                ReferenceTypeId=standard(ObjectIds.HasSubtype),
            )
        ]
        (result,) = (await self._session.call(request, ua.BrowseResponse)).Results
        return local_target(result.References[0]) if result.References else None


def _as_root(node: ua.NodeId) -> int | None:
    number = node.Identifier
    if node.NamespaceIndex or not isinstance(number, int):
        return None
    return number if 0 < number <= _LAST_BUILT_IN or number == ObjectIds.Enumeration else None
