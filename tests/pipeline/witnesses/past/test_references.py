"""The filter against FilterPy, and the robust estimates against scikit-learn and SciPy."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter
from scipy.stats import median_abs_deviation
from sklearn.covariance import MinCovDet

from pipeline.spec import AssetSpec, TagSpec
from pipeline.witnesses.past import algebra, state, windowed
from pipeline.witnesses.past import filter as kalman
from pipeline.witnesses.past.settings import PastSettings
from pipeline.witnesses.past.witness import PastWitness


def series(seed, rows, *phi, spikes=0.0):
    rng = np.random.default_rng(seed)
    clean = lfilter([1], [1, *(-p for p in phi)], rng.normal(size=rows + 100))[100:]
    return clean + (rng.random(rows) < spikes) * rng.choice((-12, 12), rows)


def fitted(values, **settings):
    past = PastSettings(window=len(values), **settings)
    tracks, windows, options, scratch = PastWitness(
        AssetSpec(tags={"a": TagSpec()}, past=past)
    ).state
    windows[0], tracks["stored"] = values, len(values) - 1
    windowed.refit(tracks[0], options[0], windows[0], values[-1], scratch)
    return tracks[0]


def correlation(values, lag):
    scratch = np.zeros((windowed.SCRATCH_ROWS, len(values)))
    scale = median_abs_deviation(values, scale="normal")
    scratch[windowed.SERIES] = (values - np.median(values)) / scale
    return windowed.mcd_correlation(scratch, len(values), lag)


def test_filter_matches_filterpy_through_missing_readings():
    weights = np.array([0.7, -0.2, 0.1, 0.05, 0.25, 0.1])
    track = np.zeros(1, state.TRACK)[0]
    track["weights"], track["noise"], track["P"] = weights, 2.0, np.eye(state.STATES)
    reference = KalmanFilter(dim_x=state.STATES, dim_z=1)
    reference.F = np.eye(state.STATES, k=-1)
    reference.F[0], reference.F[state.LAGS :] = weights, 0
    for mean, gain in ((state.FAST, state.FAST_GAIN), (state.SLOW, state.SLOW_GAIN)):
        reference.F[mean, [0, mean]] = gain, 1 - gain
    reference.H, reference.R = np.eye(1, state.STATES), np.zeros((1, 1))
    reference.Q = 2.0 * reference.H.T @ reference.H
    for row, value in enumerate(series(0, 60, 0.8)):
        if row % 7 < 4:
            kalman.update(track, value - track["x"][0], 1.0, 0.0)
            reference.update(value)
        kalman.predict(track)
        reference.predict()
        np.testing.assert_allclose(track["x"], reference.x.ravel(), atol=1e-9)
        np.testing.assert_allclose(track["P"], reference.P, atol=1e-9)


def test_partial_belief_gives_the_moments_of_the_mixture():
    root = np.random.default_rng(1).normal(size=(state.STATES, state.STATES))
    prior, belief, error = root @ root.T, 0.3, 2.5
    track = np.zeros(1, state.TRACK)[0]
    track["P"] = prior
    kalman.update(track, error, belief, belief * (1 - belief))
    gain = prior[0] / prior[0, 0]
    taken = prior - np.outer(gain, prior[0]) + np.outer(gain, gain) * error**2
    mean = belief * gain * error
    np.testing.assert_allclose(track["x"], mean)
    mixture = belief * taken + (1 - belief) * prior - np.outer(mean, mean)
    np.testing.assert_allclose(track["P"], mixture)


@given(st.lists(st.integers(-5, 5) | st.floats(-1e6, 1e6), min_size=1, max_size=60))
def test_median_is_the_middle_value(values):
    assert algebra.median(np.array(values, float), len(values)) == sorted(values)[len(values) // 2]


@pytest.mark.parametrize("phi", [-0.5, 0.0, 0.5, 0.9])
def test_correlation_matches_scikit_learn_despite_spikes(phi):
    gaps = []
    for seed in range(4):
        values = series(seed, 300, phi, spikes=0.05)
        reference = MinCovDet(random_state=0).fit(np.column_stack([values[1:], values[:-1]]))
        (aa, ab), (_, bb) = reference.covariance_
        gaps.append(abs(correlation(values, 1) - ab / np.sqrt(aa * bb)))
    assert np.mean(gaps) < 0.04


def test_weights_solve_the_yule_walker_equations():
    values = 50 + series(2, 501, 0.7, 0.2, spikes=0.05)
    rho = np.array([1, *(correlation(values, lag) for lag in (1, 2, 3))])
    track = fitted(values, method="filter_cleaner", order=3)
    phi = solve_toeplitz(rho[:-1], rho[1:])
    np.testing.assert_allclose(track["weights"][:3], phi, atol=1e-6)
    intercept = track["weights"][state.SLOW] * track["x"][state.SLOW]
    assert intercept == pytest.approx(np.median(values) * (1 - phi.sum()))


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_chosen_order_takes_in_a_second_lag(criterion):
    track = fitted(series(3, 1000, 0.2, 0.6), method="filter_cleaner", order=criterion)
    np.testing.assert_allclose(track["weights"][: state.LAGS], [0.2, 0.6, 0, 0], atol=0.12)


def test_hampel_is_the_median_and_mad():
    values = series(4, 101, 0.5, spikes=0.1)
    track = fitted(values, method="hampel")
    kalman.predict(track)
    assert track["x"][0] == pytest.approx(np.median(values))
    mad = median_abs_deviation(values, scale="normal")
    assert np.sqrt(track["P"][0, 0]) == pytest.approx(mad, rel=1e-4)
