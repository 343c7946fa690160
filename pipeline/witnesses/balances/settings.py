"""How the declared balances are tested."""

from msgspec import Struct


class BalanceSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How the declared balances are tested."""
