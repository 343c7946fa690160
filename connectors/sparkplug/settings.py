"""The [sparkplug] table."""

from typing import Annotated

from msgspec import Meta, Struct

_ID = r"^[^/+#\x00-\x1f\x7f-\x9f]+\Z"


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
    backlog_mb: Annotated[
        float,
        Meta(ge=0, le=10_000, description="Disk space for data that waits to go as historical."),
    ] = 100.0
