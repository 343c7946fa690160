import numpy as np
import pytest

from pipeline.engine import Pipeline
from pipeline.errors import UserError
from pipeline.fitting import fit
from pipeline.types import Status
from pipeline.witnesses.panel import NAMES
from tests.support.equations import asset, block, noisy, raised

SPEC = asset(tags={"p": {}, "t": {}}, filters={"drum": {"input": "p", "output": "t"}}, peers=False)


@pytest.fixture(scope="module")
def plant():
    """A temperature that lags a restless pressure."""
    p, t = 40 + np.random.default_rng(1).standard_normal(700), [250.0]
    for pressure in p[1:]:
        t.append(0.6 * t[-1] + 0.4 * (170 + 2 * pressure))
    values = noisy(np.column_stack([p, t]), 700, sigma=0.02)
    return fit(SPEC, block(values[:500]))[0], values[500:]


def test_a_bias_within_the_usual_swing_is_found(plant):
    model, values = plant
    biased = values + np.outer(np.arange(200) >= 100, [0, 1.0])
    assert not Pipeline(SPEC, model=model).process(block(values, 500)).findings
    results = Pipeline(SPEC, model=model).process(block(biased, 500))
    assert "t" in raised(results)[0]
    assert (results.status[110:, 0] != Status.SUBSTITUTED).all()


def test_the_gain_is_updated_through_a_gap(plant):
    model, values = plant
    pipeline, variances = Pipeline(SPEC, model=model), []
    for row in range(40):
        pipeline.process(block(values[row] * [1, np.nan if 20 <= row < 26 else 1], 500 + row))
        variances.append(pipeline.panel.testimony["variance"][NAMES.index("filters"), 1])
    (a1, a2), response = pipeline.witnesses["filters"].state.theta[0, :2], [0.0, 1.0]
    for _ in range(6):
        response.append(a1 * response[-1] + a2 * response[-2])
    growth = np.square(response).sum()  # of an autoregression's error, seven steps ahead
    assert growth > 1.1
    assert variances[26] == pytest.approx(growth * variances[19], rel=0.01)
    assert variances[39] == pytest.approx(variances[19], rel=0.01)


def test_an_unknown_tag_is_refused():
    with pytest.raises(UserError, match=r"filters\.f\.output"):
        Pipeline(asset(tags={"p": {}}, filters={"f": {"input": "p", "output": "t"}}))
