"""Fit relations, and measure their errors on rows that they weren't fitted to.

Those with equally many complete rows are done together, as relations by horizons by columns by
rows. Column 0 is the tag, and a relation with fewer terms than the others ends in zeros.
"""

import itertools

import numpy as np

from pipeline.types import Floats, Indices, Mask, Records
from pipeline.witnesses.batches import batches, even_edges
from pipeline.witnesses.interface import Job
from pipeline.witnesses.peers.prediction import RIDGE
from pipeline.witnesses.peers.relation import (
    CREEP,
    FAST,
    HORIZONS,
    MIDDLE,
    RELATION,
    SLOW,
    STIR,
    TERMS,
    TESTS,
)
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


def calibrate(series: Floats, choices: list[Indices], follows: Mask) -> Job[Records]:
    """A relation for each choice of series, the tag first. One that fails has no terms."""
    relations, known = np.zeros(len(choices), RELATION), np.isfinite(series)
    complete = {k: np.all(known[each], axis=0) for k, each in enumerate(choices) if len(each) > 1}
    counts = np.array([np.count_nonzero(complete.get(k, 0)) for k in range(len(choices))])
    for count in np.unique(counts[counts >= FEWEST_ROWS]).tolist():
        alike = np.flatnonzero(counts == count)
        for part in batches(len(alike), HORIZONS * TERMS * count):
            batch = alike[part].tolist()
            relations[batch] = _fit(series, [(choices[k], complete[k]) for k in batch], follows)
            yield
    return relations


def tested_range(values: Floats) -> tuple[Floats, Floats]:
    """By tag: where a relation's misfit would have been noticed, and not taken for a fault.

    That is as far as several stretches of the history go, and as far again.
    """
    edges = even_edges(len(values), STRETCHES)[:-1]
    lows = np.sort(np.fmin.reduceat(values, edges), axis=0)
    highs = -np.sort(-np.fmax.reduceat(values, edges), axis=0)
    low, high = lows[RECURRENCES - 1], highs[RECURRENCES - 1]
    return np.fmax(lows[0], 2 * low - high), np.fmin(highs[0], 2 * high - low)


def resolution(values: Floats) -> float:
    """The usual step between a tag's distinct readings, which is its quantum if it has one."""
    ordered = np.sort(values)
    steps = ordered[1:] - ordered[:-1]
    steps = np.sort(steps[steps > 0])
    return float(steps[len(steps) // 2]) if len(steps) else 0.0


def _fit(series: Floats, batch: list[tuple[Indices, Mask]], follows: Mask) -> Records:
    relations = np.zeros(len(batch), RELATION)
    size, rows = max(len(choice) for choice, _ in batch), np.count_nonzero(batch[0][1])
    columns, moved = (
        np.zeros((len(batch), size, rows)),
        np.zeros((len(batch), HORIZONS, size, rows)),
    )
    unbroken, quantum = np.empty((2, len(batch)))
    for k, (choice, complete) in enumerate(batch):
        at = complete.nonzero()[0]
        own, runs = slice(len(choice)), follows[at] & complete[at - 1]
        columns[k, own] = series[choice].take(at, axis=1)
        moved[k, :, own], relations["baseline"][k, :, own] = deviations(columns[k, own], runs)
        unbroken[k], quantum[k] = np.count_nonzero(runs) / rows, resolution(series[choice[0]])
    terms = np.array([len(choice) - 1 for choice, _ in batch])

    covariance, errors = _cross_validate(moved)
    spread = np.diagonal(covariance, axis1=2, axis2=3)
    precision = (spread[..., 1:] > 1e-30) / np.maximum(spread[..., 1:], 1e-30)
    stir = _combined(moved[:, :, 1:] ** 2, precision / terms[:, None, None])
    body, tail, recurring = _tails(errors, stir)
    floor = (FINEST**2 * spread[:, SLOW, 0] + quantum**2 / 6)[:, None]
    usual = np.minimum(errors, WILD**2 * (body + floor)[..., None]).mean(axis=2)
    usual[:, FAST] /= np.maximum(unbroken, 0.1)  # the rows after gaps were counted as zeros
    tail = np.max([np.clip(tail, body, HEAVIEST_TAIL**2 * body), usual, recurring], axis=0)
    tail[:, MIDDLE:] *= 1 + (YOUNG / rows) ** 2

    offsets = _combined(columns - moved[:, SLOW], _weights(covariance[:, SLOW]))
    middle = np.sort(offsets)[:, [(rows - 1) // 2, rows // 2]].mean(axis=1, keepdims=True)
    relations["wander"] = _quantiles((offsets - middle) ** 2, BODY[0])[0] / BODY[1] ** 2
    relations["terms"], relations["rows"], relations["aside"] = terms, rows, np.nan
    relations["covariance"][:, :, :size, :size] = covariance
    relations["usual"], relations["tail"] = usual + floor / 25, tail + floor

    still = (spread > 1e-30).all(axis=1).sum(axis=1) <= terms
    # Series that wander can look related for a long time by chance, but not in their quick moves.
    unrelated = usual[:, MIDDLE] > CHANCE * spread[:, MIDDLE, 0]
    wanders = usual[:, SLOW] > WANDERING * usual[:, FAST]
    relations[still | (unrelated & wanders)] = np.zeros(1, RELATION)
    return relations


def _cross_validate(moved: Floats) -> tuple[Floats, Floats]:
    """The covariances without the wild rows, and each test's squared errors on held-out folds."""
    untamed = _covariance(moved)
    first_try = np.abs(_combined(moved, _weights(untamed)))
    wild = WILD / BODY[1] * _quantiles(first_try, BODY[0])[0]
    large = 2 * np.sqrt(np.vecdot(first_try, first_try) / moved.shape[3])
    tame = first_try <= np.maximum(wild, large)[..., None]
    tamed = moved if tame.all() else moved * tame[:, :, None]
    folds = [slice(*ends) for ends in itertools.pairwise(even_edges(moved.shape[3], FOLDS))]
    parts = np.array([_covariance(tamed[..., fold]) for fold in folds])
    covariance = parts.mean(axis=0) + 1e-3 * untamed  # keeps a term that moves only in wild rows

    errors = np.empty((len(moved), TESTS, moved.shape[3]))
    creep = moved[:, SLOW] - moved[:, MIDDLE]
    for fold, weights in zip(folds, _weights(covariance - parts / FOLDS), strict=True):
        errors[:, :HORIZONS, fold] = _combined(moved[..., fold], weights)
        errors[:, CREEP, fold] = _combined(creep[..., fold], weights[:, SLOW])
    return covariance, errors**2


def _tails(errors: Floats, stir: Floats) -> tuple[Floats, Floats, Floats]:
    """The variances that the errors' body, their tail and their recurring peaks each call for."""
    settled = errors.copy()
    settled[:, :HORIZONS] /= 1 - STIR + STIR * stir
    lasting = settled[:, MIDDLE:CREEP]
    np.minimum(lasting, np.roll(lasting, 1, axis=2), out=lasting)
    worst = np.maximum.reduceat(settled, even_edges(errors.shape[2], STRETCHES)[:-1], axis=2)
    recurring = np.sort(worst)[..., -RECURRENCES] / RECURRING**2
    recurring[:, FAST] *= JUMPY
    body, tail = _quantiles(settled, BODY[0], TAIL[0])
    return body / BODY[1] ** 2, tail / TAIL[1] ** 2, recurring


def _covariance(moved: Floats) -> Floats:
    covariance: Floats = moved @ moved.mT / moved.shape[-1]
    return covariance


def _combined(columns: Floats, weights: Floats) -> Floats:
    return (weights[..., None, :] @ columns)[..., 0, :]


def _quantiles(values: Floats, *shares: float) -> list[Floats]:
    ordered, count = np.sort(values), values.shape[-1]
    return [ordered[..., min(int(share * count), count - 2)] for share in shares]


def _weights(covariances: Floats) -> Floats:
    """The weights that turn the tag and its terms into a residual: 1, then minus the slopes."""
    among = covariances[..., 1:, 1:]
    steadied = among + np.eye(among.shape[-1]) * (RIDGE * among + 1e-60)
    weights = np.ones(covariances.shape[:-1])
    weights[..., 1:] = -np.linalg.solve(steadied, covariances[..., 1:, :1])[..., 0]
    return weights
