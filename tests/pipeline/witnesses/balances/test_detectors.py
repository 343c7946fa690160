from typing import get_args

import numpy as np
import pytest
from scipy import stats

from benchmarks.balances.hearing import hear, train
from benchmarks.simulated import spec_of
from pipeline.learning import finish
from pipeline.witnesses.balances import ensemble, settings
from pipeline.witnesses.balances.witness import BalanceWitness
from sim_plant.plants import PLANTS
from sim_plant.simulation import simulate

CLEAN = simulate("well_field", 60_000, seed=5).readings


def witness_for(test, calibrated=True):
    chosen = settings.BalanceSettings(
        method="steady", test=test, calibrated=calibrated, accumulate=False
    )
    return BalanceWitness(spec_of(PLANTS["well_field"], reconciliation=chosen))


def false_rate(witness, level):
    return (hear(witness, CLEAN).loudest.max(axis=1) > stats.norm.isf(level / 2)).mean()


def test_the_five_tests_match_their_textbook_forms():
    witness = witness_for("fisher", calibrated=False)
    A = witness.network.matrix
    S = A @ np.diag(witness.network.sigma**2) @ A.T
    W, r = np.linalg.inv(S), 2 * CLEAN[:50] @ A.T
    meters = r @ W @ A / np.sqrt(np.diag(A.T @ W @ A))
    variances, axes = np.linalg.eigh(S)

    def largest(z):
        return -np.expm1(z.shape[1] * np.log1p(-2 * stats.norm.sf(abs(z).max(axis=1))))

    wanted = [
        largest(meters),
        stats.chi2.sf((r @ W * r).sum(axis=1), 3),
        largest(r / np.sqrt(np.diag(S))),
        largest(np.hstack([meters, r @ W / np.sqrt(np.diag(W))])),
        largest(r @ axes / np.sqrt(variances)),
    ]
    wanted.append(stats.chi2.sf(-2 * np.log(wanted).sum(axis=0), 10))
    found = finish(ensemble.detect(witness.state, r))
    np.testing.assert_allclose(np.exp(-found).T, wanted, rtol=1e-6)


@pytest.mark.parametrize("test", get_args(settings.Test)[1:])
def test_a_calibrated_test_alarms_as_often_as_it_says(test):
    witness = witness_for(test)
    train(witness, CLEAN[:500])
    assert false_rate(witness, 0.05) == pytest.approx(0.05, rel=0.1)
    assert false_rate(witness, 0.003) == pytest.approx(0.003, rel=0.25)


def test_fisher_as_printed_cries_wolf():
    assert false_rate(witness_for("fisher", calibrated=False), 0.001) > 0.01


def test_the_swarm_drops_a_detector_that_only_misleads():
    rng, faulty = np.random.default_rng(0), np.arange(200) < 100
    found = rng.exponential(0.3, (200, 5))
    found[faulty, 0] += 8
    found[:, 4] = rng.uniform(4, 12, 200)
    assert finish(ensemble.evolve(found, faulty))[4] > 11
