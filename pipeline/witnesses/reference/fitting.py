"""Fit reference relations to block means, and measure their wander on held-out stretches."""

from typing import Any

import numpy as np

from pipeline.types import Floats, Indices, Mask, Records
from pipeline.witnesses.interface import Job, Means
from pipeline.witnesses.reference.relation import MEMORY, RIDGE, TERMS

FOLDS = 4
FEWEST_BLOCKS = 96
CANDIDATES = 32  # peers that are tried for each tag
ROUNDS = (4, 3, 3)  # terms; each round does without the peers of those before, as a reserve
LEAST_GAIN = 0.02  # of the variance still left
MOST_UNEXPLAINED = 0.5  # of the tag's variance, on held-out stretches
QUICK, CHANCE = 8, 0.75  # blocks, and the share of the moves over so many that is left
FINEST = 0.05  # of the tag's spread: no learned relation is believed to stay truer for months
YOUNG = 4.0  # times the variance, during the first live period
PRESENT = 0.8  # of the blocks: a tag known in fewer is no peer
OUTLYING = 0.01  # of the blocks, at each end: they may hold faults, and set no range


def fit_relations(relations: Records, means: Means, judged: Mask, informs: Mask) -> Job[None]:
    """Fill in a relation for each judged tag that others explain."""
    values, known = means.values, np.isfinite(means.values)
    ordered, counts = np.sort(values, axis=0), known.sum(axis=0)
    trimmed = (OUTLYING * counts).astype(np.int64)
    low, high = (ordered[k, np.arange(len(counts))] for k in (trimmed, counts - 1 - trimmed))
    usable = (counts >= FEWEST_BLOCKS) & (high > low)
    peers = np.flatnonzero(usable & informs & (counts >= PRESENT * counts.max(initial=0)))
    if not len(peers):
        return
    standard = _standardised(np.clip(values, low, high))
    for tag in np.flatnonzero(usable & judged):
        likeness = np.where(peers == tag, -1.0, np.abs(standard[:, tag] @ standard[:, peers]))
        chosen = peers[np.argsort(-likeness)[: min(CANDIDATES, (peers != tag).sum())]]
        if len(chosen):
            rows = values[known[:, tag]]
            _fit_one(relations[tag], rows[:, tag], rows[:, chosen], chosen, low, high)
            yield
    relations["rows"], relations["settled"] = len(values) * means.block, means.settled
    relations["wander"] *= 1.0 if means.settled else YOUNG


def _standardised(values: Floats) -> Floats:
    known = np.isfinite(values)
    centred = values - values.sum(axis=0, where=known) / np.maximum(known.sum(axis=0), 1)
    centred[~known] = 0.0
    standard: Floats = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    return standard


def _fit_one(
    relation: Any, target: Floats, peers: Floats, tags: Indices, low: Floats, high: Floats
) -> None:
    low, high = low[tags], high[tags]
    squares = (np.clip(peers, low, high) - (low + high) / 2) ** 2 / (high - low)
    columns = np.column_stack([target, peers, squares])
    owner = np.r_[-1, np.tile(np.arange(len(tags)), 2)]
    standard, folds = _standardised(columns), np.array_split(np.arange(len(target)), FOLDS)

    # The terms are chosen anew for each fold, or chance likenesses would pass for relations.
    products = np.array([standard[fold].T @ standard[fold] for fold in folds])
    sums = np.array([standard[fold].sum(axis=0) for fold in folds])
    others = np.array([len(target) - len(fold) for fold in folds])[:, None, None]
    whole = products.sum(axis=0)
    covariances = np.concatenate(
        [whole - products - sums[:, None] * sums[..., None] / others, [whole]]
    )
    *choices, chosen = _choose(covariances, owner)
    errors = np.full(len(target), np.nan)
    for fold, choice in zip(folds, choices, strict=True):
        centre, covariance = _moments(np.delete(columns[:, choice], fold, axis=0))
        errors[fold] = (columns[fold][:, choice] - centre) @ _weights(covariance)
    target, errors = target[np.isfinite(errors)], errors[np.isfinite(errors)]
    centre, covariance = _moments(columns[:, chosen])
    if len(chosen) < 2 or len(errors) < FEWEST_BLOCKS or not np.isfinite(covariance).all():
        return
    wander = float(np.mean(_smoothed(errors) ** 2))
    if np.mean(errors**2) > MOST_UNEXPLAINED * covariance[0, 0] or _is_chance(target, errors):
        return

    count, terms = len(chosen) - 1, owner[chosen[1:]]
    relation["terms"], relation["in_use"] = count, -1
    relation["source"][:count] = tags[terms]
    relation["squared"][:count] = chosen[1:] > len(tags)
    relation["low"][:count], relation["high"][:count] = low[terms], high[terms]
    relation["centre"][: count + 1] = centre
    relation["covariance"][: count + 1, : count + 1] = covariance
    relation["wander"] = wander + FINEST**2 * covariance[0, 0]
    relation["noise"] = np.mean(errors**2)


def _is_chance(target: Floats, errors: Floats) -> bool:
    """Series that wander can look related for a long time, but not in their quicker moves."""
    moves, left = (np.mean((x[QUICK:] - x[:-QUICK]) ** 2) for x in (target, errors))
    return bool(left > CHANCE * moves and np.mean(errors**2) > left)


def _choose(covariances: Floats, owner: Indices) -> list[Indices]:
    """Forward selection in several covariance matrices at once. Each choice begins with 0."""
    each, ridge = np.arange(len(covariances)), RIDGE * np.einsum("fii->fi", covariances) + 1e-12
    allowed = np.tile(owner >= 0, (len(each), 1))
    picks = np.zeros((len(each), TERMS + 1), np.int64)
    place = 1
    for most in ROUNDS:
        left, start = covariances.copy(), place
        for _ in range(most):
            pivots = np.einsum("fii->fi", left) + ridge
            gains = np.where(allowed, left[:, 0] ** 2 / pivots, 0.0)
            best = gains.argmax(axis=1)
            picks[:, place] = best * (gains[each, best] > LEAST_GAIN * left[:, 0, 0])
            if not picks[:, place].any():
                break
            column = left[each, best] * (picks[:, [place]] > 0) / np.sqrt(pivots[each, best, None])
            left -= column[:, None] * column[..., None]
            allowed[each, picks[:, place]] = False
            place += 1
        allowed &= ~(owner[picks[:, start:place], None] == owner).any(axis=1)
    return [np.r_[0, chosen[chosen > 0]] for chosen in picks]


def _moments(columns: Floats) -> tuple[Floats, Floats]:
    complete = columns[np.isfinite(columns).all(axis=1)]
    if len(complete) < FEWEST_BLOCKS // 2:
        return np.full(columns.shape[1], np.nan), np.eye(columns.shape[1])
    centre = complete.mean(axis=0)
    return centre, (complete - centre).T @ (complete - centre) / len(complete)


def _weights(covariance: Floats) -> Floats:
    """The weights that turn the tag and its terms into a residual: 1, then minus the slopes."""
    among = covariance[1:, 1:]
    steadied = among + np.diag(RIDGE * np.diag(among) + 1e-60)
    return np.r_[1.0, -np.linalg.solve(steadied, covariance[1:, 0])]


def _smoothed(errors: Floats) -> Floats:
    """The tested mean, as the kernels keep it."""
    fading = (1 - 1 / MEMORY) ** np.arange(6 * MEMORY) / MEMORY
    return np.convolve(errors, fading)[: len(errors)]
