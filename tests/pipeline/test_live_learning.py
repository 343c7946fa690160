"""What a start with no model has learned after its first hours."""

import numpy as np
import pytest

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
    whole = 0
    for seed in range(6):
        run, pipeline = simulate("crude_unit", 5000, seed=seed), Pipeline(SPEC)
        pipeline.process(Block.of(run.time, run.readings))
        names = np.array(CRUDE.tag_names)
        found = {frozenset(names[row != 0]) for row in pipeline.witnesses["sums"].sums}
        assert found <= true
        whole += found == true
    assert whole >= 4
