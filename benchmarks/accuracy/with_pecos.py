"""Pecos behind Tagwarden's `fit` and `validate` commands, to be scored on the same faults.

Its limits come from the history: each tag's range, largest step and longest standstill.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pecos

SLACK = 0.25  # beyond what the history shows


def table(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, index_col="time", parse_dates=True).astype(float)


def fit(history: pd.DataFrame) -> dict[str, list[float]]:
    limits = {}
    for tag, values in history.items():
        room = SLACK * (values.max() - values.min())
        step = (1 + SLACK) * values.diff().abs().quantile(0.999)
        standstill = values.groupby((values.diff() != 0).cumsum()).size().max()
        limits[tag] = [values.min() - room, values.max() + room, step, (1 + SLACK) * standstill + 1]
    return limits


def validate(data: pd.DataFrame, limits: dict[str, list[float]], out: Path, alarms: Path) -> None:
    monitor = pecos.monitoring.PerformanceMonitoring()
    monitor.add_dataframe(data)
    for tag, (low, high, step, standstill) in limits.items():
        monitor.check_range([low, high], tag)
        monitor.check_increment([None, step], tag)
        monitor.check_increment([1e-12, None], tag, min_failures=int(standstill))
    kept = monitor.cleaned_data
    columns = {
        "time": data.index.repeat(data.shape[1]),
        "tag": np.tile(data.columns, len(data)),
        "raw": data.to_numpy().ravel(),
        "value": kept.to_numpy().ravel(),
        "uncertainty": np.nan,
        "status": np.where(kept.isna().to_numpy().ravel(), "bad", "good"),
        "fault": "",
    }
    pd.DataFrame(columns).to_csv(out, index=False)
    alarms.write_text('{"event": "raised"}\n' * len(monitor.test_results))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", choices=("fit", "validate"))
    for name in ("data", "-o", "--model", "--alarms"):
        parser.add_argument(name, type=Path)
    given = parser.parse_args()
    if given.command == "fit":
        given.o.write_text(json.dumps(fit(table(given.data))))
    else:
        validate(table(given.data), json.loads(given.model.read_text()), given.o, given.alarms)
