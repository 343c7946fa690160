"""Node ids as users write them. Only the first `;` separates: the rest belongs to the id."""

import base64
import re
from typing import NamedTuple
from urllib.parse import unquote
from uuid import UUID

_FORM = re.compile(r"(?:ns=([0-9]{1,5});|nsu=(.+?);)?([isgb])=(.+)", re.DOTALL)
_ADVICE = 'write it like "ns=2;s=FT101", "ns=2;i=1001" or "nsu=urn:plant;s=FT101"'


class NodeName(NamedTuple):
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
