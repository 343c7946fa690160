"""Power on the 16 published networks: python -m benchmarks.balances.networks DATA"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.balances.hearing import hear, network_spec
from pipeline.engine import Pipeline
from pipeline.types import Block, Floats, Status
from pipeline.witnesses.balances.witness import BalanceWitness

SIZES = (2, 7)  # sigmas
FALSE_ALARMS = 0.1
LASTING_ROWS = 30


def single_sample_power(network: dict[str, Any], trials: int) -> tuple[float, Floats]:
    """The global test's power, and how often the measurement test names each stream alone."""
    rng, sigmas = np.random.default_rng(1), np.array(network["sigmas"])
    count = len(sigmas)
    biased = np.repeat(np.arange(count), trials)
    errors = rng.standard_normal((len(biased) + 10 * trials, count))
    rows = np.arange(len(biased))
    errors[rows, biased] += rng.uniform(*SIZES, len(rows)) * rng.choice([-1, 1], len(rows))
    found = {}
    for test in ("global", "measurement"):
        settings = {"method": "steady", "test": test, "accumulate": False, "calibrated": False}
        spec = network_spec(network["incidence"], network["sigmas"], **settings)
        scores = hear(BalanceWitness(spec), errors * sigmas).loudest
        limit = np.quantile(scores[len(rows) :].max(axis=1), 1 - FALSE_ALARMS)
        found[test] = scores[rows].max(axis=1) > limit
    alone = (scores[rows] >= scores[rows, biased, None] * (1 - 1e-6)).sum(axis=1) == 1
    named = (found["measurement"] & alone).reshape(count, trials).mean(axis=1)
    return float(found["global"].mean()), named


def lasting_power(network: dict[str, Any], runs: int, before: int) -> tuple[float, ...]:
    """Through the pipeline: the shares named rightly and wrongly, and of clean runs that alarm."""
    rng, sigmas = np.random.default_rng(2), np.array(network["sigmas"])
    spec = network_spec(network["incidence"], network["sigmas"])
    time = np.arange(float(before + LASTING_ROWS))
    right = wrong = false = 0
    for run in range(runs):
        clean, faulty = rng.standard_normal((2, len(time), len(sigmas)))
        stream = run % len(sigmas)
        faulty[before:, stream] += rng.uniform(*SIZES) * rng.choice([-1, 1])
        healthy, biased = (
            Pipeline(spec).process(Block.of(time, network["true_flows"] + errors * sigmas))
            for errors in (clean, faulty)
        )
        false += bool(healthy.findings)
        standing = {f.key: f for f in biased.findings}.values()
        names = [f.tags for f in standing if f.change != "cleared"]
        right += names == [(f"s{stream + 1}",)]
        others = np.delete(biased.status[-3:], stream, axis=1)
        wrong += bool((others == Status.SUBSTITUTED).all(axis=0).any())
    return right / runs, wrong / runs, false / runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--trials", type=int, default=2000, help="for each stream")
    parser.add_argument("--runs", type=int, default=2800)
    arguments = parser.parse_args()
    networks = json.loads((arguments.data / "reconciliation" / "networks.json").read_text())
    print("| Network | Global, published | ours | Named, published | ours | Worst stream's gap |")
    print("|---|---|---|---|---|---|")
    for network in networks if arguments.trials else ():
        power, named = single_sample_power(network, arguments.trials)
        theirs = np.array(network["published"]["op_measurement_test"])
        figures = (network["published"]["op_global_test"], power, theirs.mean(), named.mean())
        cells = " | ".join(f"{x:.3f}" for x in (*figures, np.abs(named - theirs).max()))
        print(f"| {network['id']} | {cells} |", flush=True)
    for before in (0, 100) if arguments.runs else ():
        steam = next(network for network in networks if network["id"] == "P15")
        right, wrong, false = lasting_power(steam, arguments.runs, before)
        print(
            f"Serth and Heenan, {LASTING_ROWS} rows after {before} clean ones: "
            f"right meter {right:.1%}, "
            f"another replaced {wrong:.1%}, clean runs with an alarm {false:.1%}"
        )


if __name__ == "__main__":
    main()
