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
    MIDDLE,
    NOW,
    PREVIOUS,
    SLOW,
    SMOOTHED,
    SMOOTHING,
    SQUARED,
)


def forms(values: Floats, follows: Mask, low: Floats, high: Floats) -> Floats:
    """Every form of every tag, as tags by forms by rows, from tags by rows."""
    result = np.empty((len(values), len(FORMS), len(follows)))
    _forms(np.ascontiguousarray(values), np.ascontiguousarray(follows), low, high, result)
    return result


def deviations(values: Floats, follows: Mask) -> tuple[Floats, Floats]:
    """Each series less its baselines (horizons by series by rows), and the last baselines.

    Where either is unknown, the deviation is 0.
    """
    result, baseline = np.empty((HORIZONS, *values.shape)), np.empty((HORIZONS, len(values)))
    _deviations(np.ascontiguousarray(values), np.ascontiguousarray(follows), baseline, result)
    return result, baseline


@kernel
def _forms(values: Floats, follows: Mask, low: Floats, high: Floats, result: Floats) -> None:
    for tag in range(len(values)):
        previous = smoothed = np.nan
        for row in range(len(follows)):
            value = values[tag, row]
            if previous != previous:
                previous = smoothed = value
            result[tag, NOW, row], result[tag, PREVIOUS, row] = value, previous
            result[tag, SMOOTHED, row], result[tag, SQUARED, row] = smoothed, np.nan
            if value == value:
                result[tag, SQUARED, row], previous = parabola(value, low[tag], high[tag]), value
                smoothed += (value - smoothed) * (1 if follows[row] else 3) / SMOOTHING


@kernel
def _deviations(values: Floats, follows: Mask, baseline: Floats, result: Floats) -> None:
    for series in range(len(values)):
        total, count = 0.0, 0
        for value in values[series]:
            if value == value:
                total, count = total + value, count + 1
        fast, middle, slow = np.nan, np.nan, total / max(count, 1)
        for row in range(len(follows)):
            value = values[series, row]
            if value != value:
                for horizon in range(HORIZONS):
                    result[horizon, series, row] = 0.0
                continue
            fast = fast if fast == fast and follows[row] else value
            middle = middle if middle == middle else value
            result[FAST, series, row] = value - fast
            result[MIDDLE, series, row] = value - middle
            result[SLOW, series, row] = value - slow
            fast += (value - fast) / MEMORY[FAST]
            middle += (value - middle) / MEMORY[MIDDLE]
            slow += (value - slow) / MEMORY[SLOW]
        baseline[FAST, series], baseline[MIDDLE, series] = fast, middle
        baseline[SLOW, series] = slow
