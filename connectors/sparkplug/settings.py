"""The [sparkplug] table."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

_ID = r"^[^/+#\x00-\x1f\x7f-\x9f]+\Z"  # one topic level


class SparkplugSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Also publish as a Sparkplug B 3.0 edge node, to the broker of [mqtt]."""

    group: Annotated[str, Meta(pattern=_ID, max_length=200, description="The group id.")] = (
        "tagwarden"
    )
    node: (
        Annotated[
            str,
            Meta(pattern=_ID, max_length=200, description="The edge node id; the agent's name."),
        ]
        | None
    ) = None
    primary_host: (
        Annotated[
            str,
            Meta(pattern=_ID, max_length=200, description="Send only while this host is online."),
        ]
        | None
    ) = None
    backlog_megabytes: Annotated[
        float,
        Meta(ge=0.1, le=1e6, description="Disk space for data that waits to go as historical."),
    ] = 100.0
    uncertain_as: Annotated[
        Literal["stale", "good", "bad"],
        Meta(description="Quality of suspect and substituted values: Sparkplug has no Uncertain."),
    ] = "stale"
