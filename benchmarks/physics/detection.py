"""Table 1 of Wang et al. (2015), and harder cases: python -m benchmarks.physics.detection"""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from benchmarks.physics import printed
from benchmarks.simulated import spec_of, validate
from pipeline.equations.drum_boiler import COEFFICIENTS
from pipeline.types import Mask, Status
from sim_plant.plant import Plant
from sim_plant.plants.drum_boiler import DRUM_BOILER, DrumBoiler
from sim_plant.scenario import FaultKind, ProcessEvent, SensorFault
from sim_plant.simulation import Run, simulate

USUAL = {"pressure": 118.8, "power": 85.06, "level": 0.32}
PERIOD = DRUM_BOILER.period
BEFORE, DURING, AFTER = 400, 200, 200  # rows
SCORED = slice(50, None)  # once the filters have found the state
SHARES = (0.05, 0.1, 0.2)

# Missed and false at 5 %, in percent, for STCKF and then STF.
PAPER = {
    ("pressure", "bias"): (0.2, 1.27, 46.7, 28.8),
    ("pressure", "drift"): (0, 1.3, 14.5, 28.6),
    ("pressure", "sudden"): (0, 1.27, 0, 22.7),
    ("power", "bias"): (0, 0.67, 0.14, 32.0),
    ("power", "drift"): (0, 0.67, 35.8, 30.4),
    ("power", "sudden"): (0, 0.39, 0, 31.1),
    ("level", "bias"): (0, 0.67, 28.3, 25.4),
    ("level", "drift"): (0, 0.72, 3.46, 25.1),
    ("level", "sudden"): (0, 0.39, 0, 15.8),
}


def plant_off_by(error: float, seed: int) -> Plant:
    """Every coefficient is off by this share, up or down at random."""
    signs = np.random.default_rng(seed).choice([-1, 1], len(COEFFICIENTS))
    return replace(DRUM_BOILER, start=lambda: DrumBoiler(COEFFICIENTS * (1 + error * signs)))


def faulty_run(
    tags: Sequence[str],
    kind: str,
    share: float,
    seed: int,
    *,
    error: float = 0.0,
    rows: int = DURING,
    load_changes: bool = False,
) -> Run:
    """A sudden fault is one wrong sample in 40; a drift reaches its size in the last row."""
    faults = []
    for tag, sign in zip(tags, np.random.default_rng(seed).choice([-1, 1], 3), strict=False):
        size = sign * share * USUAL[tag]
        if kind == "sudden":
            times = PERIOD * np.arange(BEFORE, BEFORE + rows, 40)
            faults += [SensorFault("spike", tag, at, size=size) for at in times]
        else:
            lasting: FaultKind = "bias" if kind == "bias" else "drift"
            faults.append(SensorFault(lasting, tag, BEFORE * PERIOD, rows * PERIOD, size))
    plant = plant_off_by(error, seed)
    return simulate(plant, BEFORE + rows + AFTER, *faults, seed=seed, load_changes=load_changes)


def doubted(run: Run, **settings: object) -> Mask:
    return validate(spec_of(DRUM_BOILER, **settings), run).status[:, :3] >= Status.SUSPECT


def rates(runs: Sequence[Run], flags: Sequence[Mask]) -> str:
    """Missed, of the faulty samples, and false, of all three sensors' healthy samples."""
    faulty = np.array([run.faults[SCORED, :3] > 0 for run in runs])
    flagged = np.array(flags)[:, SCORED]
    return f"{100 * (~flagged[faulty]).mean():.2f} / {100 * flagged[~faulty].mean():.2f}"


def default_rates(runs: Sequence[Run], **settings: object) -> str:
    return rates(runs, [doubted(run, **settings) for run in runs])


def table_one(seeds: range) -> Iterator[list[str]]:
    yield [
        "Missed / false, %",
        *("Paper: STCKF", "Paper: STF"),
        *("As printed: STCKF", "As printed: STF", "As printed: UKF"),
        *(f"Default, {share:.0%}" for share in SHARES),
    ]
    for (tag, kind), paper in PAPER.items():
        runs = [[faulty_run([tag], kind, share, seed) for seed in seeds] for share in SHARES]
        as_printed = [
            rates(runs[0], [printed.flag(m, run.readings, slice(50, BEFORE)) for run in runs[0]])
            for m in ("stckf", "stf", "ukf")
        ]
        published = [f"{paper[0]} / {paper[1]}", f"{paper[2]} / {paper[3]}"]
        yield [f"{tag} {kind}", *published, *as_printed, *map(default_rates, runs)]


def harder(seeds: range) -> Iterator[list[str]]:
    yield ["Missed / false at 5 %", "Exact model", "Parameters 5 % off", "And load changes"]
    for tags, kind in product([*zip(USUAL), *combinations(USUAL, 2)], ("bias", "sudden")):
        yield [f"{' and '.join(tags)} {kind}"] + [
            default_rates(
                [faulty_run(tags, kind, 0.05, s, error=error, load_changes=moving) for s in seeds]
            )
            for error, moving in ((0.0, False), (0.05, False), (0.05, True))
        ]


def drifts(seeds: range) -> Iterator[list[str]]:
    yield ["Drift to 5 % in", "Parameters off", *(f"{tag}: found, at worst by" for tag in USUAL)]
    for rows, error in product((200, 2000), (0.0, 0.05)):
        cells = []
        for column, tag in enumerate(USUAL):
            sizes = []
            for seed in seeds:
                run = faulty_run([tag], "drift", 0.05, seed, error=error, rows=rows)
                flags = doubted(run)[BEFORE : BEFORE + rows, column]
                if flags[-1]:  # found means doubted from then on
                    sizes.append(5 * (np.flatnonzero(np.r_[True, ~flags])[-1] + 1) / rows)
            cells.append(
                f"{len(sizes)} of {len(seeds)}" + (f", {max(sizes):.1f} %" if sizes else "")
            )
        yield [f"{rows} rows", f"{error:.0%}", *cells]


def upsets(seeds: range) -> Iterator[list[str]]:
    yield ["True event, parameters 5 % off", "Replaced, %", "Process alarm", "Sensor alarm"]
    at, lasts = BEFORE * PERIOD, 400 * PERIOD
    events = [ProcessEvent("leak", at, lasts, size) for size in (0.02, 0.1, 0.3)]
    events += [ProcessEvent(kind, at, lasts) for kind in ("load_step", "mode_change", "trip")]
    for event in events:
        runs = [simulate(plant_off_by(0.05, seed), 1400, event, seed=seed) for seed in seeds]
        results = [validate(spec_of(DRUM_BOILER), run) for run in runs]
        replaced = np.mean([each.status[BEFORE:, :3] == Status.SUBSTITUTED for each in results])
        alarmed = [
            f"{sum(any(f.kind == kind for f in each.findings) for each in results)} of {len(seeds)}"
            for kind in ("process", "sensor")
        ]
        name = event.kind + (f" of {event.size:.0%}" if event.size else "")
        yield [name, f"{100 * replaced:.2f}", *alarmed]


def main() -> None:
    tables = {table.__name__: table for table in (table_one, harder, drifts, upsets)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", choices=tables, action="append")
    parser.add_argument("--first-seed", type=int, default=3000)
    parser.add_argument("--runs", type=int, default=10)
    options = parser.parse_args()
    for name in options.table or tables:
        seeds = range(options.first_seed, options.first_seed + options.runs)
        for number, cells in enumerate(tables[name](seeds)):
            print(f"| {' | '.join(cells)} |", flush=True)
            if number == 0:
                print("|---" * len(cells) + "|")
        print()


if __name__ == "__main__":
    main()
