"""Declared balances on two real plants: python -m benchmarks.balances.real DATA"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from pipeline.engine import Pipeline
from pipeline.fitting import fit
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block, Results, Status

TANKS = tuple(
    f"FS_A{k} = FS_C{k}{f' + FS_A{k + 1}' if k < 4 else ''} + 1017.9 * d(LS_A{k})/dt"
    for k in (1, 2, 3, 4)
)
BOILER = ("1FWS-FWFLW-A + FW463 = 1FWS-STMFLW-A",)
# For each file: its balances, and the biases to inject.
CASES = {
    "four_tanks": (TANKS, {"FS_A1": 30, "FS_A2": -30, "FS_A3": 20, "FS_C1": 20, "FS_C4": -20}),
    "drum_boiler_225mw": (BOILER, {"1FWS-FWFLW-A": -90, "1FWS-STMFLW-A": 90}),
}


def load(path: Path) -> tuple[list[str], Block]:
    table = pd.read_csv(path, index_col="time", parse_dates=True)
    seconds = (table.index - table.index[0]).total_seconds().to_numpy()
    return list(table.columns), Block.of(seconds, table.to_numpy(float))


def alarms_on(results: Results, tags: set[str]) -> list[float]:
    """When alarms that involve these tags were raised, other than for missing readings."""
    raised = (f for f in results.findings if f.change == "raised" and f.fault != "missing")
    return [f.time for f in raised if tags.intersection(f.tags)]


def report(path: Path, peers: bool) -> None:
    """Fit on the first half. Each bias lasts for a sixth of the second half."""
    (balances, biases), (names, block) = CASES[path.stem], load(path)
    spec = AssetSpec(tags=dict.fromkeys(names, TagSpec()), balances=balances, peers=peers)
    members = {name for name in names if any(name in balance for balance in balances)}
    half = len(block.time) // 2
    model = fit(spec, Block.of(block.time[:half], block.values[:half]))[0]
    time, values = block.time[half:], block.values[half:]
    fresh = alarms_on(Pipeline(spec).process(block), members)
    fitted = alarms_on(Pipeline(spec, model=model).process(Block.of(time, values)), members)
    print(f"{path.stem}, peers = {peers}: {len(fresh)} alarms in {len(block.time)} rows with no")
    print(f"  model, {len(fitted)} in {len(time)} with one")
    rows = slice(half // 2, half // 2 + half // 6)
    for tag, bias in biases.items():
        faulty = values[: rows.stop].copy()
        faulty[rows, names.index(tag)] += bias
        results = Pipeline(spec, model=model).process(Block.of(time[: rows.stop], faulty))
        raised = np.searchsorted(time, alarms_on(results, {tag})) - rows.start
        status = results.status[rows, names.index(tag)]
        print(
            f"  {tag} {bias:+}: alarms after {raised[raised >= 0].tolist()} rows, "
            f"{np.mean(status == Status.SUBSTITUTED):.0%} replaced, "
            f"{np.mean(status == Status.SUSPECT):.0%} suspect",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--no-peers", action="store_true", help="hear the balances alone")
    arguments = parser.parse_args()
    for name in CASES:
        report(arguments.data / "plants" / f"{name}.csv", not arguments.no_peers)


if __name__ == "__main__":
    main()
