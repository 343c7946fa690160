"""Five tests and their ensembles on the four-well plant: python -m benchmarks.balances.ensemble"""

import numpy as np
from scipy.special import ndtri

from benchmarks.balances.hearing import hear
from benchmarks.simulated import spec_of
from pipeline.learning import finish
from pipeline.types import Floats, Mask
from pipeline.witnesses.balances import ensemble
from pipeline.witnesses.balances.detectors import DETECTORS
from pipeline.witnesses.balances.settings import BalanceSettings
from pipeline.witnesses.balances.witness import BalanceWitness
from sim_plant.plants import PLANTS
from sim_plant.simulation import simulate

PLANT = PLANTS["well_field"]
FAULTY_STREAMS = 6  # the four wells and the two flowlines come first
# Accuracy and F1 in the paper's first test case, in the order of the detectors.
PAPER = {
    "Measurement": (0.474, 0.355),
    "Global": (0.208, 0.189),
    "Constraint": (0.328, 0.271),
    "GLR": (0.444, 0.339),
    "PCA": (0.183, 0.169),
    "Ensemble": (0.525, 0.379),
    "Evolved ensemble": (0.587, 0.407),
}


def witness_for(calibrated: bool) -> BalanceWitness:
    settings = BalanceSettings(
        method="steady", test="fisher", calibrated=calibrated, accumulate=False
    )
    return BalanceWitness(spec_of(PLANT, reconciliation=settings))


def samples(clean: int, faulty: int, seed: int) -> tuple[Floats, Mask]:
    rng, run = np.random.default_rng(seed), simulate(PLANT, clean + faulty, seed=seed)
    rows, streams = np.arange(faulty), rng.integers(FAULTY_STREAMS, size=faulty)
    run.readings[rows, streams] += run.truth[rows, streams] * rng.choice((0.05, 0.25), faulty)
    return run.readings, np.arange(clean + faulty) < faulty


def surprises(readings: Floats, selection: Floats) -> Floats:
    """Samples by the five tests, the ensemble and the evolved ensemble."""
    witness = witness_for(calibrated=False)
    residuals = readings @ witness.network.matrix.T
    plain = finish(ensemble.detect(witness.state, residuals))
    witness.state.solver["selection"] = selection
    return np.column_stack([plain, finish(ensemble.detect(witness.state, residuals))[:, -1]])


def marks(alarms: Mask, faulty: Mask) -> str:
    """Accuracy, and F1 averaged over the two classes."""
    right = alarms == faulty
    f1 = [2 * (hits := right[faulty == k].sum()) / (2 * hits + (~right).sum()) for k in (0, 1)]
    return f"{right.mean():.3f} / {np.mean(f1):.3f}"


def main() -> None:
    readings, faulty = samples(800, 800, seed=1)
    trained = np.ascontiguousarray(surprises(readings, np.zeros(DETECTORS))[:, :DETECTORS])
    selection = finish(ensemble.evolve(trained, faulty))
    null = surprises(samples(100_000, 0, seed=2)[0], selection)
    readings, faulty = samples(1000, 6400, seed=3)
    found, stated = surprises(readings, selection), -np.log(ensemble.LEVEL)
    print("| Test | Paper | As printed | Its false alarms | At 5 % false | At 0.1 % false |")
    print("|---|---|---|---|---|---|")
    for test, (name, (accuracy, f1)) in enumerate(PAPER.items()):
        limits = (stated, *np.quantile(null[:, test], (0.95, 0.999)))
        printed, *equal = (marks(found[:, test] > limit, faulty) for limit in limits)
        false = (null[:, test] > stated).mean()
        print(f"| {name} | {accuracy} / {f1} | {printed} | {false:.1%} | {' | '.join(equal)} |")
    clean = samples(400_000, 0, seed=4)[0]
    for calibrated in (False, True):
        scores = hear(witness_for(calibrated), clean).loudest.max(axis=1)
        rates = [f"{(scores > -ndtri(p / 2)).mean():.3%} at {p:.1%}" for p in (0.05, 0.001)]
        print(f"Fisher, calibrated = {calibrated}: false alarms {', '.join(rates)}")


if __name__ == "__main__":
    main()
