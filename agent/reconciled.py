"""An asset's reconciliation as it is published, over MQTT and to the page."""

from functools import cache
from typing import Annotated, Literal

from msgspec import Meta, Struct

from pipeline.types import Reconciliation, Total


class Estimate(Struct, gc=False):
    """A reconciled value. Both fields are null if it can't be known."""

    value: float | None
    uncertainty: Annotated[float | None, Meta(description="Half-width of the 95 % interval.")]


class PeriodTotal(Struct, gc=False):
    """One name's reconciled values over an hour or a day that has just ended."""

    period: Literal["hour", "day"]
    start: Annotated[str, Meta(description="ISO 8601, UTC.")]
    name: str
    mean: float
    total: Annotated[float | None, Meta(description="Null unless the name's unit is a rate.")]
    uncertainty: Annotated[float | None, Meta(description="Of the total, at 95 %.")]
    unit: Annotated[str, Meta(description="Of the total.")]
    coverage: Annotated[float, Meta(description="Share of the period that had a value.")]


class Reconciled(Struct, omit_defaults=True, gc=False):
    """The solution of the asset's equations."""

    values: Annotated[
        dict[str, Estimate], Meta(description="Tags, unmeasured names, constants and terms.")
    ]
    chi2: Annotated[float | None, Meta(description="The global test's statistic.")]
    dof: Annotated[int, Meta(description="Its degrees of freedom.")]
    limit: Annotated[float | None, Meta(description="Sound meters exceed it in 5 % of rows.")]
    reason: Annotated[str | None, Meta(description="Why this row has no solution.")] = None
    totals: list[PeriodTotal] | None = None


@cache
def global_limit(dof: int) -> float | None:
    from scipy.special import chdtri

    return float(chdtri(dof, 0.05)) if dof else None


def period_total(total: Total, start: str) -> PeriodTotal:
    numbers = (total.mean, total.total, total.uncertainty)
    return PeriodTotal(total.period, start, total.name, *numbers, total.unit, total.coverage)


def reconciled_row(book: Reconciliation, row: int) -> Reconciled:
    estimates = map(Estimate, book.value[row].tolist(), book.uncertainty[row].tolist())
    values, dof = dict(zip(book.names, estimates, strict=True)), book.dof.item(row)
    return Reconciled(
        values, book.chi2.item(row), dof, global_limit(dof), book.reasons[row] or None
    )
