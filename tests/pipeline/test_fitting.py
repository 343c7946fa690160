import numpy as np
import pytest

from benchmarks.simulated import spec_of
from pipeline.errors import UserError
from pipeline.fitting import fit
from pipeline.reservoir import RUN_ROWS, RUNS, Reservoir
from pipeline.types import Block
from sim_plant.plants import PLANTS
from sim_plant.simulation import simulate
from tests.support.synthetic import (
    HISTORY,
    NOISE,
    block,
    doubted,
    judged,
    raised,
    readings,
    replaced,
    spec_for,
)


def surveyed(values):
    return fit(spec_for(values), block(values[:HISTORY]))[1]


def test_a_history_with_faults_in_it_still_teaches():
    values, rng = readings(400), np.random.default_rng(2)
    values[rng.integers(0, HISTORY, 30), rng.integers(0, 6, 30)] += 40
    values[500:700, 1] = values[500, 1]
    values[900:1100, 2] = np.nan
    values[1500:1700] = 0.0
    values[2200:2280, 3] += 6
    values[:, 5] = 12.0
    values[HISTORY + 200 : HISTORY + 300, 3] += 8
    results = judged(values)
    assert [alarm.tags for alarm in raised(results)] == [("t3",)]
    assert replaced(results)[205:300, 3].all()


def test_the_survey_says_what_can_be_checked():
    values = readings(0)
    values[:, 3] = np.random.default_rng(5).normal(0, 1, HISTORY)
    values[:, 4] = 7.0
    values[:, 5] = 3.6 * values[:, 0]
    _, peered, _, lonely, constant, copy = surveyed(values).capabilities
    assert peered.noise == pytest.approx(NOISE, rel=0.15)
    assert set(peered.vouched_by) <= {"t0", "t2", "t5"}
    assert NOISE < peered.substitute_error < 10 * NOISE
    assert (lonely.witnesses, lonely.smallest_bias) == (("past",), None)
    assert (constant.witnesses, constant.remark) == ((), "constant")
    assert copy.remark == "a scaled copy of t0"


def test_the_smallest_bias_that_the_survey_promises_is_found():
    values = readings(400)
    smallest = surveyed(values).capabilities[2].smallest_bias
    values[HISTORY + 100 :, 2] += smallest
    assert doubted(judged(values))[150:, 2].mean() > 0.8
    assert smallest < 10 * NOISE


def test_a_lagged_and_a_curved_relation_are_found():
    rng = np.random.default_rng(0)
    drive = np.convolve(rng.normal(0, 1, HISTORY + 9), np.ones(10) / 3, "valid")
    values = np.column_stack([drive, np.roll(drive, 1), drive + 0.3 * drive**2])
    values += rng.normal(0, 0.02, values.shape)
    _, lagged, curved = surveyed(values).capabilities
    assert max(lagged.substitute_error, curved.substitute_error) < 0.2


def test_unrelated_random_walks_do_not_vouch_for_each_other():
    values = np.random.default_rng(0).normal(0, 1, (HISTORY, 30)).cumsum(axis=0)
    assert not any(tag.vouched_by for tag in surveyed(values).capabilities)


def test_a_large_asset_finds_its_groups():
    rng = np.random.default_rng(0)
    loads = rng.normal(0, 1, (600, 50)).cumsum(axis=0)
    values = np.tile(loads, 4) + rng.normal(0, 0.1, (600, 200))
    for place, tag in enumerate(surveyed(values).capabilities):
        assert int(tag.vouched_by[0][1:]) % 50 == place % 50


def test_balances_in_the_data_are_suggested_unless_declared():
    run = simulate("boiler_house", 8000, seed=3)
    rows, plant = Block.of(run.time, run.readings), PLANTS["boiler_house"]
    undeclared = fit(spec_of(plant, balances=()), rows)[1]
    assert undeclared.suggested_balances == ("water + spray = steam",)
    assert fit(spec_of(plant), rows)[1].suggested_balances == ()


def test_too_short_a_history_is_refused():
    with pytest.raises(UserError, match="has 10 rows"):
        surveyed(readings(0)[:10])


def test_the_reservoir_keeps_a_rare_mode_and_the_newest_rows():
    reservoir, follows = Reservoir(1), np.ones(RUN_ROWS, bool)
    for run in range(10 * RUNS):
        reservoir.add(np.full((RUN_ROWS, 1), 1e9 + (500 if run == 3 else run / 100)), follows)
    kept = reservoir.history(1.0).values[:, 0] - 1e9
    assert len(kept) == RUNS * RUN_ROWS
    assert kept.max() == 500
    assert kept[-1] == pytest.approx(1.59)
