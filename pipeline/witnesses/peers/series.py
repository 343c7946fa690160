"""History turned into what relations are made of: terms, and deviations from baselines."""

import numpy as np

from pipeline.jit import kernel
from pipeline.statistics import parabola
from pipeline.types import Floats, Mask
from pipeline.witnesses.peers.relation import (
    FAST,
    FORMS,
    HORIZONS,
    MEMORY,
    NOW,
    PREVIOUS,
    SLOW,
    SMOOTHED,
    SMOOTHING,
    SQUARED,
)


def forms(values: Floats, follows: Mask, low: Floats, high: Floats) -> Floats:
    """Every form of every tag, as rows by tags by forms."""
    result = np.empty((*values.shape, len(FORMS)))
    _forms(np.ascontiguousarray(values), np.ascontiguousarray(follows), low, high, result)
    return result


def deviations(values: Floats, follows: Mask) -> tuple[Floats, Floats]:
    """Each column less its baselines (horizons by rows by columns), and the last baselines."""
    result = np.empty((HORIZONS, *values.shape))
    baseline = np.full((HORIZONS, values.shape[1]), np.nan)
    known = np.isfinite(values)
    baseline[SLOW] = np.where(known, values, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    _deviations(np.ascontiguousarray(values), np.ascontiguousarray(follows), baseline, result)
    return result, baseline


@kernel
def _forms(values: Floats, follows: Mask, low: Floats, high: Floats, result: Floats) -> None:
    for tag in range(values.shape[1]):
        previous = smoothed = np.nan
        for row in range(len(values)):
            value, made = values[row, tag], result[row, tag]
            if previous != previous:
                previous = smoothed = value
            made[NOW], made[PREVIOUS], made[SMOOTHED] = value, previous, smoothed
            made[SQUARED] = parabola(value, low[tag], high[tag]) if value == value else np.nan
            if value == value:
                previous = value
                smoothed += (value - smoothed) * (1 if follows[row] else 3) / SMOOTHING


@kernel
def _deviations(values: Floats, follows: Mask, baseline: Floats, result: Floats) -> None:
    for horizon in range(HORIZONS):
        for row in range(len(values)):
            restart = horizon == FAST and not follows[row]
            for column in range(values.shape[1]):
                value, level = values[row, column], baseline[horizon, column]
                result[horizon, row, column] = 0.0 if restart else value - level
                if value == value:
                    moved = level + (value - level) / MEMORY[horizon]
                    baseline[horizon, column] = value if restart or level != level else moved
