"""Fit one relation, and measure its errors on rows that it wasn't fitted to."""

from typing import Any

import numpy as np

from pipeline.types import Floats, Mask
from pipeline.witnesses.peers.prediction import RIDGE
from pipeline.witnesses.peers.relation import CREEP, FAST, HORIZONS, MIDDLE, SLOW, STIR
from pipeline.witnesses.peers.series import deviations

FOLDS = 4
FEWEST_ROWS = 60
YOUNG = 350  # rows: a history this short has seen little of how a relation strays
WILD = 6.0  # deviations: a row further out than this is a fault in the history
HEAVIEST_TAIL = 3.0  # times the body's deviation; what lies beyond is put down to faults too
BODY, TAIL = (0.9, 1.645), (0.995, 2.807)  # quantiles of |z|, with a normal's value there
# A fault in the history spoils a stretch or two. What shows in more is the plant's own way,
# and must score no more than RECURRING.
STRETCHES, RECURRENCES, RECURRING = 12, 3, 2.8
CHANCE = 0.75  # of a tag's middling moves, left unexplained
WANDERING = 6.0  # times the fast residual variance, in the slow one
JUMPY = 0.5  # of that allowance, for single readings: a false jump is soon put right
FINEST = 0.03  # of the tag's spread: no relation on a real plant is believed to be tighter


def calibrate(relation: Any, columns: Floats, follows: Mask, resolution: float) -> bool:
    """Fill in a relation from the tag and its terms (rows by columns), if there is enough."""
    complete = np.isfinite(columns).all(axis=1)
    if complete.sum() < FEWEST_ROWS:
        return False
    follows = (follows & np.roll(complete, 1))[complete]
    moved, baseline = deviations(columns[complete], follows)
    moved = np.nan_to_num(moved, copy=False)

    untamed = _covariance(moved)
    first_try = np.abs(_residuals(moved, _weights(untamed)))
    tame = first_try <= WILD / BODY[1] * _quantile(first_try, BODY[0])[:, None]
    tame |= first_try <= 2 * np.sqrt((first_try**2).mean(axis=1, keepdims=True))
    folds = np.array_split(moved * tame[:, :, None], FOLDS, axis=1)
    parts = np.array([_covariance(fold) for fold in folds])
    covariance = parts.mean(axis=0) + 1e-3 * untamed  # keeps a term that moves only in wild rows
    spread = np.diagonal(covariance, axis1=1, axis2=2)
    if not (spread > 1e-30).all():
        return False

    weights = _weights(covariance - parts / FOLDS)
    held_out = []
    for fold, weight in zip(np.array_split(moved, FOLDS, axis=1), weights, strict=True):
        creep = _residuals(fold[[SLOW]] - fold[[MIDDLE]], weight[[SLOW]])
        held_out.append(np.vstack([_residuals(fold, weight), creep]))
    errors = np.concatenate(held_out, axis=1) ** 2

    stir = np.einsum("hrc,hc->hr", moved[:, :, 1:] ** 2, 1 / spread[:, 1:]) / (spread.shape[1] - 1)
    settled = errors.copy()
    settled[:HORIZONS] /= 1 - STIR + STIR * stir
    settled[MIDDLE:CREEP] = np.minimum(settled[MIDDLE:CREEP], np.roll(settled[MIDDLE:CREEP], 1, 1))
    worst = [part.max(axis=1) for part in np.array_split(settled, STRETCHES, axis=1)]
    recurring = np.sort(worst, axis=0)[-RECURRENCES] / RECURRING**2
    recurring[FAST] *= JUMPY
    body = _quantile(settled, BODY[0]) / BODY[1] ** 2
    tail = _quantile(settled, TAIL[0]) / TAIL[1] ** 2
    floor = FINEST**2 * spread[SLOW, 0] + resolution**2 / 6
    usual = np.minimum(errors, WILD**2 * (body[:, None] + floor)).mean(axis=1)
    usual[FAST] /= max(follows.mean(), 0.1)  # the rows after gaps were counted as zeros

    # Series that wander can look related for a long time by chance, but not in their quick moves.
    if usual[MIDDLE] > CHANCE * spread[MIDDLE, 0] and usual[SLOW] > WANDERING * usual[FAST]:
        return False

    offsets = (columns[complete] - moved[SLOW]) @ _weights(covariance[SLOW])
    relation["wander"] = (
        _quantile((offsets - np.median(offsets))[None] ** 2, BODY[0])[0] / BODY[1] ** 2
    )
    size = columns.shape[1]
    relation["covariance"][:, :size, :size] = covariance
    relation["rows"], relation["aside"] = len(follows), np.nan
    relation["baseline"][:, :size] = baseline
    relation["usual"] = usual + floor / 25
    tail = np.max([np.clip(tail, body, HEAVIEST_TAIL**2 * body), usual, recurring], axis=0)
    tail[MIDDLE:] *= 1 + (YOUNG / len(follows)) ** 2
    relation["tail"] = tail + floor
    return True


def _covariance(moved: Floats) -> Floats:
    covariance: Floats = moved.transpose(0, 2, 1) @ moved / moved.shape[1]
    return covariance


def _weights(covariance: Floats) -> Floats:
    """The weights that turn the tag and its terms into a residual: 1, then minus the slopes."""
    among = covariance[..., 1:, 1:]
    steadied = among + np.eye(among.shape[-1]) * (RIDGE * among + 1e-60)
    slopes = np.linalg.solve(steadied, covariance[..., 1:, :1])[..., 0]
    return np.concatenate([np.ones_like(slopes[..., :1]), -slopes], axis=-1)


def _residuals(moved: Floats, weights: Floats) -> Floats:
    return (moved @ weights[:, :, None])[:, :, 0]


def _quantile(values: Floats, share: float) -> Floats:
    rank = min(int(share * values.shape[1]), values.shape[1] - 2)
    return np.partition(values, rank, axis=1)[:, rank]
