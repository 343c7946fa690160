"""How operating modes are tracked."""

from msgspec import Struct


class ModeSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How operating modes are tracked."""
