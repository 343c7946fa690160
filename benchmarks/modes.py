"""Mode changes found, and notices where there is none: python -m benchmarks.modes [DATA]"""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.simulated import spec_of
from connectors.history.reader import read_history
from pipeline.engine import Pipeline
from pipeline.learning import finish
from pipeline.modes.settings import ModeSettings
from pipeline.modes.tracker import SystemModeTracker
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block, Floats
from sim_plant.plant import Plant
from sim_plant.plants import TIMELESS_PLANTS
from sim_plant.scenario import ProcessEvent
from sim_plant.simulation import simulate

CHANGES = 20  # in each run
STAY = (900, 3000)  # rows in a mode
QUIET_ROWS = 20_000


class Tally(NamedTuple):
    found: int
    returns: int
    recognised: int
    others: int  # notices that were late, or for no change


def changes_seen(spec: AssetSpec, times: Floats, values: Floats) -> list[tuple[int, int]]:
    """The row and the new mode of each change that the whole pipeline reports."""
    pipeline, seen = Pipeline(spec), []
    hop = SystemModeTracker(spec).hop
    for first in range(0, len(times), hop):
        rows = slice(first, first + hop)
        notices = pipeline.process(Block.of(times[rows], values[rows])).notices
        if any(notice.kind == "mode" for notice in notices):
            seen.append((first + hop, pipeline.mode))
    return seen


def tally(plant: Plant, settings: ModeSettings, seed: int) -> Tally:
    """A return is recognised if it gets the number that the mode was first given."""
    rng = np.random.default_rng(seed)
    starts = np.cumsum(rng.integers(*STAY, CHANGES))
    modes = np.cumsum(rng.integers(1, len(plant.modes), CHANGES)) % len(plant.modes)
    events = [
        ProcessEvent("mode_change", start * plant.period, mode=plant.modes[mode])
        for start, mode in zip(starts, modes, strict=True)
    ]
    run = simulate(plant, starts[-1] + STAY[0], *events, seed=seed)
    seen = changes_seen(spec_of(plant, modes=settings), run.time, run.readings)
    numbers, found, returns, recognised = {0: 0}, 0, 0, 0
    for start, mode in zip(starts, modes, strict=True):
        timely = [number for row, number in seen if 0 < row - start <= 2 * settings.window]
        found += bool(timely)
        if mode in numbers:
            returns += 1
            recognised += timely[:1] == [numbers[mode]]
        elif given := [number for row, number in seen if 0 < row - start <= STAY[0]]:
            numbers[mode] = given[0] if given[0] not in numbers.values() else -1
    return Tally(found, returns, recognised, len(seen) - found)


def simulated(seeds: range) -> None:
    print("| Plant | Windows | Found in two windows | Returns recognised | Other notices |", end="")
    print(f" In {QUIET_ROWS:,} rows of load changes |\n" + "|---" * 6 + "|")
    for plant in TIMELESS_PLANTS.values():
        for settings in (ModeSettings(), ModeSettings(sliding=False)):
            total = Tally(*np.sum([tally(plant, settings, seed) for seed in seeds], axis=0))
            run = simulate(plant, QUIET_ROWS, seed=seeds.stop)
            quiet = changes_seen(spec_of(plant, modes=settings), run.time, run.readings)
            print(
                f"| {plant.name} | {'sliding' if settings.sliding else 'tumbling'} "
                f"| {total.found} of {CHANGES * len(seeds)} "
                f"| {total.recognised} of {total.returns} | {total.others} | {len(quiet)} |",
                flush=True,
            )


def real(folder: Path) -> None:
    print("\n| File | Rows | Mode notices |\n|---|---|---|")
    for path in sorted(folder.glob("plants/*.csv")):
        with read_history(path) as history:
            pipeline = Pipeline(AssetSpec(tags=dict.fromkeys(history.tags, TagSpec())))
            results = [pipeline.process(block) for block in history.blocks()]
        count = sum(notice.kind == "mode" for each in results for notice in each.notices)
        print(f"| {path.name} | {sum(len(each.time) for each in results):,} | {count} |")


def cost() -> None:
    print("\n| Tags | µs for each look, with no change |\n|---|---|")
    for count in (20, 5000):
        tracker = SystemModeTracker(AssetSpec(tags={str(n): TagSpec() for n in range(count)}))
        window = np.random.default_rng(0).normal(100, 1, (tracker.window, count))
        began = time.process_time()
        for _ in range(200):
            finish(tracker.observe(window))
        print(f"| {count:,} | {(time.process_time() - began) / 200 * 1e6:,.0f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="the folder of public data sets")
    parser.add_argument("--first-seed", type=int, default=2000)
    parser.add_argument("--runs", type=int, default=2)
    options = parser.parse_args()
    simulated(range(options.first_seed, options.first_seed + options.runs))
    if options.data:
        real(options.data)
    cost()


if __name__ == "__main__":
    main()
