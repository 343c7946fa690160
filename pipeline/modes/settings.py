"""How operating modes are tracked."""

from typing import Annotated, Literal

from msgspec import Meta, Struct


class ModeSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How operating modes are tracked."""

    window: Annotated[
        int, Meta(ge=30, le=3600, description="Rows in a window; about as long as a change takes.")
    ] = 180
    sliding: Annotated[
        bool, Meta(description="Look three times per window. If false, windows tumble.")
    ] = True
    load_swing: Annotated[
        float,
        Meta(ge=0, le=1, description="Throughput may move by this share within one mode."),
    ] = 0.25
    most: Annotated[
        int, Meta(ge=1, le=32, description="Modes remembered; 1 turns the tracking off.")
    ] = 8
    cluster_on: Annotated[
        Literal["progress", "tags"],
        Meta(description="What DBSCAN sees: the tags' median progress, or each that moved."),
    ] = "progress"
