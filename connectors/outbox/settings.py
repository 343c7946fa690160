"""The [outbox] table."""

from typing import Annotated

from msgspec import Meta, Struct


class OutboxSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Where messages wait for the broker."""

    max_megabytes: Annotated[
        float,
        Meta(ge=0.1, le=1e6, description="Size cap. Past it, the oldest data is dropped first."),
    ] = 500.0
