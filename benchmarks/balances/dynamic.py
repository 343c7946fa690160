"""Short faults on plants with storage: python -m benchmarks.balances.dynamic"""

import argparse
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.balances.hearing import hear, train
from benchmarks.simulated import spec_of
from pipeline.engine import Pipeline
from pipeline.fitting import fit
from pipeline.types import Arrays, Block, Floats, Indices, Mask, Status
from pipeline.witnesses.balances.network import Network
from pipeline.witnesses.balances.settings import BalanceSettings, Method
from pipeline.witnesses.balances.witness import BalanceWitness
from sim_plant.plant import Plant
from sim_plant.plants import PLANTS
from sim_plant.simulation import simulate

KINDS = ("bias", "drift", "precision degradation", "failure")
PRINTED: tuple[Method, ...] = ("imb", "kalman", "dredge")
SPACING = 360  # rows from one fault to the next
LATE = 10  # rows after a fault in which a detection still counts as finding it
HISTORY_ROWS = 30_000
CHUNK_ROWS = 36_000


class Trial(NamedTuple):
    """Fault i starts in the middle of the i-th stretch of rows, and is of kind i mod 4."""

    readings: Floats
    starts: Indices
    lengths: Indices


def trial_of(plant: Plant, rows: int, size: float, seed: int) -> Trial:
    """Faults on random flow meters, sized by the noise of the meter's quietest balance."""
    rng, readings = np.random.default_rng(seed), simulate(plant, rows, seed=seed).readings
    network = Network(spec_of(plant))
    noise = np.sqrt(network.matrix**2 @ network.sigma**2)
    starts = np.arange(rows // SPACING) * SPACING + SPACING // 2
    lengths = rng.integers(5, 26, len(starts))
    for index, (start, length) in enumerate(zip(starts, lengths, strict=True)):
        stream = rng.integers(len(network.tags))
        error = size * noise[network.matrix[:, stream] != 0].min() * rng.choice([-1, 1])
        span = readings[start : start + length, network.tags[stream]]
        match KINDS[index % len(KINDS)]:
            case "bias":
                span += error
            case "drift":
                span += error * np.arange(1, length + 1) / length
            case "precision degradation":
                span += error * rng.standard_normal(length)
            case "failure":  # stuck at a wrong value, or random about it
                span[:] = span[0] + error * (1 + index // 4 % 2 * rng.uniform(-1, 1, length))
    return Trial(readings, starts, lengths)


def default_events(plant: Plant, model: Arrays, trial: Trial) -> Indices:
    """The whole pipeline, with default settings. A row fails if any flow in it is doubted."""
    pipeline, failed = Pipeline(spec_of(plant), model=model), []
    flows = Network(spec_of(plant)).tags
    for first in range(0, len(trial.readings), CHUNK_ROWS):
        values = trial.readings[first : first + CHUNK_ROWS]
        results = pipeline.process(Block.of(first + np.arange(float(len(values))), values))
        failed.append((results.status[:, flows] >= Status.SUSPECT).any(axis=1))
    return events(np.concatenate(failed))


def printed_events(plant: Plant, method: Method, history: Floats, trial: Trial) -> Indices:
    """The paper's chi-square test at 95 %."""
    settings = BalanceSettings(method=method, test="global", calibrated=False, accumulate=False)
    witness = BalanceWitness(spec_of(plant, reconciliation=settings))
    train(witness, history)
    chunks = np.split(trial.readings, range(CHUNK_ROWS, len(trial.readings), CHUNK_ROWS))
    failed = np.concatenate([hear(witness, chunk).loudest.max(axis=1) > 1.96 for chunk in chunks])
    return events(failed)


def events(failed: Mask) -> Indices:
    """The rows in which an event is detected: for every method, at three failed rows on end."""
    rows = np.flatnonzero(failed[2:] & failed[1:-1] & failed[:-2]) + 2
    return rows[np.diff(rows, prepend=-np.inf) > LATE]


def marks(detected: Indices, trial: Trial) -> Iterator[str]:
    """Precision and recall by kind. A false event counts against the kind of the nearest fault."""
    nearest = np.minimum(detected // SPACING, len(trial.starts) - 1)
    since = detected - trial.starts[nearest]
    true = (since >= 0) & (since < trial.lengths[nearest] + LATE)
    for kind in range(len(KINDS)):
        mine = nearest % len(KINDS) == kind
        found, false = len(np.unique(nearest[mine & true])), (mine & ~true).sum()
        recall = found / len(trial.starts[kind :: len(KINDS)])
        yield f"{100 * found / max(found + false, 1):.1f} / {100 * recall:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--sizes", type=float, nargs="+", default=[30])
    parser.add_argument("--plants", nargs="+", default=["boiler_house", "crude_unit"])
    parser.add_argument("--methods", nargs="+", default=[*PRINTED, "default"])
    parser.add_argument("--seed", type=int, default=900)
    arguments = parser.parse_args()
    print("Precision / recall, %. The paper: DREDGE 99.5-100 / 99.1-100, but recall of precision")
    print("degradation 90.8 (Kalman 78.1); IMB's precision 81.3-98.6.\n")
    print(f"| Plant | Size | Method | {' | '.join(KINDS)} |\n|---|---|---|---|---|---|---|")
    for plant in (PLANTS[name] for name in arguments.plants):
        history = simulate(plant, HISTORY_ROWS, seed=arguments.seed + 1)
        model = fit(spec_of(plant), Block.of(history.time, history.readings))[0]
        for size in arguments.sizes:
            trial = trial_of(plant, arguments.rows, size, arguments.seed)
            for method in arguments.methods:
                if method == "default":
                    detected = default_events(plant, model, trial)
                else:
                    detected = printed_events(plant, method, history.readings, trial)
                cells = " | ".join(marks(detected, trial))
                print(f"| {plant.name} | {size:g} | {method} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
