"""Node ids, paths and fields as users write them."""

import base64
import re
from typing import NamedTuple
from urllib.parse import unquote
from uuid import UUID

_FORM = re.compile(r"(?:ns=([0-9]{1,5});|nsu=(.+?);)?([isgb])=(.+)", re.DOTALL)
_ADVICE = 'write it like "ns=2;s=FT101", "ns=2;i=1001" or "nsu=urn:plant;s=FT101"'
_STEP = r"(?:[^/&]|&.)+"
_FIELD = re.compile(r'(?:"([^"]+)"|([^."\[\]]+))((?:\[[0-9]{1,9}\])*)(?:\.(?!\Z)|\Z)')


class NodePath(NamedTuple):
    """Browse names from below the Objects folder. As in OPC 10000-4, A.2, `&` escapes."""

    names: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "NodePath":
        """Raises `ValueError` with the cure."""
        steps = re.findall(_STEP, text, re.DOTALL)
        if not steps or "/".join(steps) != text.removeprefix("/"):
            raise ValueError('write it like "Plant/Boiler/FT101", with &/ for / and && for &')
        return cls(tuple(re.sub(r"&([/&])", r"\1", step) for step in steps))

    def __str__(self) -> str:
        return "/".join(re.sub(r"([/&])", r"&\1", name) for name in self.names)


def field_steps(text: str) -> tuple[str | int, ...]:
    """The names and indexes in `Motor.Temperatures[2]`. Raises `ValueError` with the cure."""
    found = list(_FIELD.finditer(text))
    if not found or "".join(each[0] for each in found) != text:
        raise ValueError('write it like "Motor.Speed" or "Zones[2].PV"')
    steps: list[str | int] = []
    for each in found:
        steps += [each[1] or each[2], *map(int, re.findall("[0-9]+", each[3]))]
    return tuple(steps)


class NodeName(NamedTuple):
    """Only the first `;` separates: the rest belongs to the id."""

    namespace: int | str  # an index, or a URI to look up on every connect
    identifier: int | str | UUID | bytes

    @classmethod
    def parse(cls, text: str) -> "NodeName":
        """Raises `ValueError` with the cure."""
        if not (match := _FORM.fullmatch(text)) or int(match[1] or 0) > 0xFFFF:
            raise ValueError(f"{text!r} is not a node id: {_ADVICE}")
        index, uri, kind, identifier = match.groups()
        try:
            return cls(unquote(uri) if uri else int(index or 0), _identifier(kind, identifier))
        except ValueError:
            raise ValueError(f"{identifier!r} cannot follow {kind}=: {_ADVICE}") from None

    def __str__(self) -> str:
        if isinstance(self.namespace, str):
            prefix = "nsu=" + self.namespace.replace("%", "%25").replace(";", "%3B")
        else:
            prefix = f"ns={self.namespace}"
        match self.identifier:
            case bytes(raw):
                return f"{prefix};b={base64.b64encode(raw).decode()}"
            case UUID():
                return f"{prefix};g={self.identifier}"
            case int():
                return f"{prefix};i={self.identifier}"
        return f"{prefix};s={self.identifier}"


def _identifier(kind: str, text: str) -> int | str | UUID | bytes:
    match kind:
        case "s":
            return text
        case "g":
            return UUID(text)
        case "b":
            return base64.b64decode(text, validate=True)
    if not 0 <= int(text) < 2**32:
        raise ValueError(text)
    return int(text)
