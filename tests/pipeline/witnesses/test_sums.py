"""Sums that close by chance are told from those that pipes make."""

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks.simulated import spec_of
from pipeline.engine import Pipeline
from pipeline.fitting import fit
from pipeline.statistics import block_means
from pipeline.types import Block
from pipeline.witnesses.interface import History, Means
from pipeline.witnesses.sums.discovery import wanders
from pipeline.witnesses.sums.piping import piped_together
from sim_plant.plants import PLANTS
from sim_plant.simulation import simulate

SIZES = {"feed": 100, "a": 50, "b": 30, "c": 20, "d": 20, "e": 10, "product": 99}


def sums(*written):
    rows = np.zeros((len(written), len(SIZES)))
    for row, text in zip(rows, written, strict=True):
        total, *parts = (list(SIZES).index(name) for name in text.split())
        row[total], row[parts] = -1, 1
    return rows


@pytest.mark.parametrize(
    ("declared", "found", "kept"),
    [
        (["feed a b c"], ["a b c"], [False]),
        (["feed a b c", "b d e"], ["c d"], [False]),
        ([], ["a b c", "feed a b c"], [False, True]),
        (["feed a b c"], ["product a b c"], [True]),
        (["feed a b c"], ["b d e", "product a c d e"], [True, True]),
        (["feed a b c"], ["d e"], [True]),
        (["feed a b c"], [], []),
    ],
)
def test_a_stream_leaves_one_place_and_enters_another(declared, found, kept):
    sizes = np.array(list(SIZES.values()), float)
    assert piped_together(sums(*declared), sums(*found), sizes).tolist() == kept


@pytest.mark.parametrize("seed", range(5))
def test_every_place_of_a_real_network_is_kept_whichever_way_it_is_written(seed):
    rng, places = np.random.default_rng(seed), np.zeros((8, 20))
    for stream in places.T:
        stream[rng.choice(8, 2, replace=False)] = -1, 1
    turned = places * rng.choice([-1, 1], (8, 1))
    assert piped_together(turned[:2], turned[2:], rng.random(20)).all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("error", ["none", "drift", "trip", "wander"])
def test_only_a_gap_that_comes_and_goes_refutes_a_sum(error, seed):
    rng, rows = np.random.default_rng(seed), np.arange(12_800)
    values = np.outer(1 + 0.03 * np.sin(rows / 500), [100, 60, 40])
    values += 0.3 * rng.standard_normal(values.shape)
    values[:, 1] += {
        "none": 0,
        "drift": 2 * rows / len(rows),
        "trip": 20 * (abs(rows - 6000) < 100),
        "wander": lfilter([0.08], [1, -0.995], rng.standard_normal(len(rows))),
    }[error]
    means = Means(block_means(values, 32), 32, settled=False)
    history = History(values[-2048:], np.ones(2048, bool), 1.0, means)
    assert wanders(history, np.array([-1.0, 1, 1])) == (error == "wander")


def test_products_that_share_a_load_make_no_sum_beside_their_declared_balances():
    spec, run = spec_of(PLANTS["crude_unit"]), simulate("crude_unit", 30_000, seed=901)
    model, _ = fit(spec, Block.of(run.time, run.readings))
    assert Pipeline(spec, model=model).witnesses["sums"].written() == ()
