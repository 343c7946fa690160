"""How faults are classified."""

from typing import Annotated, Literal

from msgspec import Meta, Struct


class ClassifierSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How faults are classified."""

    method: Annotated[
        Literal["network", "tree", "neighbour", "rule"],
        Meta(description="Neural network, decision tree, nearest neighbour or the published rule."),
    ] = "network"
