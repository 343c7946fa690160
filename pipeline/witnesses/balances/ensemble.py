"""Calibrate a test on its real null distribution, and evolve the ensemble's selection."""

from typing import Any

import numpy as np

from pipeline.jit import kernel
from pipeline.pinning import Pinned
from pipeline.types import Floats, Mask
from pipeline.witnesses.balances.detectors import DETECTORS, surprises
from pipeline.witnesses.balances.state import COVARIANCE, KNOTS, BalanceState
from pipeline.witnesses.interface import Job

NULL_SAMPLES = 40_000
SLICE = 1000
HIGHEST_SCORE = 7.5

PARTICLES, ITERATIONS, ATTRACTION, INERTIA = 500, 200, 1.494, 0.729
TRAINING_SAMPLES = 800  # with an error, and as many without
ERROR_SHARES = (0.05, 0.25)
LEVEL = 0.05


def detect(state: BalanceState, residuals: Floats) -> Job[Floats]:
    """Samples by (the five detectors' surprises, then the chosen test's). Uses up `state`."""
    out = np.empty((len(residuals), DETECTORS + 1))
    pinned: Any = Pinned(state)  # as in the row loop, so that its kernels serve here too
    for start in range(0, len(residuals), SLICE):
        part = slice(start, start + SLICE)
        surprises(pinned, np.ascontiguousarray(residuals[part]), out[part])
        yield
    return out


def score_table(state: BalanceState, calibrated: bool) -> Job[Floats]:
    """Rising surprises of the chosen test, above the normal scores that they are worth."""
    from scipy.special import log_ndtr

    scores = np.linspace(0, HIGHEST_SCORE, KNOTS)
    stated = -(np.log(2) + log_ndtr(-scores))
    root = _root(state)
    if not calibrated or not root.size:
        return np.stack([stated, scores])
    # The tests share one residual, so no table fits their combination. Importance sampling reaches
    # the far tail: draw the residual's length evenly, and weight by how likely that length is.
    rng = np.random.default_rng(0)
    degrees = root.shape[1]
    lengths = (np.arange(NULL_SAMPLES) + 0.5) / NULL_SAMPLES * (np.sqrt(degrees) + HIGHEST_SCORE)
    directions = rng.standard_normal((NULL_SAMPLES, degrees))
    directions *= (lengths / np.linalg.norm(directions, axis=1))[:, None]
    found = (yield from detect(state, directions @ root.T))[:, DETECTORS]
    order = np.argsort(-found)
    likelihood = ((degrees - 1) * np.log(lengths) - lengths**2 / 2)[order]
    tail = np.logaddexp.accumulate(likelihood)
    real = np.interp(-stated, tail - tail[-1], found[order])
    real[0] = 0.0
    return np.stack([real + 1e-9 * np.arange(KNOTS), scores])


def training_set(state: BalanceState, signatures: Floats) -> Job[tuple[Floats, Mask]]:
    """Surprises with and without an error. A signature is the residual of a 100 % error."""
    rng = np.random.default_rng(0)
    root = _root(state)
    residuals = rng.standard_normal((2 * TRAINING_SAMPLES, root.shape[1])) @ root.T
    faulty = np.arange(len(residuals)) < TRAINING_SAMPLES
    shares = rng.choice(ERROR_SHARES, (TRAINING_SAMPLES, 1))
    residuals[faulty] += shares * rng.choice(signatures, TRAINING_SAMPLES)
    found = yield from detect(state, residuals)
    return np.ascontiguousarray(found[:, :DETECTORS]), faulty


def evolve(found: Floats, faulty: Mask) -> Job[Floats]:
    """Particle swarm on the 0-1 loss: each detector's least surprise to be selected."""
    from scipy.special import chdtri

    limits = np.append(np.inf, chdtri(2 * np.arange(1, DETECTORS + 1), LEVEL) / 2)
    rng = np.random.default_rng(0)
    position = rng.random((PARTICLES, DETECTORS))  # thresholds on p
    velocity = np.zeros_like(position)
    best, least, losses = position.copy(), np.full(PARTICLES, np.inf), np.empty(PARTICLES)
    by_detector = np.ascontiguousarray(found.T)  # so that several samples are judged at once
    for _ in range(ITERATIONS):
        _losses(-np.log(position), by_detector, faulty, limits, losses)
        better = losses < least
        best[better], least[better] = position[better], losses[better]
        own, social = ATTRACTION * rng.random((2, *position.shape))
        velocity *= INERTIA
        velocity += own * (best - position) + social * (best[least.argmin()] - position)
        position = np.clip(position + velocity, 1e-12, 1.0)
        yield
    selection: Floats = -np.log(best[least.argmin()])
    return selection


@kernel
def _losses(selections: Floats, found: Floats, faulty: Mask, limits: Floats, out: Floats) -> None:
    for particle in range(len(selections)):
        wrong = 0
        for sample in range(len(faulty)):
            total, count = 0.0, 0
            for detector in range(DETECTORS):
                selected = found[detector, sample] >= selections[particle, detector]
                total += selected * found[detector, sample]
                count += selected
            wrong += (total > limits[count]) != faulty[sample]
        out[particle] = wrong


def _root(state: BalanceState) -> Floats:
    """R such that R Rᵀ is the covariance of one row's residual."""
    variances, axes = np.linalg.eigh(state.matrices[0, COVARIANCE])
    kept = variances > 1e-14 * variances.max(initial=0.0)
    root: Floats = axes[:, kept] * np.sqrt(variances[kept])
    return root
