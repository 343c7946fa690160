"""How the declared balances are tested."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

Method = Literal["adaptive", "steady", "imb", "kalman", "dredge"]
Test = Literal["measurement", "global", "constraint", "glr", "pca", "fisher", "evolved"]
Correlation = tuple[str, str, Annotated[float, Meta(gt=-1, lt=1)]]
Number = Annotated[float, Meta(ge=-1e30, le=1e30)]


class ConstantSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A slowly changing constant that is estimated, such as a heat-transfer coefficient."""

    start: Annotated[Number, Meta(description="What it is thought to be.")]
    spread: Annotated[
        float, Meta(gt=0, le=1e30, description="The standard deviation of that guess.")
    ]
    drift: Annotated[
        float, Meta(ge=0, le=1e30, description="The standard deviation of its change in a day.")
    ] = 0.0


class BalanceSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How the declared balances are tested."""

    unmeasured: Annotated[
        tuple[str, ...], Meta(description="Streams that appear in balances but have no meter.")
    ] = ()
    correlations: Annotated[
        tuple[Correlation, ...],
        Meta(description='Meters whose errors go together, such as [["a", "b", 0.2]].'),
    ] = ()
    method: Annotated[
        Method,
        Meta(
            description="adaptive learns standing imbalance and storage lag; steady trusts the "
            "balances as written; imb, kalman and dredge are the published dynamic methods."
        ),
    ] = "adaptive"
    test: Annotated[
        Test,
        Meta(description="The test of a single row; fisher and evolved combine the other five."),
    ] = "measurement"
    calibrated: Annotated[
        bool, Meta(description="Judge the test by its real null distribution, not by its table.")
    ] = True
    accumulate: Annotated[
        bool, Meta(description="Add up evidence over rows, to find small lasting errors.")
    ] = True
    start: Annotated[
        dict[str, Number], Meta(description="First guesses for unmeasured names: { vent = 3.0 }.")
    ] = {}
    units: Annotated[
        dict[str, str], Meta(description='Units of names that are not tags: { vent = "t/h" }.')
    ] = {}
    terms: Annotated[
        dict[str, str],
        Meta(description='Named expressions, for use and to publish: { h1 = "h_steam(p, t)" }.'),
    ] = {}
    constants: dict[str, ConstantSettings] = {}
    barometer: Annotated[
        str | Annotated[float, Meta(ge=0.3, le=1.2)],
        Meta(description="What gauge pressures are added to: a tag, or bar."),
    ] = 1.01325
    publish: Annotated[
        bool,
        Meta(
            description="Publish unmeasured values, uncertainties, the global test and totals for "
            "linear balances too. With other equations they always are."
        ),
    ] = False
    day_starts: Annotated[
        float, Meta(gt=-24, lt=24, description="Hours after midnight UTC, for the daily totals.")
    ] = 0.0
