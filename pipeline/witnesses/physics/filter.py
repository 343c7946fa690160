"""One Kalman filter for three methods, which differ only in where they put their points.

Equation numbers are those of Wang, Wu, Guan and Wang (2015). The prediction is kept as one
Gaussian over the point z and the outputs y, so any set of readings can be taken in, one by one.
"""

import math

import numpy as np

from pipeline.jit import kernel
from pipeline.types import Floats
from pipeline.witnesses.physics.models import Model

FORGETTING = 0.95  # rho


# A rule's points are the mean, and the mean ± reach times each column of P's root. The rest are
# weights: of a side point in the mean, and of the centre and a side point in the spread.
REACH, MEAN_SIDE, SPREAD_CENTRE, SPREAD_SIDE = range(4)


def rule_for(method: str, n: int) -> tuple[float, float, float, float]:
    if method == "stckf":  # (14)
        return math.sqrt(n), 0.5 / n, 0.0, 0.5 / n
    if method == "ukf":  # alpha = 1, beta = 2 and kappa = 1, so that no weight is negative
        side = 0.5 / (n + 1)
        return math.sqrt(n + 1), side, 2 * side + 2, side
    return 1e-3, 0.0, 0.0, 5e5  # a Jacobian, by central differences


class Prediction:
    """Scratch space for one step. `mean` and `joint` are over z, then y."""

    def __init__(self, model: Model, method: str, outputs: int) -> None:
        self._model = model
        self.states = len(model.states)
        self.n = n = self.states + model.parameters
        self._rule = np.array(rule_for(method, n))
        self._root = np.zeros((n, n))
        self._points = np.zeros((2 * n + 2, n))  # the last is the mean, with the other inputs
        self._readings = np.zeros((2 * n + 2, outputs))
        self.mean = np.zeros(n + outputs)
        self.joint = np.zeros((n + outputs, n + outputs))
        self.carried = np.zeros((n, n))  # the spread before Q is added
        self.slopes = np.zeros((n + outputs, n))  # F above H

    def predict(
        self, z: Floats, p: Floats, q: Floats, inputs: Floats, seconds: float, doubt: float
    ) -> bool:
        """Move on from `z` and `p`; false if the model gave no number.

        `inputs` is the old, the new and again the old. They changed at an unknown moment, so
        `doubt` times the square of the difference that this makes is added to the variances.
        """
        rule, root, points, readings = self._rule, self._root, self._points, self._readings
        _draw(z, p, rule[REACH], root, points)
        self._model.advance(points, inputs[:2], seconds)
        _time_update(
            rule, root, points, q, seconds, doubt, self.mean, self.joint, self.carried, self.slopes
        )
        self._model.measure(points, inputs[1:], readings)
        return _expect(rule, root, points, readings, doubt, self.mean, self.joint, self.slopes)


@kernel
def _draw(z: Floats, p: Floats, reach: float, root: Floats, points: Floats) -> None:
    n = len(root)
    for i in range(n):  # Cholesky, with a floor that keeps rounding from breaking it
        for j in range(i + 1):
            rest = p[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            floor = 1e-12 * p[i, i] + 1e-200
            root[i, j] = math.sqrt(max(rest, floor)) if i == j else rest / root[j, j]
    for i in range(n):
        points[0, i] = points[2 * n + 1, i] = z[i]
        for j in range(n):
            points[1 + j, i] = z[i] + reach * root[i, j]
            points[1 + n + j, i] = z[i] - reach * root[i, j]


@kernel
def _centre(rule: Floats, root: Floats, images: Floats, mean: Floats, slopes: Floats) -> None:
    """Find the images' mean and their slopes against z, then subtract the mean from them."""
    n = len(root)
    for i in range(images.shape[1]):
        total = 0.0
        for k in range(1, 2 * n + 1):
            total += images[k, i] - images[0, i]
        mean[i] = images[0, i] + rule[MEAN_SIDE] * total
        for j in range(n - 1, -1, -1):  # slopes @ root = the differences
            rest = (images[1 + j, i] - images[1 + n + j, i]) / (2 * rule[REACH])
            for k in range(j + 1, n):
                rest -= slopes[i, k] * root[k, j]
            slopes[i, j] = rest / root[j, j]
        for k in range(len(images)):
            images[k, i] -= mean[i]


@kernel
def _covariance(rule: Floats, a: Floats, i: int, b: Floats, j: int) -> float:
    total = 0.0
    for k in range(1, len(a) - 1):
        total += a[k, i] * b[k, j]
    return float(rule[SPREAD_CENTRE] * a[0, i] * b[0, j] + rule[SPREAD_SIDE] * total)


@kernel
def _time_update(
    rule: Floats,
    root: Floats,
    points: Floats,
    q: Floats,
    seconds: float,
    doubt: float,
    mean: Floats,
    joint: Floats,
    carried: Floats,
    slopes: Floats,
) -> None:
    n = len(root)
    _centre(rule, root, points, mean, slopes)  # (16)
    for i in range(n):  # (17)
        for j in range(i + 1):
            carried[i, j] = carried[j, i] = _covariance(rule, points, i, points, j)
            timing = (points[-1, i] - points[0, i]) * (points[-1, j] - points[0, j])
            joint[i, j] = joint[j, i] = carried[i, j] + doubt * timing
        joint[i, i] += q[i] * seconds
    _draw(mean, joint, rule[REACH], root, points)


@kernel
def _expect(
    rule: Floats,
    root: Floats,
    points: Floats,
    readings: Floats,
    doubt: float,
    mean: Floats,
    joint: Floats,
    slopes: Floats,
) -> bool:
    n = len(root)
    _centre(rule, root, readings, mean[n:], slopes[n:])  # (19)
    for k in range(len(points)):
        for i in range(n):
            points[k, i] -= mean[i]
    total = 0.0
    for j in range(readings.shape[1]):
        for i in range(j + 1):  # (20), without R
            joint[n + i, n + j] = joint[n + j, n + i] = _covariance(rule, readings, i, readings, j)
        joint[n + j, n + j] += doubt * (readings[-1, j] - readings[0, j]) ** 2
        for i in range(n):  # (21)
            joint[i, n + j] = joint[n + j, i] = _covariance(rule, points, i, readings, j)
            total += joint[i, n + j]
        total += joint[n + j, n + j]
    return math.isfinite(total)


@kernel
def fade(
    mean: Floats,
    joint: Floats,
    carried: Floats,
    slopes: Floats,
    states: int,
    y: Floats,
    r: Floats,
    v: Floats,
    weakening: float,
) -> None:
    """Widen the states' spread until it accounts for the recent innovations.

    Each output counts in units of its own noise, and a parameter's spread is never widened.
    """
    n = len(carried)
    surplus = explained = 0.0
    for j in range(len(y)):
        if math.isnan(y[j]):
            continue
        square = (y[j] - mean[n + j]) ** 2
        v[j] = square if v[j] == 0 else (FORGETTING * v[j] + square) / (1 + FORGETTING)  # (13)
        own = 0.0
        for a in range(states):
            for b in range(states):
                own += slopes[n + j, a] * carried[a, b] * slopes[n + j, b]
        explained += own / r[j]  # (26)
        surplus += (v[j] - weakening * r[j] - (joint[n + j, n + j] - own)) / r[j]  # (25)
    if not surplus > explained > 0:  # (9)
        return
    more = surplus / explained - 1  # (10)
    for i in range(len(mean)):
        for j in range(len(mean)):
            for a in range(states):
                for b in range(states):
                    left = slopes[i, a] if i >= n else 1.0 * (i == a)
                    right = slopes[j, b] if j >= n else 1.0 * (j == b)
                    joint[i, j] += more * left * carried[a, b] * right


@kernel
def take_in(mean: Floats, joint: Floats, k: int, reading: float, noise: float) -> None:
    """Condition on a reading of component `k`: (22) to (24) for one output."""
    size = len(mean)
    spread = joint[k, k] + noise
    pull = (reading - mean[k]) / spread
    for i in range(size):
        mean[i] += joint[k, i] * pull
        if i != k:
            gain = joint[k, i] / spread
            for j in range(size):
                joint[i, j] -= gain * joint[k, j]
    for j in range(size):
        joint[k, j] = joint[j, k] = joint[k, j] * noise / spread


@kernel
def keep(mean: Floats, joint: Floats, learning: int, z: Floats, p: Floats) -> None:
    """Make the update the estimate. Past the first `learning`, z stays as it was (Schmidt)."""
    for i in range(learning):
        z[i] = mean[i]
        for j in range(len(z)):
            p[i, j] = p[j, i] = joint[i, j]
