"""What the default method expects of a tag, and how sure it says it is."""

import numpy as np
import pytest
from scipy.signal import lfilter

from pipeline.spec import AssetSpec, TagSpec
from pipeline.witnesses.interface import READING, TESTIMONY, Step
from pipeline.witnesses.past.kernels import learn, score
from pipeline.witnesses.past.witness import PastWitness

LIMIT = 3.72  # the default rate's


def listen(values, distrusted=(), periods=None):
    """Each row's testimony, on columns of readings."""
    values = values.reshape(len(values), -1)
    tags = {str(i): TagSpec() for i in range(values.shape[1])}
    state = PastWitness(AssetSpec(tags=tags)).state
    rows, said = np.zeros(values.shape, READING), np.zeros(values.shape, TESTIMONY)
    rows["value"], rows["fresh"] = values, np.isfinite(values)
    rows["trusted"] = rows["fresh"]
    rows["trusted"][list(distrusted)] = False
    for i, row in enumerate(rows):
        step = Step(1.0, (periods or {}).get(i, 1.0))
        score(state, row, step, said[i])
        learn(state, row, step, np.zeros(len(row), TESTIMONY))
    return said.squeeze()


def noise(rows, tags=1, phi=0.0, seed=0):
    shocks = np.random.default_rng(seed).normal(size=(rows, tags))
    return lfilter([1], [1, -phi], shocks, axis=0).squeeze()


def test_testifies_after_a_few_dozen_rows():
    values = noise(41, 50)
    values[40] += 15
    said = listen(values)
    assert (said["sudden"][40] > LIMIT).mean() > 0.95
    assert np.isnan(said["expected"][:10]).all()


@pytest.mark.parametrize("phi", [0.0, 0.9, 1.0])
@pytest.mark.parametrize("size", [8, 1e4])
def test_follows_a_true_step_at_once(phi, size):
    values = noise(400, phi=phi)
    values[300:] += size
    said = listen(values, distrusted=(300, 301))
    assert said["sudden"][300] > LIMIT
    assert np.abs(said["sudden"][303:]).max() < LIMIT
    assert abs(said["expected"][303] - values[302]) < 4


def test_distrusted_readings_teach_nothing():
    values, rows = noise(600, phi=0.8), range(300, 400)
    faulty = values.copy()
    faulty[rows] += 50 * noise(100, seed=1) + 200
    clean, said = listen(values, rows), listen(faulty, rows)
    np.testing.assert_allclose(said["expected"][300:], clean["expected"][300:], atol=0.05)
    np.testing.assert_allclose(said["variance"][300:], clean["variance"][300:], rtol=0.05)


@pytest.mark.parametrize("phi", [0.0, 0.9, 1.0])
def test_interval_stays_honest_while_a_tag_is_missing(phi):
    truth = noise(1000, 200, phi)
    values = truth.copy()
    values[800:] = np.nan
    said = listen(values)
    covered = np.abs(truth - said["expected"]) < 1.96 * np.sqrt(said["variance"])
    assert covered[[800, 802, 810, 850, 999]].mean(axis=1).min() > 0.88
    assert (said["variance"][999] > said["variance"][800]).all()


def test_a_gap_widens_the_forecast():
    walk = noise(1400, 100, phi=1.0)
    said = listen(np.delete(walk, slice(500, 1300), axis=0), periods={500: 801.0})
    assert (np.abs(said["sudden"][500:503]) > LIMIT).mean() < 0.01


def test_habitual_steps_are_no_surprise_but_one_step_blinds_nothing():
    rng = np.random.default_rng(0)
    stepping = noise(4000) + np.cumsum((rng.random(4000) < 0.02) * rng.normal(0, 30, 4000))
    assert np.abs(listen(stepping)["sudden"][2000:]).max() < LIMIT
    once = noise(600)
    once[200:] += 100
    once[500] += 10
    assert listen(once, distrusted=(200, 201))["sudden"][500] > LIMIT


def test_pulses_from_a_shut_line_are_no_surprise():
    rng = np.random.default_rng(0)
    pulses = (rng.random(4000) < 0.2) * rng.exponential(20, 4000)
    assert (np.abs(listen(pulses)["sudden"][2000:]) > LIMIT).mean() <= 0.001


def test_a_ramp_that_stops_is_no_spike():
    values = np.minimum(np.arange(400) + 0.01 * noise(400), 299.5)
    assert not listen(values)["sudden"][302:].any()


def test_a_coarse_tag_may_flicker_after_a_long_rest():
    values = np.round(0.18 * noise(20_000))
    assert np.count_nonzero(values) > 50
    assert np.abs(listen(values)["sudden"]).max() < LIMIT


@pytest.mark.parametrize("factor", [20, 0.01])
def test_noise_that_changes_is_relearned(factor):
    values = noise(2400)
    values[600:] *= factor
    assert 0.75 < np.sqrt(listen(values)["variance"][2000:]).mean() / factor < 1.5


def test_a_first_reading_of_zero_is_soon_forgotten():
    values = 5000 + noise(101, 50)
    values[0] = 0
    values[100] += 12
    assert (listen(values)["sudden"][100] > LIMIT).mean() > 0.9


@pytest.mark.parametrize("absurd", [1e30, 1e200, -1.7e308])
def test_recovers_from_an_absurd_reading_that_was_trusted(absurd):
    values = noise(1500)
    values[300:303] = absurd
    values[1400] += 12
    said = listen(values)
    assert np.isfinite(said["sudden"]).all()
    assert said["sudden"][1400] > LIMIT
