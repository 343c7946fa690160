"""What a refit learns depends neither on the tags' places nor on how its work is cut up."""

import numpy as np
import pytest

from pipeline.learning import finish
from pipeline.spec import AssetSpec, TagSpec
from pipeline.statistics import block_means
from pipeline.witnesses import batches
from pipeline.witnesses.balances.robust import regression
from pipeline.witnesses.balances.witness import BalanceWitness
from pipeline.witnesses.interface import History, Means
from pipeline.witnesses.peers.witness import PeersWitness
from pipeline.witnesses.reference.relation import RIDGE
from pipeline.witnesses.reference.trials import try_out
from pipeline.witnesses.reference.witness import ReferenceWitness

ROWS = 600


def history(values):
    return History(values, np.arange(len(values)) > 0, 1.0, Means(block_means(values, 2), 2, True))


def relations(kind, values):
    spec = AssetSpec(tags={f"t{place}": TagSpec() for place in range(values.shape[1])})
    return finish(kind(spec).fit(history(values)))["relations"]


@pytest.fixture
def values():
    """Six tags on two loads, some with holes; then the first mirrored, and scaled."""
    rng = np.random.default_rng(0)
    values = 50 + rng.normal(size=(ROWS, 2)).cumsum(axis=0) @ rng.uniform(0.5, 2, (2, 6))
    values += rng.normal(0, 0.2, values.shape)
    values[100:131, 2] = values[7::90, 4] = np.nan
    return np.column_stack([values, 200 - values[:, 0], 3 * values[:, 0]])


@pytest.mark.parametrize("kind", [PeersWitness, ReferenceWitness])
@pytest.mark.parametrize("unit", [1.0, 2.20462])
def test_the_choice_among_exact_copies_goes_by_the_readings(values, kind, unit):
    plain = relations(kind, values)
    assert plain["terms"].all()
    for seed in range(4):
        order = np.random.default_rng(seed).permutation(values.shape[1])
        for own, other in zip(plain[order], relations(kind, unit * values[:, order]), strict=True):
            sources = order[other["source"][: other["terms"]]]
            assert sources.tolist() == own["source"][: own["terms"]].tolist()


@pytest.mark.parametrize("kind", [PeersWitness, ReferenceWitness])
def test_a_batch_learns_what_its_tags_would_one_by_one(monkeypatch, values, kind):
    together = relations(kind, values[:, :6])
    monkeypatch.setattr(batches, "CELLS", 1)
    alone = relations(kind, values[:, :6])
    for field in together.dtype.names:
        np.testing.assert_allclose(together[field], alone[field], rtol=1e-6)


def test_a_held_out_error_is_that_of_a_regression_on_the_other_folds():
    rng = np.random.default_rng(0)
    peer = rng.normal(size=200)
    target = 2 * peer + rng.normal(0, 0.1, 200)
    peer[[3, 120]] = np.nan
    outcome = try_out(np.array([target, peer, np.zeros(200)]))
    others = 50 + np.flatnonzero(np.isfinite(peer[50:]))
    slope = np.polyfit(peer[others], target[others], 1)[0] / (1 + RIDGE)
    expected = target - target[others].mean() - slope * (peer - peer[others].mean())
    assert outcome.chosen.tolist() == [0, 1]
    np.testing.assert_allclose(outcome.errors[:50], expected[:50])


def test_a_robust_regression_bears_wild_rows_and_a_feature_that_stands_still():
    rng = np.random.default_rng(0)
    load = rng.normal(size=400)
    target = 3 + 2 * load + rng.normal(0, 0.1, 400)
    target[::40] += 50
    found, errors = regression(np.array([np.ones(400), load, np.zeros(400)]), target)
    assert found == pytest.approx([3, 2, 0], abs=0.03)
    assert errors[:2] == pytest.approx(0.1 / 20, rel=0.3)


def test_a_balance_is_refitted_only_for_more_rows_or_new_loads():
    witness = BalanceWitness(AssetSpec(tags=dict.fromkeys("ab", TagSpec()), balances=("a = b",)))
    load = 100 + 10 * np.sin(np.arange(2 * ROWS) / 50)
    flows = load[:, None] + np.random.default_rng(0).normal(0, 0.5, (2 * ROWS, 2))
    witness.adopt(finish(witness.fit(history(flows[:ROWS]))))
    assert not finish(witness.fit(history(flows[ROWS:])))
    assert finish(witness.fit(history(flows)))
    assert finish(witness.fit(history(flows[ROWS:] + 20)))
    witness.relearn([0])
    assert finish(witness.fit(history(flows[ROWS:])))
