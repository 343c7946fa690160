"""How far a healthy node's evidence strays at each scale, judged on held-out residuals."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from pipeline.order_statistics import row_quantiles
from pipeline.types import Floats, Mask
from pipeline.witnesses.balances.model import PRIOR_LOOSENESS
from pipeline.witnesses.balances.series import smooth, spread
from pipeline.witnesses.balances.state import RATES, SCALES

HEAVIEST_TAIL = 2.5  # beyond this, a tail is taken for faults that nobody noticed
FEWEST_LOOKS = 8
TANK_SCALES = 2  # a level's errors during a change cancel over the longer scales


class Spread(NamedTuple):
    """Scales by series."""

    excess: Floats  # variance beyond what the meters' noise explains
    looseness: Floats


def measure(residuals: Floats, moves: Floats | None, noise: Floats, tank: Mask) -> Spread:
    """Residuals and moves are series by rows, with NaN in the rows that don't count.

    `noise` is the variance at each scale if the meters' noise were all there is.
    """
    absent, rates = np.isnan(residuals), np.array(RATES)[:, None]
    felt = ~(tank & (np.arange(SCALES)[:, None] > TANK_SCALES)) & (moves is not None)
    moves = np.where(absent, np.nan, 0.0 if moves is None else moves)
    evidence, stir = (np.array([smooth(each, r) for r in RATES]) for each in (residuals, moves))
    stir *= felt[..., None]
    calm = stir <= row_quantiles(stir, 0.5)[..., None]
    looks = calm.sum(axis=2) * rates / (2 - rates)  # independent ones
    chance, seen = np.sqrt(2 / np.maximum(looks, 1)), spread(np.where(calm, evidence, np.nan)) ** 2
    variances = np.where(seen > noise * (1 + 2 * chance), seen * (1 + chance), noise)
    rarity = np.clip(4 / (~absent).sum(axis=1), 0.001, 0.1)
    normal = np.array([-NormalDist().inv_cdf(each / 2) for each in rarity.tolist()])

    excess, looseness = np.zeros((2, *noise.shape))
    for k, variance in enumerate(variances):
        if k:
            # A longer average can shrink the flows' errors only so far, and a level's by the square
            # of that. With too little history to see this scale, assume one such step less.
            shrunk = excess[k - 1] * (RATES[k] / RATES[k - 1]) ** (
                1 + tank - (looks[k] < FEWEST_LOOKS)
            )
            np.maximum(variance, noise[k] + shrunk, out=variance)
        looseness[k] = felt[k] * _looseness(evidence[k], stir[k], variance, noise[0] + excess[0])
        allowed = (variance + 1e-300)[:, None] + (looseness[k, :, None] * stir[k]) ** 2
        # By how much the rarest scores are larger than a normal variable's.
        ratio = row_quantiles(np.abs(evidence[k]) / np.sqrt(allowed), 1 - rarity) / normal
        tail = np.where(ratio > 1.15, np.minimum(ratio, HEAVIEST_TAIL), 1.0)
        excess[k] = variance * tail**2 - noise[k]
        looseness[k] *= tail
    # Noise hides a model's error at the short scales, but it is there too.
    looseness[:2] = np.maximum(looseness[:2], looseness[2])
    return Spread(excess, looseness)


def _looseness(evidence: Floats, stir: Floats, variance: Floats, row_variance: Floats) -> Floats:
    """Standard deviation per unit of movement. The prior holds until the load has really moved."""
    doubt, variance, squares = 20 * row_variance + 1e-300, variance[:, None], stir**2
    moving = squares > 4 * variance  # what smaller moves do is already in the variance
    if not moving.any():
        return np.full(len(doubt), PRIOR_LOOSENESS)
    # A fault that happened to fall in a transient counts for no more than the prior would.
    surplus = np.minimum(evidence**2 - variance, squares + 9 * variance)
    seen = np.maximum(surplus.sum(axis=1, where=moving), 0.0)
    moved = squares.sum(axis=1, where=moving)
    looseness: Floats = np.sqrt((4 * seen + PRIOR_LOOSENESS**2 * doubt) / (moved + doubt))
    return looseness
