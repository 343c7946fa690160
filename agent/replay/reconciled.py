"""The lines of `--reconciled` and `--totals`."""

from collections.abc import Iterable, Sequence

import numpy as np
from msgspec.structs import replace

from agent.kpis.calculator import Kpis
from agent.replay import rows
from connectors.history.cells import Texts
from pipeline.spec import AssetSpec
from pipeline.types import Floats, Results, Total

RECONCILED_HEADER = b"time,asset,name,value,uncertainty,chi2,dof\n"
TOTALS_HEADER = b"start,period,asset,name,mean,total,uncertainty,unit,coverage\n"


def publishing(spec: AssetSpec) -> AssetSpec:
    return replace(spec, reconciliation=replace(spec.reconciliation, publish=True))


def reconciled_lines(
    times: list[str], assets: Iterable[tuple[str, Results, Kpis, Floats]]
) -> Texts:
    """Each asset's names, then its KPIs, which have no global test."""
    labels: list[str] = []
    parts = [np.zeros((4, len(times), 0))]
    for asset, results, kpis, values in assets:
        labels += [f"{rows.cell(asset)},{rows.cell(name)}" for name in (*kpis.solved, *kpis.names)]
        if book := results.reconciliation:
            test = book.chi2[:, None], np.where(np.isnan(book.chi2), np.nan, book.dof)[:, None]
            parts.append(np.array(np.broadcast_arrays(book.value, book.uncertainty, *test)))
        if results.kpi_uncertainty is not None:
            nothing = np.full(values.shape, np.nan)
            parts.append(np.array([values, results.kpi_uncertainty, nothing, nothing]))
    return rows.kpi_lines(times, labels, *np.concatenate(parts, axis=2))


def total_lines(totals: Sequence[tuple[str, Total]]) -> bytes:
    totals = sorted(totals, key=lambda each: (each[1].start, each[1].period, each[0]))
    starts = rows.iso_times(np.array([total.start for _, total in totals]), 0)
    lines = []
    for start, (asset, each) in zip(starts, totals, strict=True):
        numbers = ("" if n is None else repr(n) for n in (each.mean, each.total, each.uncertainty))
        words = map(rows.cell, (each.period, asset, each.name))
        cells = (start, *words, *numbers, rows.cell(each.unit), f"{each.coverage:.6g}")
        lines.append(",".join(cells) + "\n")
    return "".join(lines).encode()
