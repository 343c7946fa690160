"""An [assets.<asset>.kpis.<name>] table."""

from collections.abc import Collection, Mapping
from math import isfinite
from typing import Annotated, Literal

from msgspec import Meta, Struct

from agent.kpis.expression import parse, vocabulary
from pipeline.errors import UserError
from pipeline.spec import AssetSpec

MOST_KPIS = 500


class KpiSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A figure computed from validated values, with optional limits."""

    expression: Annotated[
        str, Meta(description='Arithmetic on tags and earlier KPIs: "mean(steam / fuel, 600)".')
    ]
    unit: Annotated[str, Meta(description="Engineering unit, for display.")] = ""
    high: Annotated[float, Meta(description="A higher value raises an alarm.")] | None = None
    low: Annotated[float, Meta(description="A lower value raises an alarm.")] | None = None
    deadband: (
        Annotated[
            float,
            Meta(ge=0, description="How far back inside a limit it clears; 1 % of it by default."),
        ]
        | None
    ) = None
    on_delay: Annotated[
        float, Meta(ge=0, description="Seconds past a limit before the alarm is raised.")
    ] = 0.0
    off_delay: Annotated[
        float, Meta(ge=0, description="Seconds back inside before it is cleared.")
    ] = 0.0
    severity: Annotated[
        Literal["low", "medium", "high"], Meta(description="The severity of its alarm.")
    ] = "medium"
    action: Annotated[str, Meta(description="What its alarm tells the operator to do.")] = (
        "Inspect the process."
    )


def kpi_problems(
    kpis: Mapping[str, KpiSettings], tags: Collection[str], spec: AssetSpec | None = None
) -> list[str]:
    """Each problem starts with its place within the asset, such as `kpis.yield.expression: `."""
    if len(kpis) > MOST_KPIS:
        return [f"kpis: an asset may have {MOST_KPIS} KPIs at most. Split it."]
    problems, (solved, units) = [], vocabulary(spec if kpis else None)
    known = {*tags, *solved}
    for name, kpi in kpis.items():
        try:
            parse(kpi.expression, known, units)
        except UserError as error:
            problems.append(f"kpis.{name}.expression: {error}")
        if name in known:
            problems.append(
                f"kpis.{name}: a tag or an unmeasured value has this name too. Rename the KPI."
            )
        if kpi.low is not None and kpi.high is not None and kpi.low >= kpi.high:
            problems.append(f"kpis.{name}.low: it must be below high ({kpi.high:g}).")
        problems += [
            f"kpis.{name}.{key}: it must be a finite number."
            for key in ("low", "high", "deadband", "on_delay", "off_delay")
            if not isfinite(getattr(kpi, key) or 0)
        ]
        known.add(name)
    return problems
