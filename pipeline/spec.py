"""What the user tells the pipeline about an asset. Light enough for `check` to import."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from pipeline.classify.settings import ClassifierSettings
from pipeline.modes.settings import ModeSettings
from pipeline.witnesses.balances.settings import BalanceSettings
from pipeline.witnesses.past.settings import PastSettings
from pipeline.witnesses.physics.settings import PhysicsSettings

MOST_TAGS = 5000


class TagSpec(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What is known of one tag."""

    unit: Annotated[str, Meta(description="Engineering unit, for display.")] = ""
    sigma: (
        Annotated[float, Meta(gt=0, description="Measurement noise; estimated if left out.")] | None
    ) = None
    role: Annotated[
        Literal["sensor", "setpoint", "output"],
        Meta(description="Setpoints and controller outputs inform, and are never replaced."),
    ] = "sensor"
    kind: (
        Annotated[
            Literal["analog", "total", "angle", "state"],
            Meta(description="What kind of signal it is; detected if left out."),
        ]
        | None
    ) = None
    min: Annotated[float, Meta(description="A lower reading is out of range.")] | None = None
    max: Annotated[float, Meta(description="A higher reading is out of range.")] | None = None
    in_service: Annotated[
        bool, Meta(description="If false, the tag is estimated from others and raises no alarm.")
    ] = True


class AssetSpec(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A set of tags that are validated together."""

    tags: Annotated[dict[str, TagSpec], Meta(description="The asset's tags, by name.")]
    balances: Annotated[
        tuple[str, ...], Meta(description='Linear balances, such as "water + spray = steam".')
    ] = ()
    sensitivity: Annotated[
        float,
        Meta(ge=0.25, le=4, description="Above 1 finds smaller faults and raises more alarms."),
    ] = 1.0
    spike_false_rate: Annotated[
        float,
        Meta(ge=0, le=0.2, description="Share of good readings that may be cleaned as spikes."),
    ] = 0.0002
    peers: Annotated[bool, Meta(description="Learn which tags vouch for each other.")] = True
    past: PastSettings = PastSettings()
    reconciliation: BalanceSettings = BalanceSettings()
    physics: PhysicsSettings | None = None
    classifier: ClassifierSettings = ClassifierSettings()
    modes: ModeSettings = ModeSettings()
