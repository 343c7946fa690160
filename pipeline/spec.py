"""What the user tells the pipeline about an asset. Light enough for `check` to import."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from pipeline.classify.settings import ClassifierSettings
from pipeline.modes.settings import ModeSettings
from pipeline.reconciliation.equipment import EquipmentSettings, StreamSettings
from pipeline.witnesses.balances.settings import BalanceSettings
from pipeline.witnesses.filters.settings import FilterSettings
from pipeline.witnesses.past.settings import PastSettings
from pipeline.witnesses.physics.settings import PhysicsSettings

MOST_TAGS = 5000

# In the tag's unit, or as a share of the reading.
Amount = Annotated[float, Meta(gt=0)] | Annotated[str, Meta(pattern=r"^\s*\d*\.?\d+\s*%\s*$")]


def fixed_and_share(amount: float | str | None) -> tuple[float, float]:
    """An amount as a part that is fixed and a part that goes with the reading.

    >>> fixed_and_share("0.5%"), fixed_and_share(2)
    ((0.0, 0.005), (2.0, 0.0))
    """
    if isinstance(amount, str):
        return 0.0, float(amount.strip().removesuffix("%")) / 100
    return float(amount or 0), 0.0


def titled(tag: str, description: str) -> str:
    """A tag as a person reads it.

    >>> titled("FT-101", "feedwater"), titled("FT-102", "")
    ('FT-101 (feedwater)', 'FT-102')
    """
    return f"{tag} ({description})" if description else tag


class TagSpec(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What is known of one tag."""

    unit: Annotated[str, Meta(description="Engineering unit, for display and conversion.")] = ""
    description: Annotated[str, Meta(description="What the tag measures, for display.")] = ""
    sigma: (
        Annotated[
            Amount, Meta(description='Measurement noise: a number, or "1%"; estimated if left out.')
        ]
        | None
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
    wraps_at: (
        Annotated[float, Meta(gt=0, description="Where a total or an angle starts again at zero.")]
        | None
    ) = None
    accuracy: (
        Annotated[
            Amount,
            Meta(description='95 % limit of a sound meter\'s lasting error: a number, or "0.5%".'),
        ]
        | None
    ) = None
    tolerance: (
        Annotated[
            Amount,
            Meta(description='The error at which to recalibrate: a number, or "2%".'),
        ]
        | None
    ) = None
    min: Annotated[float, Meta(description="A lower reading is out of range.")] | None = None
    max: Annotated[float, Meta(description="A higher reading is out of range.")] | None = None
    in_service: Annotated[
        bool, Meta(description="If false, the tag is estimated from others and raises no alarm.")
    ] = True
    ignore_when: Annotated[
        str, Meta(description='While this holds, the reading is not used: "cal_bit or flow < 5".')
    ] = ""

    @property
    def fixed_sigma(self) -> float | None:
        """The noise, unless it goes with the reading or is not given."""
        return fixed_and_share(self.sigma)[0] or None


class AssetSpec(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A set of tags that are validated together."""

    tags: Annotated[dict[str, TagSpec], Meta(description="The asset's tags, by name.")]
    balances: Annotated[
        tuple[str, ...], Meta(description='Equations, such as "water + spray = steam".')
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
    streams: dict[str, StreamSettings] = {}
    equipment: dict[str, EquipmentSettings] = {}
    filters: dict[str, FilterSettings] = {}
