"""How a real plant's equations stand open when all is well, and how far that wanders.

Both are kept as errors of the meters, so they carry over to any choice of trusted tags.
"""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from pipeline.reconciliation.linearised import Errors, whitened
from pipeline.types import Floats, Mask
from pipeline.witnesses.balances.state import RATES, SCALES, TRUEST
from pipeline.witnesses.interface import Job

RATE = np.array(RATES)[:, None]
SIGNIFICANT = 4.5  # standard errors, for a term of the standing error to be kept
SAFETY = 1.3  # on a learned variance: the future wanders further than the past
PERSISTENT = 0.5  # correlation from row to row, below which the load is only noise
ROUNDS = 12


class Standing(NamedTuple):
    """Load is the first principal component of the reconciled tags."""

    centre: Floats
    direction: Floats
    loads: Floats  # the lowest and highest seen
    curve: Floats  # 1, load and load² by variables: the adjustment that is usual
    wander: Floats  # scales by variables: the variance about that, where it passes the declared

    @classmethod
    def none(cls, variables: int) -> "Standing":
        shapes = (variables, variables, 2, (3, variables), (SCALES, variables))
        return cls(*(np.zeros(shape) for shape in shapes))

    def at(self, values: Floats) -> tuple[Floats, Floats]:
        """The usual adjustments, and their doubt at a load outside all that was seen."""
        load = float(np.nansum((values - self.centre) * self.direction))
        seen = min(max(load, self.loads[0]), self.loads[1])
        slope = self.curve[1] + 2 * seen * self.curve[2]
        return np.array([1, seen, seen**2]) @ self.curve, (slope * (load - seen)) ** 2


def averaged(
    noise: Floats,
    lasting: Floats,
    rates: slice,
    repeats: Floats | float = 0.0,
    rows: float = np.inf,
) -> Floats:
    """Scales by variables: the variance of a healthy error's mean, over at most these rows."""
    share = np.maximum(RATE / (2 - RATE), 1 / rows)
    kept = np.minimum(share * (1 + repeats + 0 * noise), 1.0)
    kept[1:] += TRUEST**2
    kept[:, rates] = np.maximum(RATE, 1 / rows) * share  # differences cancel as they add up
    variance: Floats = noise * kept + lasting
    return variance


def learn_curve(values: Floats, adjustments: Floats, tags: Mask) -> Standing:
    """Both are rows by variables."""
    standing = Standing.none(values.shape[1])
    tags = tags & np.isfinite(values).all(axis=0) & (np.ptp(values, axis=0) > 0)
    load = np.zeros(len(values))
    if tags.any():
        standing.centre[tags], spread = values[:, tags].mean(axis=0), values[:, tags].std(axis=0)
        scaled = (values[:, tags] - standing.centre[tags]) / spread
        axis = np.linalg.svd(scaled, full_matrices=False)[2][0]
        standing.direction[tags] = axis / spread / (scaled @ axis).std()
        load = (values[:, tags] - standing.centre[tags]) @ standing.direction[tags]
    if load[1:] @ load[:-1] < PERSISTENT * (load @ load):
        standing.direction[:] = load[:] = 0.0
    standing.loads[:] = load.min(), load.max()
    powers = np.vander(load, 3, increasing=True)
    for degree in range(3 if load.any() else 1, 0, -1):
        inverse = np.linalg.pinv(powers[:, :degree])
        curve = inverse @ adjustments
        error = (adjustments - powers[:, :degree] @ curve).std(axis=0) * np.linalg.norm(inverse[-1])
        if (np.abs(curve[-1]) > SIGNIFICANT * error + 1e-9 * np.abs(standing.centre)).any():
            standing.curve[:degree] = curve
            break
    return standing


def learn_wander(errors: Floats, checks: Floats, declared: Floats, out: Mask) -> Job[Floats]:
    """Widen each variable's variance until its test is calibrated, tails included.

    `errors` is rows by variables, less the standing part; `declared` is scales by variables.
    """
    wander, errors = np.zeros(declared.shape), errors * ~out
    averages = np.array(list(accumulate(errors, _average, initial=wander)))[1:]
    for scale in range(SCALES):
        means, variance = averages[:, scale], declared[scale]
        for _ in range(ROUNDS):
            (h,) = whitened(checks, [Errors(variance * np.where(out, 1e6, 1.0))])
            weight = (h**2).sum(axis=0)
            squares = (means @ h.T @ h) ** 2 / np.maximum(weight, 1e-300)
            ratio = np.maximum(squares.mean(axis=0), np.quantile(squares, 0.995, axis=0) / 10)
            ratio[out | (weight * variance < 1e-6)] = 1.0
            variance = np.maximum(variance * ratio, declared[scale])
            yield
        wander[scale] = np.where(variance > SAFETY * declared[scale], SAFETY * variance, 0.0)
    # A short history has not seen the slow scales fill, and they keep what doesn't average out.
    for scale in range(1, SCALES):
        if len(errors) * RATES[scale] < 8:
            slower = wander[scale - 1] * (1.0 if scale > 1 else 0.5)
            wander[scale] = np.maximum(wander[scale], slower)
    return wander


def _average(means: Floats, errors: Floats) -> Floats:
    moved: Floats = means + RATE * (errors - means)
    return moved
