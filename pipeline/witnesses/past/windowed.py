"""The published methods: refit to a moving window after every reading.

Liu, Shah and Jiang, "On-line outlier detection and data cleaning" (2004), section 4.2.
The Hampel identifier is the same model with no autoregressive terms.
"""

import math
from typing import Any

from pipeline.jit import kernel
from pipeline.types import Floats
from pipeline.witnesses.past.algebra import MAD_TO_SIGMA, median, solve
from pipeline.witnesses.past.state import LAGS, SLOW, STATES, Track

MAD_EFFICIENCY = 0.37
CONCENTRATION_STEPS = 4
# Rows of the scratch array; the first LAGS hold the Yule-Walker equations.
SERIES, DISTANCES, SORTED, CORRELATIONS = range(STATES, STATES + 4)
SCRATCH_ROWS = STATES + 4


@kernel
def mcd_correlation(scratch: Floats, count: int, lag: int) -> float:
    """The reweighted minimum covariance determinant's correlation of the series with its lag.

    One run of concentration steps from the robustly scaled series stands in for many random ones.
    """
    y, distances, pairs = scratch[SERIES], scratch[DISTANCES], count - lag
    mean_a = mean_b = ab = 0.0
    aa = bb = 1.0
    for step in range(CONCENTRATION_STEPS + 1):
        for i in range(pairs):
            a, b = y[i + lag] - mean_a, y[i] - mean_b
            distances[i] = scratch[SORTED, i] = bb * a * a - 2 * ab * a * b + aa * b * b
        reach = median(scratch[SORTED], pairs)
        if step == CONCENTRATION_STEPS:
            reach *= 7.378 / 1.386  # chi-square's 97.5 % point over its median
        kept = mean_a = mean_b = aa = ab = bb = 0.0
        for i in range(pairs):
            if distances[i] <= reach:
                a, b = y[i + lag], y[i]
                kept, mean_a, mean_b = kept + 1, mean_a + a, mean_b + b
                aa, ab, bb = aa + a * a, ab + a * b, bb + b * b
        mean_a, mean_b = mean_a / kept, mean_b / kept
        aa, bb = aa / kept - mean_a * mean_a, bb / kept - mean_b * mean_b
        ab = ab / kept - mean_a * mean_b
    return ab / math.sqrt(aa * bb) if min(aa, bb) > 1e-12 else 0.0


@kernel
def _yule_walker(track: Track, options: Any, scratch: Floats, count: int) -> float:
    """Set the weights of the best order, and give the share of variance that they leave."""
    rho = scratch[CORRELATIONS]
    rho[0] = 1.0
    best, left = math.inf, 1.0
    for order in range(1, options.highest_order + 1):
        rho[order] = mcd_correlation(scratch, count, order)
        for i in range(order):
            for j in range(order):
                scratch[i, j] = rho[abs(i - j)]
            scratch[i, order] = rho[i + 1]
        solve(scratch, order)
        share = 1.0
        for i in range(order):
            share -= scratch[i, order] * rho[i + 1]
        if not share > 1e-9:  # correlations estimated one by one need not fit any process
            break
        criterion = count * math.log(share) + options.penalty * order
        if order <= options.lowest_order or criterion < best:
            best, left = criterion, share
            for i in range(order):
                track.weights[i] = scratch[i, order]
    return left


@kernel
def refit(track: Track, options: Any, window: Floats, value: float, scratch: Floats) -> None:
    """Put a reading in the window, and fit the model to what it now holds."""
    window[track.stored % len(window)] = value
    track.stored += 1
    count = min(track.stored, len(window))
    y, spare = scratch[SERIES], scratch[SORTED]
    for i in range(count):
        y[i] = spare[i] = window[(track.stored - count + i) % len(window)]
    centre = median(spare, count)
    for i in range(count):
        spare[i] = abs(y[i] - centre)
    sigma = MAD_TO_SIGMA * median(spare, count)
    for i in range(STATES):
        track.weights[i] = 0.0
    track.noise = sigma * sigma
    # Each robust correlation is rough, and makes the limit less sure.
    track.freedom = MAD_EFFICIENCY * count / (1 + options.highest_order / 3)
    if sigma > 0 and count > 4 * LAGS:
        for i in range(count):
            y[i] = (y[i] - centre) / sigma
        track.noise *= _yule_walker(track, options, scratch, count)
    # The intercept is centre * (1 - sum of phi); the paper divides by mistake.
    track.x[SLOW], track.weights[SLOW] = centre, 1.0
    for i in range(LAGS):
        track.weights[SLOW] -= track.weights[i]
    for i in range(STATES):
        track.P[SLOW, i] = track.P[i, SLOW] = 0.0
