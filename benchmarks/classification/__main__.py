"""Each classifier's F-measure on simulated plants: python -m benchmarks.classification

A fault counts once it has been flagged, and is judged by what the pipeline publishes so many
readings after its own first flag. `unclassified` is a miss. No simulated plant was trained on.
"""

import argparse
from collections.abc import Iterator

import msgspec
import numpy as np
from numpy.random import Generator
from sklearn.metrics import f1_score

from pipeline.classify.kernels import CLASSES
from pipeline.classify.settings import ClassifierSettings
from pipeline.engine import Pipeline
from pipeline.fitting import fit
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import FAULT_NAMES, Arrays, Block, Fault, Indices, Results, Status
from sim_plant.plant import Plant
from sim_plant.plants import PLANTS
from sim_plant.scenario import FaultKind, SensorFault
from sim_plant.simulation import Run, simulate

PLANT_NAMES = ("boiler_house", "crude_unit", "cooling_water")
KINDS: tuple[FaultKind, ...] = ("bias", "drift", "precision_degradation", "dead", "random")
HISTORY_ROWS, FAULT_ROWS, SPACING = 6000, 70, 250
LOOKS = (5, 10, 25, 40)  # readings since the first flag
SIZES = (6, 30)  # in standard deviations of a healthy reading about its expected value
PAPER = {"network": "0.867 to 0.989*", "tree": "0.994 to 1", "neighbour": "0.965 to 0.995"}


def learn(plant: Plant, seed: int) -> tuple[AssetSpec, Arrays, dict[str, float]]:
    """A model, and the expected value's error for each meter that the balances can check."""
    tags = {tag.name: TagSpec(sigma=tag.sigma or None, role=tag.role) for tag in plant.tags}
    spec = AssetSpec(tags=tags, balances=plant.balances)
    history = simulate(plant, HISTORY_ROWS, seed=seed)
    block = Block.of(history.time, history.readings)
    model, _ = fit(spec, block)
    results = Pipeline(spec, model=model).process(block)
    errors = np.nanmedian(results.band, axis=0) / 1.96
    balanced = np.isfinite(results.reconciled[-1])
    units = {tag.name: errors[i] for i, tag in enumerate(plant.tags) if balanced[i]}
    return spec, model, units


def plan(plant: Plant, units: dict[str, float], count: int, rng: Generator) -> list[SensorFault]:
    faults = []
    for turn in range(count):
        kind, tag = KINDS[turn % len(KINDS)], str(rng.choice(list(units)))
        size = float(units[tag] * np.exp(rng.uniform(*np.log(SIZES))) * rng.choice((-1, 1)))
        sized = {"bias": size, "drift": 2 * size, "precision_degradation": abs(size) / 2}
        at, duration = (turn + 1) * SPACING * plant.period, FAULT_ROWS * plant.period
        faults.append(SensorFault(kind, tag, at, duration, sized.get(kind)))
    return faults


def verdicts(run: Run, results: Results) -> Iterator[Indices]:
    """The true class of each fault that was flagged in time, then its class at each look."""
    begins = (run.faults[1:] > 0) & (run.faults[:-1] == 0)
    for start, tag in np.argwhere(begins) + np.array([1, 0]):
        rows = slice(start, start + FAULT_ROWS - max(LOOKS))
        flagged = np.flatnonzero(results.status[rows, tag] >= Status.SUSPECT)
        if len(flagged):
            said = results.fault[start + flagged[0] + np.array(LOOKS) - 1, tag]
            yield np.array([run.faults[start, tag], *said], np.int64)


def report(method: str, judged: Indices, injected: int) -> None:
    for look, readings in enumerate(LOOKS, 1):
        scores = f1_score(judged[:, 0], judged[:, look], labels=CLASSES, average=None)
        cells = " | ".join(f"{score:.3f}" for score in scores)
        undecided = 100 * np.mean(judged[:, look] == Fault.UNCLASSIFIED)
        print(f"| {method} | {readings} | {cells} | {undecided:.0f} % | {PAPER.get(method, '')} |")
    print(f"{len(judged)} of {injected} faults were flagged in time")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--faults", type=int, default=300, help="on each plant")
    parser.add_argument("--methods", nargs="+", default=["network", "tree", "neighbour", "rule"])
    args = parser.parse_args()
    judged: dict[str, list[Indices]] = {method: [] for method in args.methods}
    for plant in (PLANTS[name] for name in PLANT_NAMES):
        spec, model, units = learn(plant, args.seed)
        faults = plan(plant, units, args.faults, np.random.default_rng(args.seed))
        run = simulate(plant, (args.faults + 1) * SPACING, *faults, seed=args.seed + 1)
        for method, rows in judged.items():
            chosen = msgspec.convert({"method": method}, ClassifierSettings)
            pipeline = Pipeline(msgspec.structs.replace(spec, classifier=chosen), model=model)
            rows += verdicts(run, pipeline.process(Block.of(run.time, run.readings)))
    names = " | ".join(str(FAULT_NAMES[kind]) for kind in CLASSES)
    print(f"| Method | Readings | {names} | Unclassified | Paper |\n" + "|---" * 9 + "|")
    for method, rows in judged.items():
        report(method, np.array(rows), args.faults * len(PLANT_NAMES))


if __name__ == "__main__":
    main()
