"""Made-up faults to train on, with every size and habit drawn from a wide range.

The unit is the healthy error's standard deviation. The expected value is as poor as on real
plants: its error is autocorrelated and heavy-tailed, wanders, and is not the size that it claims.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from pipeline.types import Fault, Floats


class Episode(NamedTuple):
    """Healthy rows, then from `onset` the rows that a detector would hand to the classifier."""

    reading: Floats
    expected: Floats
    sigma: Floats
    onset: int


def _between(rng: Generator, low: float, high: float) -> float:
    """Even on a log scale."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _noise(rng: Generator, rows: int, memory: float = 0.0, heavy: bool = False) -> Floats:
    """Unit variance, correlated over `memory` rows."""
    shocks = rng.standard_t(3, rows) / 1.6 if heavy else rng.standard_normal(rows)
    phi = math.exp(-1 / memory) if memory else 0.0
    series, _ = lfilter([math.sqrt(1 - phi * phi)], [1, -phi], shocks, zi=[phi * rng.normal()])
    return np.asarray(series)


def _levels(rng: Generator, rows: int, dwell: float) -> Floats:
    """Steps between random levels."""
    return rng.standard_normal(rows + 1)[np.cumsum(rng.random(rows) < 1 / dwell)]


def _process(rng: Generator, rows: int) -> Floats:
    """What the plant does, with a spread of about 1."""
    pace = _between(rng, 3, 600)
    moves = _levels(rng, rows, 3 * pace) if rng.random() < 0.35 else _noise(rng, rows, pace)
    keep = rng.choice((0.0, 0.5, 0.9))
    return np.asarray(lfilter([1 - keep], [1, -keep], moves, zi=[keep * moves[0]])[0])


def _healthy(rng: Generator, rows: int, start: int) -> tuple[Floats, Floats, float]:
    """Readings, their expected values, and the readings' spread."""
    spread = _between(rng, 0.1, 2) if rng.random() < 0.15 else _between(rng, 2, 150)
    truth = spread * _process(rng, rows)
    rough = rng.random() < 0.7  # a real plant, not a textbook one
    heavy = rough and rng.random() < 0.6
    shares = np.sqrt(rng.dirichlet((0.7, 0.7, 1.0, 1.0) if rough else (3.0, 2.0, 0.1, 0.1)))
    reading = truth + shares[0] * _noise(rng, rows, heavy=heavy)
    reading += shares[2] * _noise(rng, rows, _between(rng, 1, 40), heavy)
    expected = truth + shares[1] * _noise(rng, rows, heavy=heavy)
    expected += shares[3] * _noise(rng, rows, _between(rng, 1, 40), heavy)
    if rough:
        # Nothing corrects the model while its tag is distrusted, and load changes show its flaws.
        flaws = _between(rng, 0.3, 4) * _noise(rng, rows, _between(rng, 20, 500), heavy)
        flaws += rng.normal(0, 0.05) * truth.clip(truth[start] - 60, truth[start] + 60)
        expected[start:] += flaws[start:] - flaws[start]
    habit = rng.random() if rough else 1.0
    if habit < 0.12:  # rests at zero
        floor = np.quantile(truth, rng.uniform(0.2, 0.7))
        expected += np.maximum(floor - truth, 0) - floor
        reading = np.where(truth > floor, reading - floor, 0.0)
    elif habit < 0.24:  # coarse
        quantum = _between(rng, 0.2, 3)
        reading = quantum * np.round(reading / quantum)
    elif habit < 0.30:  # an analyser
        every = rng.integers(2, 7)
        held = reading[np.arange(rows) // every * every]
        reading, expected = held, expected + held - reading
    return reading, expected, max(spread, 1.0)


def _corrupt(rng: Generator, kind: Fault, true: Floats, spread: float) -> Floats:
    rows, sign = len(true), rng.choice((-1, 1))
    size = _between(rng, 3.5, 30) if rng.random() < 0.7 else _between(rng, 20, 500)
    if kind == Fault.BIAS:
        return np.asarray(true + sign * size)
    if kind == Fault.DRIFT:
        curve = 1.0 if rng.random() < 0.7 else _between(rng, 0.7, 2)
        return np.asarray(true + sign * 2 * size * (np.arange(1, rows + 1) / rows) ** curve)
    if kind == Fault.PRECISION_DEGRADATION:
        # Added noise that doesn't swamp the tag's usual range.
        return true + _between(rng, 2.5, max(14, 2 * spread)) * _noise(rng, rows)
    if kind == Fault.FAILURE_DEAD:
        stuck = true[0] + (sign * max(size, spread) if rng.random() < 0.3 else 0)
        dead = np.full(rows, stuck)
        if rows > 60 and rng.random() < 0.1:  # it was already failing
            dead[: rows // 2] = true[: rows // 2] + sign * size
        return dead
    scatter = max(2.5 * spread, 18) * _between(rng, 1, 3 if rng.random() < 0.7 else 50)
    shape = rng.uniform(-1.73, 1.73, rows) if rng.random() < 0.85 else _noise(rng, rows)
    return np.asarray(true[0] + scatter * (shape + (rng.random() < 0.4) * rng.normal(0, 0.8)))


def _detect(rng: Generator, z: Floats) -> int | None:
    """The first row that one large error, or several smaller ones, would give away."""
    gain = _between(rng, 0.05, 0.5)
    smooth = lfilter([gain], [1, gain - 1], z)
    seen = (np.abs(z) > rng.uniform(3.3, 7)) | (np.abs(smooth) > _between(rng, 1, 5))
    return int(seen.argmax()) if seen.any() else None


def episode(rng: Generator, kind: Fault) -> Episode | None:
    """One fault, or None if no detector would have found it."""
    start = int(_between(rng, 100, 1500))
    length = int(_between(rng, 10, 120) if rng.random() < 0.75 else _between(rng, 100, 2000))
    reading, expected, spread = _healthy(rng, start + length, start)
    sigma = np.full(len(reading), math.exp(rng.normal(0.1, 0.35)))
    true = reading[start:].copy()
    if kind == Fault.FAILURE_DEAD and (np.diff(true) != 0).mean() < 0.2:
        return None
    reading[start:] = _corrupt(rng, kind, true, spread)
    delay = _detect(rng, (reading - expected)[start:] / sigma[0])
    if kind == Fault.FAILURE_DEAD and rng.random() < 0.5:  # found by its stillness
        delay = int(rng.integers(1, 15))
    if delay is None:
        return None
    onset = start + delay
    if rng.random() < 0.5:  # the model followed the fault a little before it was found
        followed = rng.uniform(0, 0.1) * (reading[start:onset] - true[:delay])
        expected[start:onset] += np.cumsum(followed) / (1 + 0.05 * delay)
        expected[onset:] += followed.sum() / (1 + 0.05 * delay)
    if rng.random() < 0.6:
        age = np.arange(len(sigma[onset:]))
        sigma[onset:] *= np.sqrt(1 + _between(rng, 0.1, 8) * age / (age + _between(rng, 3, 200)))
    return Episode(reading, expected, sigma, onset)
