"""How far a healthy node's evidence strays at each scale, judged on held-out residuals."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from pipeline.jit import kernel
from pipeline.order_statistics import select_quantile
from pipeline.types import Floats
from pipeline.witnesses.balances.model import PRIOR_LOOSENESS
from pipeline.witnesses.balances.state import RATES, SCALES

HEAVIEST_TAIL = 2.5  # beyond this, a tail is taken for faults that nobody noticed
NORMAL_TAIL = 1.15  # and within this, for chance
FEWEST_LOOKS = 8
TANK_SCALES = 2  # a level's errors during a change cancel over the longer scales
EVIDENCE, STIR, SPARE = range(3)  # rows of the scratch space


class Spread(NamedTuple):
    """By scale."""

    excess: Floats  # variance beyond what the meters' noise explains
    looseness: Floats


def measure(residual: Floats, moves: Floats | None, noise: Floats, tank: bool) -> Spread:
    """`noise` is the variance at each scale if the meters' noise were all there is."""
    excess, looseness = np.zeros(SCALES), np.zeros(SCALES)
    felt = 0 if moves is None else TANK_SCALES + 1 if tank else SCALES
    series = np.array([residual, residual if moves is None else moves])
    rarity = min(0.1, max(0.001, 4 / len(residual)))
    rare, scratch = -NormalDist().inv_cdf(rarity / 2), np.empty((3, len(residual)))
    _measure(series, noise.copy(), tank, felt, rarity, rare, scratch, excess, looseness)
    # Noise hides a model's error at the short scales, but it is there too.
    looseness[:2] = np.maximum(looseness[:2], looseness[2])
    return Spread(excess, looseness)


def spread(values: Floats) -> float:
    """The standard deviation about zero, unmoved by a wild tenth."""
    return math.sqrt(_tame_variance(np.abs(values), len(values)))


@kernel
def _measure(
    series: Floats,
    noise: Floats,
    tank: bool,
    felt: int,
    rarity: float,
    rare: float,
    scratch: Floats,
    excess: Floats,
    looseness: Floats,
) -> None:
    """Moves count at the first `felt` scales. A normal variable passes `rare` with this rarity."""
    for k in range(SCALES):
        rate, evidence, stir = RATES[k], 0.0, 0.0
        for row in range(series.shape[1]):
            evidence = (1 - rate) * evidence + rate * series[EVIDENCE, row]
            stir = (1 - rate) * stir + rate * series[STIR, row] * (k < felt)
            scratch[EVIDENCE, row], scratch[STIR, row] = evidence, stir
        variance, calm = _while_calm(scratch)
        looks = calm * rate / (2 - rate)  # independent ones
        chance = math.sqrt(2 / max(looks, 1.0))
        variance = variance * (1 + chance) if variance > noise[k] * (1 + 2 * chance) else noise[k]
        if k:
            # A longer average can shrink the flows' errors only so far, and a level's by the square
            # of that. With too little history to see this scale, assume one such step less.
            steps = (2.0 if tank else 1.0) - (looks < FEWEST_LOOKS)
            variance = max(variance, noise[k] + excess[k - 1] * (rate / RATES[k - 1]) ** steps)
        if k < felt:
            looseness[k] = _looseness(scratch, variance, noise[0] + excess[0])
        tail = _tail(scratch, variance, looseness[k], rarity, rare)
        excess[k] = variance * tail**2 - noise[k]
        looseness[k] *= tail


@kernel
def _while_calm(scratch: Floats) -> tuple[float, int]:
    """The evidence's variance in the rows with no more than the median stir, and how many."""
    spare, calm = scratch[SPARE], 0
    for row in range(len(spare)):
        spare[row] = scratch[STIR, row]
    usual = select_quantile(spare, len(spare), 0.5)
    for row in range(len(spare)):
        spare[calm] = abs(scratch[EVIDENCE, row])
        calm += scratch[STIR, row] <= usual
    return _tame_variance(spare, calm), calm


@kernel
def _tame_variance(sizes: Floats, count: int) -> float:
    limit, total, kept = 2.5 * select_quantile(sizes, count, 0.9), 0.0, 0
    for k in range(count):
        if sizes[k] <= limit:
            total, kept = total + sizes[k] ** 2, kept + 1
    return total / kept


@kernel
def _looseness(scratch: Floats, variance: float, row_variance: float) -> float:
    """Standard deviation per unit of movement. The prior holds until the load has really moved."""
    doubt, seen, moved = 20 * row_variance + 1e-300, 0.0, 0.0
    for row in range(scratch.shape[1]):
        stir = scratch[STIR, row] ** 2
        if stir > 4 * variance:  # what smaller moves do is already in the variance
            # A fault that happened to fall in a transient counts for no more than the prior would.
            seen += min(scratch[EVIDENCE, row] ** 2 - variance, stir + 9 * variance)
            moved += stir
    return math.sqrt((4 * max(0.0, seen) + PRIOR_LOOSENESS**2 * doubt) / (moved + doubt))


@kernel
def _tail(scratch: Floats, variance: float, looseness: float, rarity: float, rare: float) -> float:
    """By how much the rarest scores are larger than a normal variable's."""
    scores, beyond = scratch[SPARE], 0
    for row in range(len(scores)):
        allowed = variance + (looseness * scratch[STIR, row]) ** 2 + 1e-300
        scores[row] = abs(scratch[EVIDENCE, row]) / math.sqrt(allowed)
        beyond += scores[row] > NORMAL_TAIL * rare
    if beyond < rarity * (len(scores) - 1):
        return 1.0
    ratio = select_quantile(scores, len(scores), 1 - rarity) / rare
    return min(ratio, HEAVIEST_TAIL) if ratio > NORMAL_TAIL else 1.0
