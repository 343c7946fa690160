"""How faults are classified."""

from msgspec import Struct


class ClassifierSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How faults are classified."""
