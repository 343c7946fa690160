"""What a start with no model has learned after its first hours."""

import numpy as np
import pytest

from benchmarks.accuracy.new_install import early_biases
from pipeline.engine import Pipeline
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block
from sim_plant.plants import PLANTS
from sim_plant.simulation import simulate

CRUDE = PLANTS["crude_unit"]
SPEC = AssetSpec(tags={tag.name: TagSpec(unit=tag.unit, role=tag.role) for tag in CRUDE.tags})


@pytest.mark.parametrize("seed", range(3))
def test_no_lesson_stands_for_longer_than_it_took_to_learn(seed):
    run, pipeline = simulate("crude_unit", 5000, seed=seed), Pipeline(SPEC)
    schedule = pipeline.learner.state.schedule[0]
    for rows in np.split(np.arange(5000), 25):
        pipeline.process(Block.of(run.time[rows], run.readings[rows]))
        assert schedule["next"] <= 2 * rows[-1] + 2


def test_a_guessed_sum_that_still_closes_is_kept_once_the_history_is_full():
    true = {frozenset({"f1", "f2", "f3", "f4"}), frozenset({"f3", "f5", "f6", "f7"})}
    whole = false = 0
    for seed in range(16):
        run, pipeline = simulate("crude_unit", 5000, seed=seed), Pipeline(SPEC)
        pipeline.process(Block.of(run.time, run.readings))
        names = np.array(CRUDE.tag_names)
        found = {frozenset(names[row != 0]) for row in pipeline.witnesses["sums"].sums}
        whole, false = whole + (found >= true), false + len(found - true)
    assert whole >= 8  # seven starts in ten; two without the guess
    assert false <= 4  # about one start in ten keeps a sum of chance


@pytest.mark.parametrize("gappy", ["f9", "f16"])
def test_a_flow_with_gaps_costs_no_other_its_sum(gappy):
    run, pipeline = simulate("crude_unit", 600, seed=0), Pipeline(SPEC)
    run.readings[150:400, CRUDE.tag_names.index(gappy)] = np.nan
    results = pipeline.process(Block.of(run.time, run.readings))
    assert results.checked[-1, :4].all()
    assert pipeline.witnesses["sums"].sums[:, 0].any()


def test_a_hurried_refit_does_not_put_off_the_first_sums():
    added, alarmed, others = early_biases("crude_unit", range(1016, 1017))
    assert (alarmed, others) == (added, 0)
