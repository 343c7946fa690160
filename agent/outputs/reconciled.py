"""An asset's reconciliation as further SCADA variables, after its tags and KPIs."""

from collections.abc import Mapping
from math import isnan, nan

from agent.reconciled import global_limit
from connectors.readings import Reading
from pipeline.types import Results

GLOBAL_TEST = ("global_test.chi2", "global_test.dof", "global_test.limit")


def reconciled_layout(units: Mapping[str, str]) -> dict[str, str]:
    named = {f"reconciled.{name}": unit for name, unit in units.items()}
    return named | dict.fromkeys(GLOBAL_TEST if named else (), "")


def reconciled_readings(
    units: Mapping[str, str], results: Results, row: int, tags: Mapping[str, Reading]
) -> dict[str, Reading]:
    """While a tag in the equations is suspect, so is all that follows from them."""
    if not units:
        return {}
    numbers = [(nan, nan)] * (len(units) + len(GLOBAL_TEST))
    status = "bad"
    if (book := results.reconciliation) and not book.reasons[row]:
        dof = book.dof.item(row)
        numbers = list(zip(book.value[row].tolist(), book.uncertainty[row].tolist(), strict=True))
        numbers += [(each, nan) for each in (book.chi2.item(row), dof, global_limit(dof) or nan)]
        doubted = any(tags[name].status == "suspect" for name in book.names[: book.tags])
        status = "suspect" if doubted else "good"
    return {
        name: Reading(float(value), nan, doubt, nan, "bad" if isnan(value) else status, None, None)
        for name, (value, doubt) in zip(reconciled_layout(units), numbers, strict=True)
    }
