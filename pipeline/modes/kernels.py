"""The sums behind each look at the plant."""

import math

from pipeline.jit import kernel
from pipeline.types import Floats, Indices, Records

CAP = 10.0  # spreads: no tag counts for more

# What is added to a tag's spread:
CLOSE = 0.01  # of its value
ROUGHLY = 0.2  # of its move with the load


@kernel
def extend(trail: Records, rows: Floats, picked: Indices) -> None:
    """Put the picked rows in place of the oldest. Single precision must hold them."""
    kept = len(trail) - len(picked)
    for at in range(len(trail)):
        for tag in range(trail.shape[1]):
            value = trail[at + len(picked), tag] if at < kept else rows[picked[at - kept], tag]
            trail[at, tag] = min(max(value, -1e30), 1e30)


@kernel
def summarise(rows: Floats, means: Floats, variances: Floats) -> None:
    """Each tag's mean and variance; NaN for a tag that is mostly absent."""
    for tag in range(len(means)):
        total, squares, count = 0.0, 0.0, 0
        for row in range(len(rows)):
            if abs(rows[row, tag]) < 1e100:
                total, count = total + rows[row, tag], count + 1
        means[tag] = total / count if count > len(rows) // 5 else math.nan
        for row in range(len(rows)):
            if abs(rows[row, tag]) < 1e100:
                squares += (rows[row, tag] - means[tag]) ** 2
        variances[tag] = squares / count if count > len(rows) // 5 else math.nan


@kernel
def misfit(
    usual: Floats, variances: Floats, centre: Floats, loads: Floats, residuals: Floats
) -> float:
    """The tags' RMSE from a mode, in spreads, at the load that fits best.

    Each tag either stays where it is, or moves roughly in proportion to the load.
    """
    least, best, known = math.inf, 0.0, 0
    for load in loads:
        total, known = 0.0, 0
        for tag in range(len(centre)):
            square = _closest(centre[tag] - usual[tag], usual[tag], variances[tag], load)[0]
            if square == square:
                total, known = total + square, known + 1
        if total < least:
            least, best = total, load
    for tag in range(len(centre)):
        residuals[tag] = _closest(centre[tag] - usual[tag], usual[tag], variances[tag], best)[1]
    return math.sqrt(least / max(known, 1))


@kernel
def _closest(shift: float, usual: float, variance: float, load: float) -> tuple[float, float]:
    """A tag's squared score and its residual, whether it stayed or moved with the load."""
    tolerance, scaled = variance + (CLOSE * usual) ** 2 + 1e-100, load * usual
    stays = min(shift**2 / tolerance, CAP**2)
    moves = (shift - scaled) ** 2 / (tolerance + (ROUGHLY * scaled) ** 2)
    return (stays, shift) if stays <= moves else (moves, shift - scaled)


@kernel
def learn(
    centres: Floats,
    variances: Floats,
    centre: Floats,
    variance: Floats,
    residuals: Floats,
    weight: float,
    wary: bool,
) -> None:
    """Move a mode toward a look. If `wary`, the look can widen it only so far."""
    for tag in range(len(centres)):
        square = variance[tag] + max(0.0, residuals[tag] ** 2)
        if wary:
            square = min(square, 4 * variances[tag] + (CLOSE * centre[tag]) ** 2)
        centres[tag] = _blended(centres[tag], centre[tag], weight)
        variances[tag] = _blended(variances[tag], square, weight)


@kernel
def _blended(old: float, new: float, weight: float) -> float:
    """Where one is NaN, the other."""
    return new if old != old else old if new != new else old + weight * (new - old)
