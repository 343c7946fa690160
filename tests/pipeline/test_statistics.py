"""Each statistic against its formula, as NumPy, SciPy or FilterPy has it."""

import numpy as np
import pytest
from filterpy.kalman import update
from scipy import signal, stats

from pipeline import statistics


def test_ewma():
    values, mean = np.random.default_rng(0).normal(size=50), 0.0
    for value in values:
        mean = statistics.ewma(mean, value, 8.0)
    assert mean == pytest.approx(signal.lfilter([1 / 8], [1, -7 / 8], values)[-1])


def test_cusum_is_the_rise_since_the_lowest_point_up_to_its_ceiling():
    steps, total = np.random.default_rng(1).normal(0.1, 1, 200), 0.0
    for step in steps:
        total = statistics.cusum(total, step, np.inf)
    assert total == pytest.approx(steps.sum() - min(steps.cumsum().min(), 0))
    assert statistics.cusum(9.0, 5.0, 10.0) == 10


@pytest.mark.parametrize("score", [0.5, 3.0, 80.0])
def test_student_deviance(score):
    t = stats.t(30)
    wanted = -2 * (t.logpdf(score) - t.logpdf(0)) * 30 / 31
    assert statistics.student_deviance(score**2, 30.0) == pytest.approx(wanted)


def test_log_likelihood_ratio():
    wanted = stats.norm(0, 2).logpdf(1.5) - stats.norm(4, 3).logpdf(1.5)
    got = statistics.log_likelihood_ratio(1.5**2 / 4, 4.0, 1.5 - 4, 9.0)
    assert got == pytest.approx(wanted)


def test_kalman_line():
    x, p = np.zeros(2), np.array([4.0, 0.5, 2.0])
    mean, covariance = np.zeros(2), np.array([[4.0, 0.5], [0.5, 2.0]])
    for level, observed in np.random.default_rng(2).normal(size=(20, 2)):
        statistics.kalman_line(x, p, level, observed, 0.3)
        mean, covariance = update(mean, covariance, observed, 0.3, np.array([[1.0, level]]))
    assert x == pytest.approx(mean)
    assert p == pytest.approx(covariance[np.triu_indices(2)])


@pytest.mark.parametrize("in_use", range(16))
def test_regress_on_any_choice_of_terms(in_use):
    rng = np.random.default_rng(in_use)
    covariance = np.cov(rng.normal(size=(5, 5)) @ rng.normal(size=(5, 60)))
    weight, used = np.zeros(4), [k + 1 for k in range(4) if in_use >> k & 1]
    left = statistics.regress(covariance, 4, in_use, 0.0, np.zeros((4, 4)), weight)
    wanted = np.zeros(5)
    wanted[used] = np.linalg.solve(covariance[np.ix_(used, used)], covariance[used, 0])
    assert weight == pytest.approx(wanted[1:])
    assert left == pytest.approx(covariance[0, 0] - wanted @ covariance[0])


def test_block_means_need_most_of_a_block():
    values = np.array([1, 2, 3, np.nan, 5, np.nan, np.nan, 8, 9])[:, None]
    np.testing.assert_array_equal(statistics.block_means(values, 4), [[2], [np.nan]])


def test_quantiles_skip_what_is_missing():
    values = np.random.default_rng(3).normal(size=(200, 2))
    values[::3, 1] = np.nan
    wanted = np.nanquantile(values, (0.1, 0.9), axis=0, method="nearest")
    assert statistics.quantiles(values, (0.1, 0.9)) == pytest.approx(wanted)
