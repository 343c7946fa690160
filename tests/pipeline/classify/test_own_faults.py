import numpy as np
import pytest

from pipeline.classify.training import Labelled
from pipeline.engine import Pipeline
from pipeline.errors import UserError
from pipeline.labelled import fit_labelled
from pipeline.types import Fault
from tests.support.equations import asset, block, noisy

# This plant calls a steady offset "drift", so only its own labels can give that name.
OFFSET, SCATTER = Fault.DRIFT, Fault.FAILURE_RANDOM


def history():
    values, faults, chance = noisy([50, 50, 50], 1300), [], np.random.default_rng(1)
    for count, start in enumerate(range(200, 1200, 100)):
        size = chance.uniform(2, 5)
        values[start : start + 60, 0] += size * (chance.standard_normal(60) if count % 2 else 1)
        faults.append(Labelled("a", start, start + 59, SCATTER if count % 2 else OFFSET))
    return block(values), faults


def spec_with(method):
    tags = {name: {"sigma": 0.2} for name in "abc"}
    return asset(tags=tags, balances=["a = b", "b = c"], classifier={"method": method})


@pytest.mark.parametrize("method", ["network", "tree", "neighbour"])
def test_the_plants_own_names_are_learned_and_kept(method):
    spec, values = spec_with(method), noisy([50, 50, 50], 100, seed=5)
    values[60:, 1] += 3
    model = Pipeline(spec, model=fit_labelled(spec, *history())[0]).snapshot()
    assert Pipeline(spec, model=model).process(block(values, 1300)).fault[-1, 1] == OFFSET
    assert Pipeline(spec).process(block(values)).fault[-1, 1] == Fault.BIAS


def test_one_class_is_too_few():
    rows, faults = history()
    with pytest.raises(UserError, match="at least two"):
        fit_labelled(spec_with("tree"), rows, faults[::2])
