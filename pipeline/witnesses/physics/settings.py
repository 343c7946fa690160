"""The plant model to follow, and the tags that it uses."""

from msgspec import Struct


class PhysicsSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The plant model to follow, and the tags that it uses."""
