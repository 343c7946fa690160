"""The [report_by_exception] table."""

from typing import Annotated

from msgspec import Meta, Struct


class ExceptionSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Publish a tag only when it has changed, for thin links. Applies to MQTT and Sparkplug."""

    deadband: Annotated[
        float,
        Meta(ge=0, le=1e6, description="Least change to report, in multiples of its uncertainty."),
    ] = 1.0
    deadband_percent: Annotated[
        float,
        Meta(ge=0, le=100, description="Least change to report, in % of the value last sent."),
    ] = 0.0
    heartbeat: Annotated[
        float, Meta(gt=0, le=86_400, description="Seconds after which every tag is sent anyway.")
    ] = 60.0
