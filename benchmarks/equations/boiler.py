"""Heat balances on the real 225 MW boiler: python -m benchmarks.equations.boiler DATA"""

import argparse
import csv
from datetime import datetime
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from agent.config import load_config
from pipeline.engine import Pipeline
from pipeline.fitting import fit
from pipeline.spec import AssetSpec
from pipeline.types import STATUS_NAMES, Block, Floats

CONFIG = Path(__file__).with_name("boiler.toml")
FEED, STEAM, POWER, DRIFTING = "1FWS-FWFLW-A", "1FWS-STMFLW-A", "1JT66801S", "C411"
DRIFT, ONSET, RAMP = 5.0, 100, 400  # °F, and rows of the second half


def read(data: Path, spec: AssetSpec) -> tuple[Floats, Floats]:
    with (data / "plants" / "drum_boiler_225mw.csv").open() as file:
        rows = list(csv.DictReader(file))
    times = [datetime.fromisoformat(row["time"]).timestamp() for row in rows]
    return np.array(times), np.array([[float(row[t] or "nan") for t in spec.tags] for row in rows])


def drift_trial(spec: AssetSpec, time: Floats, values: Floats, size: float) -> str:
    """Fit on the first half, and validate the second with the drift added."""
    half, column = len(time) // 2, list(spec.tags).index(DRIFTING)
    model = fit(spec, Block.of(time[:half], values[:half]))[0]
    drift = size * np.clip((np.arange(len(time) - half) - ONSET) / RAMP, 0, 1)
    drifted = values[half:].copy()
    drifted[:, column] += drift
    results = Pipeline(spec, model=model).process(Block.of(time[half:], drifted))
    raised = [each for each in results.findings if each.change == "raised"]
    named = [each.time for each in results.findings if each.tags == (DRIFTING,)]
    when = f"at {drift[np.searchsorted(results.time, named[0])]:+.1f} °F" if named else "no"
    others = [each for each in raised if DRIFTING not in each.tags]
    status = STATUS_NAMES[np.bincount(results.status[ONSET + RAMP :, column]).argmax()]
    return f"{when} | {status} | {len(raised) - len(others)} | {len(others)}"


def meters(spec: AssetSpec, time: Floats, values: Floats) -> None:
    """Reading minus reconciled value, with every reading kept."""
    lenient = replace(spec, sensitivity=0.25, peers=False)
    model, survey = fit(lenient, Block.of(time, values))
    results = Pipeline(lenient, model=model).process(Block.of(time, values))
    print("", *survey.equations, "", sep="\n")
    print("| Load | Rows | Feedwater meter | Steam meter |\n|---|---|---|---|")
    tags = list(spec.tags)
    power, error = values[:, tags.index(POWER)], results.raw / results.reconciled - 1
    for label, rows in {"under 120 MW": power < 120, "over 190 MW": power > 190}.items():
        cells = (f"{np.nanmean(error[rows, tags.index(tag)]):+.1%}" for tag in (FEED, STEAM))
        print(f"| {label} | {rows.sum()} | {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    spec = load_config(CONFIG, live=False).assets["unit"].spec
    time, values = read(parser.parse_args().data, spec)
    print("| Equations | Drift | Named alone | Status at full size | Its alarms | Other alarms |")
    print("|---|---|---|---|---|---|")
    for label, each in {"none": AssetSpec(tags=spec.tags), "all": spec}.items():
        for size in (0.0, DRIFT, -DRIFT):
            print(f"| {label} | {size:+g} °F | {drift_trial(each, time, values, size)} |")
    meters(spec, time, values)


if __name__ == "__main__":
    main()
