"""The [agent] table."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct


class AgentSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The service as a whole."""

    name: Annotated[
        str,
        Meta(min_length=1, max_length=100, description="Names this agent in its MQTT topics."),
    ] = "edge1"
    period: Annotated[float, Meta(ge=0.005, le=3600, description="Seconds between frames.")] = 1.0
    state_dir: Annotated[
        Path,
        Meta(description="Folder for the outbox, certificates and what was learned."),
    ] = Path("state")
    model: (
        Annotated[Path, Meta(description="A file from `tagwarden fit`, to start from.")] | None
    ) = None
    timestamps: Annotated[
        Literal["agent", "source"],
        Meta(description="Whose clock dates a frame. A source's is used only while it is sane."),
    ] = "agent"
    save_period: Annotated[
        float,
        Meta(
            ge=1,
            le=86400,
            description="Seconds between saves of what an asset has learned. "
            "A change of verdict is saved at once.",
        ),
    ] = 3600.0
    publish_worklist: Annotated[
        bool, Meta(description="Keep each asset's worklist retained on the broker.")
    ] = True
    log_level: Annotated[
        Literal["debug", "info", "warning", "error"],
        Meta(description="The least grave message that is logged."),
    ] = "info"
