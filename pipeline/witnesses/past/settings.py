"""How a tag is checked against its own past."""

from typing import Annotated, Literal

from msgspec import Meta, Struct


class PastSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How a tag is checked against its own past."""

    method: Annotated[
        Literal["adaptive", "filter_cleaner", "hampel"],
        Meta(description="How spikes are found. The last two are the published methods."),
    ] = "adaptive"
    window: Annotated[
        int, Meta(ge=30, le=1000, description="Readings that `filter_cleaner` and `hampel` fit to.")
    ] = 100
    order: Annotated[
        Literal[1, 2, 3, 4, "aic", "bic"],
        Meta(description="Autoregressive order of `filter_cleaner`, or how to choose it."),
    ] = 1
    psi: Annotated[
        Literal["reject", "clip"],
        Meta(description="Whether `filter_cleaner` ignores a spike, or takes it in at the limit."),
    ] = "reject"
