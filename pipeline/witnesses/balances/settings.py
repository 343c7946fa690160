"""How the declared balances are tested."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

Method = Literal["adaptive", "steady", "imb", "kalman", "dredge"]
Test = Literal["measurement", "global", "constraint", "glr", "pca", "fisher", "evolved"]
Correlation = tuple[str, str, Annotated[float, Meta(gt=-1, lt=1)]]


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
