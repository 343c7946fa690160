"""The [alarms] table."""

from typing import Annotated

from msgspec import Meta, Struct

YEAR = 366 * 86_400.0


class AlarmSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How conditions become alarms."""

    on_delay: Annotated[
        float, Meta(ge=0, le=YEAR, description="Seconds that a condition must last to be raised.")
    ] = 0.0
    off_delay: Annotated[
        float, Meta(ge=0, le=YEAR, description="Seconds that it must stay away to be cleared.")
    ] = 0.0
    flood_count: Annotated[
        int,
        Meta(ge=0, description="More alarms per asset and window fold into one; 0 never folds."),
    ] = 10
    flood_window: Annotated[
        float, Meta(gt=0, le=YEAR, description="Seconds over which a flood is counted.")
    ] = 600.0
    longest_shelve: Annotated[
        float, Meta(gt=0, le=YEAR, description="Most seconds for which an alarm may be shelved.")
    ] = 7 * 86_400.0
    suppress_when_shut_down: Annotated[
        bool, Meta(description="Hold back sensor and KPI alarms while an asset is shut down.")
    ] = True
    history_megabytes: Annotated[
        float, Meta(ge=0.01, le=10_000, description="Disk space for past alarm events, in MB.")
    ] = 20.0
