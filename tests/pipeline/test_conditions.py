import numpy as np
import pytest

from pipeline.conditions import condition_problems
from pipeline.engine import Pipeline
from pipeline.fitting import fit
from pipeline.types import Status
from tests.support.equations import asset, block, noisy


def analyser(condition):
    return asset(tags={"o2": {"ignore_when": condition}, "AT-1.CAL": {"kind": "state"}})


def calibrating():
    values = noisy([3.0, 0.0], 600, sigma=np.array([0.05, 0]))
    values[300:360] += [18, 1]
    return values


@pytest.mark.parametrize("condition", ["AT-1.CAL", "'AT-1.CAL' > 0.5 and not o2 < 0"])
def test_a_calibration_is_neither_alarmed_nor_learned(condition):
    spec, values = analyser(condition), calibrating()
    results = Pipeline(spec).process(block(values))
    assert not results.findings
    assert (results.status[300:360, 0] >= Status.SUBSTITUTED).all()
    assert (results.raw[:, 0] == values[:, 0]).all()
    assert np.nanmax(results.value[:, 0]) < 4
    assert fit(spec, block(values))[0]["arbiter.norms"]["high"][0] < 4


def test_a_condition_that_cannot_be_told_does_not_hold():
    values = calibrating()[:50]
    values[:, 1] = np.nan
    assert np.isfinite(Pipeline(analyser("not AT-1.CAL")).process(block(values)).value[:, 0]).all()


@pytest.mark.parametrize(
    ("condition", "said"),
    [("AT-1.CAl", "did you mean"), ("o2 > 5", "another tag"), ("AT-1.CAL >", "column 11")],
)
def test_mistakes(condition, said):
    ((tag, problem),) = condition_problems(analyser(condition))
    assert tag == "o2"
    assert said in problem
