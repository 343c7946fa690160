"""How a tag is checked against its own past."""

from msgspec import Struct


class PastSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How a tag is checked against its own past."""
