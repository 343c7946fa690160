"""How far a healthy node's evidence strays at each scale, judged on held-out residuals."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from pipeline.order_statistics import median, quantile
from pipeline.types import Floats
from pipeline.witnesses.balances.model import PRIOR_LOOSENESS
from pipeline.witnesses.balances.series import smooth, spread
from pipeline.witnesses.balances.state import RATES, SCALES

HEAVIEST_TAIL = 2.5  # beyond this, a tail is taken for faults that nobody noticed
FEWEST_LOOKS = 8
TANK_SCALES = 2  # a level's errors during a change cancel over the longer scales


class Spread(NamedTuple):
    """By scale."""

    excess: Floats  # variance beyond what the meters' noise explains
    looseness: Floats


def measure(residual: Floats, moves: Floats | None, noise: Floats, tank: bool) -> Spread:
    """`noise` is the variance at each scale if the meters' noise were all there is."""
    excess, looseness = np.zeros(SCALES), np.zeros(SCALES)
    for k, rate in enumerate(RATES):
        evidence = smooth(residual, rate)
        if tank and k > TANK_SCALES:
            moves = None
        stir = np.zeros(len(residual)) if moves is None else smooth(moves, rate)
        calm = evidence[stir <= median(stir)]
        looks = len(calm) * rate / (2 - rate)  # independent ones
        chance = np.sqrt(2 / max(looks, 1))
        variance = spread(calm) ** 2
        variance = variance * (1 + chance) if variance > noise[k] * (1 + 2 * chance) else noise[k]
        if k:
            # A longer average can shrink the flows' errors only so far, and a level's by the square
            # of that. With too little history to see this scale, assume one such step less.
            steps = (2 if tank else 1) - (looks < FEWEST_LOOKS)
            variance = max(variance, noise[k] + excess[k - 1] * (rate / RATES[k - 1]) ** steps)
        if moves is not None:
            looseness[k] = _looseness(evidence**2 - variance, stir, variance, noise[0] + excess[0])
        tail = _tail(evidence / np.sqrt(variance + (looseness[k] * stir) ** 2 + 1e-300))
        excess[k] = variance * tail**2 - noise[k]
        looseness[k] *= tail
    # Noise hides a model's error at the short scales, but it is there too.
    looseness[:2] = np.maximum(looseness[:2], looseness[2])
    return Spread(excess, looseness)


def _looseness(surplus: Floats, stir: Floats, variance: float, row_variance: float) -> float:
    """Standard deviation per unit of movement. The prior holds until the load has really moved."""
    doubt = 20 * row_variance + 1e-300
    moving = stir**2 > 4 * variance  # what smaller moves do is already in the variance
    surplus, stir = surplus[moving], stir[moving]
    # A fault that happened to fall in a transient counts for no more than the prior would.
    seen = max(0.0, float(np.minimum(surplus, stir**2 + 9 * variance).sum()))
    return float(np.sqrt((4 * seen + PRIOR_LOOSENESS**2 * doubt) / (stir @ stir + doubt)))


def _tail(scores: Floats) -> float:
    """By how much the rarest scores are larger than a normal variable's."""
    rarity = min(0.1, max(0.001, 4 / len(scores)))
    ratio = quantile(np.abs(scores), 1 - rarity) / -NormalDist().inv_cdf(rarity / 2)
    return min(ratio, HEAVIEST_TAIL) if ratio > 1.15 else 1.0
