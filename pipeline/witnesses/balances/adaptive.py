"""The default model of a node: a standing gain and offset, and storage lag where history shows it.

Storage is a unity-gain filter of the side that leads, so a true step opens no balance and a lasting
bias always does. The filter never sees both sides: it could then explain away any error.
"""

import math
from functools import cache

import numpy as np

from pipeline.order_statistics import median
from pipeline.types import Floats, Indices, Mask, Records
from pipeline.witnesses.balances.holdup import recall
from pipeline.witnesses.balances.network import ROUNDING
from pipeline.witnesses.balances.robust import error_variance, regression, ridge
from pipeline.witnesses.balances.series import Series, block_means, smooth
from pipeline.witnesses.balances.state import MODEL, SMOOTHING, TAPS

LAGS = np.geomspace(0.3, 200, 60)  # the time constants tried, in rows
LARGEST_GAIN = 0.3  # a steeper slope is a fault on one meter, not a calibration
SIGNIFICANT = 4.0
BLUR = 1 / 8  # fit to smoothed rows, or the filter would learn to cancel its own side's noise

# From both sides' memories, how far the load has risen: of late, and over a longer time.
_RISES = np.kron([[1], [-1]], np.eye(TAPS)[:, 1:3] - np.eye(TAPS)[:, 4:6])


def leading_side(series: Series, memories: Floats) -> int | None:
    """The side that moves first, if the imbalance clearly follows the movement of both."""
    rows = series.settled
    imbalance = block_means(series.imbalance[rows], 8)
    if len(imbalance) < 16:
        return None
    # The rise is taken before each block, so that it shares no noise with the block.
    before = memories[np.flatnonzero(rows)[::8][: len(imbalance)]]
    rises = (before[:, :, 1] - before[:, :, 4]) * (1, -1)
    if not rises.std(axis=0).all():
        return None
    imbalance -= median(imbalance)
    scores = []
    for rise in rises.T:
        slope = rise @ imbalance / (rise @ rise)
        errors = imbalance - slope * rise
        variance = error_variance(errors) / (rise @ rise)
        scores.append(slope / np.sqrt(variance + 1e-300))
    return 0 if min(scores) > SIGNIFICANT else 1 if max(scores) < -SIGNIFICANT else None


def fit_node(
    model: Records, series: Series, memories: Floats, lead: int | None, rows: Mask
) -> Records:
    """A copy of a node's prior model, fitted to the chosen rows."""
    model = model.copy()
    unexplained = series.imbalance
    if lead is not None:
        calm = rows & series.settled
        ahead = series.sides[:, lead, None] - memories[:, lead]
        taps = _lag(ahead[calm], series.imbalance[calm], series.load[calm], model["calm"][lead])
        unexplained = unexplained - ahead @ taps
    chance = math.hypot(*model["calm"]) / math.sqrt(np.count_nonzero(rows))
    gains, offset = _standing(series.load, memories, unexplained, np.flatnonzero(rows), chance)
    model["gain"], model["offset"] = 1 - gains, offset
    if lead is not None:
        model["dynamic"] = True
        for view in (0, 2 - lead):
            model["gain"][view, lead] -= taps.sum()
            model["taps"][view, lead] = -taps
        # With the leading side in doubt, storage must be judged from how the other one moves.
        behind = memories[calm, 1 - lead, :1] - memories[calm, 1 - lead, 1:]
        target = (series.imbalance - series.sides @ gains - offset)[calm]
        taps = ridge(behind.T, target, np.zeros(TAPS - 1), 0.02 * model["calm"][1 - lead] ** 2)
        model["taps"][1 + lead, 1 - lead] = [taps.sum(), *-taps]
    return model


def _lag(ahead: Floats, imbalance: Floats, load: Floats, noise: float) -> Floats:
    """The best first-order lag, bent further only as far as the data insist."""
    columns, load = np.vstack([ahead.T, imbalance]), load - load.mean()
    columns -= columns.mean(axis=1, keepdims=True)
    if load.std() > ROUNDING * noise:
        columns -= np.outer(columns @ load / (load @ load), load)
    columns = smooth(columns, BLUR)
    features, target = columns[:-1], columns[-1]
    lags = _first_order_lags()
    costs = np.sum(lags @ (features @ features.T) * lags, axis=1) - 2 * lags @ (features @ target)
    return ridge(features, target, lags[costs.argmin()], 0.4 * noise**2)


@cache
def _first_order_lags() -> Floats:
    """Lags by taps: the weights with which the memory best imitates each first-order lag."""
    model = np.zeros(1, MODEL)[0]
    model["smoothing"] = SMOOTHING
    step = np.ones((1500, 2))
    step[0] = 0
    ahead = 1 - recall(model, step, np.ones(len(step), bool))[0][1:, 0]
    stored = np.exp(-np.arange(1, len(step))[:, None] / LAGS)
    return np.asarray(np.linalg.lstsq(ahead, stored)[0].T, float)


def _standing(
    load: Floats, memories: Floats, imbalance: Floats, rows: Indices, chance: float
) -> tuple[Floats, float]:
    """The gain on each side and the offset. What could be chance, or storage, is left at zero.

    `chance` is the mean's error from noise alone, which a few blocks may well underestimate.
    """
    length = min(max(len(rows) // 20, 1), 32)
    blocks, weights = (
        rows[: len(rows) // length * length].reshape(-1, length),
        np.full(length, 1 / length),
    )
    load, imbalance, ones = (
        load[blocks] @ weights,
        imbalance[blocks] @ weights,
        np.ones(len(blocks)),
    )
    (centre, swing), (mean, scatter) = _moments(load), _moments(imbalance)
    varies, stands = swing > max(2 * scatter, 0.02 * abs(centre)), abs(mean) > SIGNIFICANT * chance
    if not (varies or stands):
        return np.zeros(2), 0.0
    rises = (memories.reshape(len(memories), -1) @ _RISES).T[:, blocks] @ weights
    if varies:
        (level, slope, *_), (_, error, *_) = regression(
            np.array([ones, load - centre, *rises]), imbalance
        )
        if SIGNIFICANT * error < abs(slope) < LARGEST_GAIN:
            return np.array([slope, -slope]) / 2, float(level - slope * centre)
    if not stands:
        return np.zeros(2), 0.0
    (level, *_), (error, *_) = regression(np.array([ones, *rises]), imbalance)
    if abs(level) <= SIGNIFICANT * error:
        return np.zeros(2), 0.0
    # At one load, gain and offset look the same. Meters mostly err in proportion.
    slope = level / centre if abs(level) < LARGEST_GAIN * abs(centre) else 0.0
    return np.array([slope, -slope]) / 2, float(level - slope * centre)


def _moments(values: Floats) -> tuple[float, float]:
    """The mean and the standard deviation."""
    mean = float(values.sum()) / len(values)
    centred = values - mean
    return mean, math.sqrt(centred @ centred / len(values))
