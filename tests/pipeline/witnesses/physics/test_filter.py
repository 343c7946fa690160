import numpy as np
import pytest
from filterpy import kalman
from filterpy.kalman.CubatureKalmanFilter import spherical_radial_sigmas
from scipy.integrate import solve_ivp
from scipy.optimize import approx_fprime

from benchmarks.physics.printed import filter_inputs
from pipeline.equations.drum_boiler import COEFFICIENTS, advance, level, rates
from pipeline.witnesses.physics.filter import Prediction, fade, keep, take_in
from pipeline.witnesses.physics.models import build_model
from pipeline.witnesses.physics.settings import PhysicsSettings
from sim_plant.scenario import ProcessEvent
from sim_plant.simulation import simulate

MODEL = build_model(PhysicsSettings(model="drum_boiler", parameter_error=0))
ROWS = filter_inputs(simulate("drum_boiler", 60, ProcessEvent("mode_change", at=50)).readings)
START, SPREAD = np.array([110.0, 80.0, 440.0]), np.diag([100.0, 100.0, 2500.0])
Q, R = np.array([1e-3, 2e-3, 1e-3]), np.array([0.09, 0.04, 4e-6])


def fx(x, seconds, u):
    return np.array(advance(tuple(np.ravel(x)), tuple(u), COEFFICIENTS, seconds))


def hx(x, u):
    x = np.ravel(x)
    return np.array([x[0], x[1], level(tuple(x), tuple(u), COEFFICIENTS)])


# FilterPy reuses the points from before Q was added. The paper draws them again, so these do too.
def cubature():
    theirs = kalman.CubatureKalmanFilter(3, 3, 5.0, hx, fx)

    def step(old, new, y):
        theirs.predict(fx_args=(old,))
        theirs.sigmas_f = spherical_radial_sigmas(theirs.x, theirs.P)
        theirs.update(y[:, None], hx_args=(new,))

    return theirs, step


def unscented():
    points = kalman.MerweScaledSigmaPoints(3, alpha=1, beta=2, kappa=1)
    theirs = kalman.UnscentedKalmanFilter(3, 3, 5.0, hx, fx, points)

    def step(old, new, y):
        theirs.predict(u=old)
        theirs.sigmas_f = points.sigma_points(theirs.x, theirs.P)
        theirs.update(y, u=new)

    return theirs, step


def extended():
    theirs = kalman.ExtendedKalmanFilter(3, 3)

    def step(old, new, y):
        theirs.F, moved = approx_fprime(theirs.x, fx, 1e-5, 5.0, old), fx(theirs.x, 5.0, old)
        theirs.predict()
        theirs.x = moved
        theirs.update(y, lambda x: approx_fprime(x, hx, 1e-5, new), hx, hx_args=(new,))

    return theirs, step


@pytest.mark.parametrize(
    ("method", "reference"), [("stckf", cubature), ("ukf", unscented), ("stf", extended)]
)
def test_without_fading_each_filter_is_filterpys(method, reference):
    theirs, step = reference()
    theirs.x, theirs.P, theirs.Q, theirs.R = START.copy(), SPREAD, np.diag(5 * Q), np.diag(R)
    ahead, x, p = Prediction(MODEL, method, 3), START.copy(), SPREAD.copy()
    for inputs, y in ROWS:
        step(inputs[0], inputs[1], y)
        assert ahead.predict(x, p, Q, inputs, 5.0, 0.0)
        for j in range(3):
            take_in(ahead.mean, ahead.joint, 3 + j, y[j], R[j])
        keep(ahead.mean, ahead.joint, 3, x, p)
        np.testing.assert_allclose(x, theirs.x.ravel(), rtol=1e-7)
        np.testing.assert_allclose(p, theirs.P, rtol=1e-4, atol=1e-6)


def test_fading_widens_the_prediction_until_it_accounts_for_the_innovations():
    ahead = Prediction(MODEL, "stckf", 3)
    ahead.predict(START, np.eye(3) / 100, Q, ROWS[0][0], 5.0, 0.0)
    before = ahead.joint.copy()

    def faded(innovations):
        y = ahead.mean[3:] + innovations
        fade(ahead.mean, ahead.joint, ahead.carried, ahead.slopes, 3, y, R, np.zeros(3), 1.0)
        return ahead.joint

    np.testing.assert_array_equal(faded(np.sqrt(R) * [0.5, -1, np.nan]), before)
    assert (faded(np.sqrt(R) * [3, -4, 0]).diagonal()[3:] / R + 1).sum() == pytest.approx(25)
    factors = (ahead.joint[:3, :3] - np.diag(5 * Q)).diagonal() / ahead.carried.diagonal()
    assert factors == pytest.approx(factors[0]) and factors[0] > 1


def test_the_boilers_integrator_agrees_with_scipys():
    u = (0.5, 0.6, 0.3)
    exact = solve_ivp(lambda _, x: rates(tuple(x), u, COEFFICIENTS), (0, 60), START, rtol=1e-10)
    assert fx(START, 60.0, u) == pytest.approx(exact.y[:, -1], abs=0.01)
