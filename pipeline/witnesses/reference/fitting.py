"""Fit reference relations to block means, and measure their wander on held-out stretches.

Tags are fitted in batches. Each has its own columns: itself, its candidates, and their squares.
"""

from typing import Any, NamedTuple

import numpy as np

from pipeline.types import Floats, Indices, Mask, Records
from pipeline.witnesses.batches import batches
from pipeline.witnesses.interface import Job, Means
from pipeline.witnesses.reference.relation import MEMORY, RIDGE, TERMS
from pipeline.witnesses.regressions import NONE, Stepwise, packed, residual_weights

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

# The folds that each trial is fitted to: all but one, and at last all. The terms are chosen anew
# for each, or chance likenesses would pass for relations.
TRIALS = 1 - np.eye(FOLDS + 1, FOLDS)
FADING = (1 - 1 / MEMORY) ** np.arange(6 * MEMORY) / MEMORY  # the tested mean, as the kernels do


class Columns(NamedTuple):
    """Of a batch of tags, over the blocks in which each is known, as folds of one length."""

    standard: Floats  # tags by columns by blocks; 0 where unknown
    known: Mask
    mean: Floats  # tags by columns: what was taken off
    size: Floats  # and divided by


def fit_relations(relations: Records, means: Means, judged: Mask, informs: Mask) -> Job[None]:
    """Fill in a relation for each judged tag that others explain."""
    count, blocks = means.values.shape[1], len(means.values)
    counts = np.isfinite(means.values).sum(axis=0)
    if counts.max(initial=0) < FEWEST_BLOCKS:
        return
    forms, standard = np.full((2, count, blocks + 1), np.nan), np.empty((count, blocks))
    low, high = ranges = np.empty((2, count))
    for part in batches(count, blocks):
        values = forms[0, part, :-1] = means.values[:, part].T
        ranges[:, part] = _range(values, counts[part])
        least, most = ranges[:, part, None]
        inside = np.clip(values, least, most)
        forms[1, part, :-1] = (inside - (least + most) / 2) ** 2 / np.maximum(most - least, 1e-300)
        standard[part] = _standardised(inside).standard
        yield
    usable = (counts >= FEWEST_BLOCKS) & (high > low)
    peers = np.flatnonzero(usable & informs & (counts >= PRESENT * counts.max()))
    if not len(peers):
        return
    judges, tags = standard[peers].T, np.flatnonzero(usable & judged)
    for part in batches(len(tags), min(CANDIDATES, len(peers)) * blocks):
        batch = tags[part]
        likeness = np.where(peers == batch[:, None], -1.0, np.abs(standard[batch] @ judges))
        candidates = peers[np.argsort(-likeness, axis=1)[:, :CANDIDATES]]
        _fit_batch(relations, forms, np.column_stack([batch, candidates, candidates]), ranges)
        yield
    relations["rows"], relations["settled"] = blocks * means.block, means.settled
    relations["wander"] *= 1.0 if means.settled else YOUNG


def _range(values: Floats, counts: Indices) -> Floats:
    trimmed = (OUTLYING * counts).astype(np.int64)
    ends: Floats = np.sort(values)[np.arange(len(counts)), [trimmed, counts - 1 - trimmed]]
    return ends


def _standardised(values: Floats) -> Columns:
    known = np.isfinite(values)
    centred = np.where(known, values, 0.0)
    mean = centred.sum(axis=-1) / np.maximum(np.count_nonzero(known, axis=-1), 1)
    centred -= mean[..., None]
    centred *= known
    size = np.maximum(np.sqrt(np.vecdot(centred, centred)), 1e-300)
    centred *= 1 / size[..., None]
    return Columns(centred, known, mean, size)


def _in_folds(known: Mask) -> Indices:
    """Tags by blocks: where each tag is known, with -1 to bring its folds to one length."""
    lengths = (known.sum(axis=1, keepdims=True) + np.arange(FOLDS)[::-1]) // FOLDS
    places = np.full((*lengths.shape, lengths.max()), -1)
    places[np.arange(lengths.max()) < lengths[..., None]] = np.nonzero(known)[1]
    return places.reshape(len(known), -1)


def _fit_batch(relations: Records, forms: Floats, sources: Indices, ranges: Floats) -> None:
    """`sources` gives the tag behind each column. The last block of the forms is NaN."""
    squared = np.arange(sources.shape[1]) > sources.shape[1] // 2
    places = _in_folds(np.isfinite(forms[0, sources[:, 0]]))
    whole = forms[squared.astype(np.int64), sources]
    columns = _standardised(
        np.array([each.take(at, axis=1) for each, at in zip(whole, places, strict=True)])
    )
    terms = _choose(_covariances(columns), sources)
    centres, covariances, errors = _try_out(columns, terms)
    for place in np.flatnonzero((terms[:, -1] != NONE).any(axis=1)):
        chosen = terms[place, -1][terms[place, -1] != NONE]
        own, count = np.append(0, chosen), len(chosen)
        size, heard = columns.size[place, own], np.isfinite(errors[place])
        covariance = covariances[place, : count + 1, : count + 1] * size * size[:, None]
        target, left = columns.standard[place, 0, heard] * size[0], errors[place, heard] * size[0]
        relation, peers = relations[sources[place, 0]], sources[place, chosen]
        if _holds(target, left, covariance[0, 0]):
            relation["terms"], relation["in_use"] = count, -1
            relation["source"][:count], relation["squared"][:count] = peers, squared[chosen]
            relation["low"][:count], relation["high"][:count] = ranges[:, peers]
            centre = centres[place, : count + 1] * size + columns.mean[place, own]
            _describe(relation, centre, covariance, left)


def _covariances(columns: Columns) -> Floats:
    """Tags by trials by columns by columns, as sums of products."""
    tags, width, _ = columns.standard.shape
    folds = columns.standard.reshape(tags, width, FOLDS, -1).swapaxes(1, 2)
    products = TRIALS @ (folds @ folds.mT).reshape(tags, FOLDS, -1)
    blocks = columns.known[:, 0].reshape(tags, FOLDS, -1).sum(axis=2, keepdims=True)
    sums = TRIALS @ folds.sum(axis=3) / np.sqrt(TRIALS @ blocks)
    covariances: Floats = products.reshape(tags, -1, width, width)
    covariances -= np.einsum("tfi,tfj->tfij", sums, sums)
    return covariances


def _choose(covariances: Floats, sources: Indices) -> Indices:
    """Tags by trials by terms: the columns that forward selection takes."""
    matrices = covariances.reshape(-1, 1, *covariances.shape[2:])
    sources = np.repeat(sources, len(TRIALS), axis=0)
    each, allowed = np.arange(len(sources)), sources != sources[:, :1]
    ridge = RIDGE * np.diagonal(matrices, axis1=2, axis2=3) + 1e-12
    terms, place = np.full((len(each), TERMS), NONE), 0
    for most in ROUNDS:
        fits, unused = Stepwise(matrices, 0 * each, ridge, most), allowed.copy()
        for _ in range(most):
            gains = fits.gains()[:, 0] * allowed
            best = gains.argmax(axis=1)
            worthy = gains[each, best] > LEAST_GAIN * fits.unexplained()[:, 0]
            if not worthy.any():
                break
            terms[worthy, place], allowed[each[worthy], best[worthy]] = best[worthy], False
            unused &= (sources != sources[each, best, None]) | ~worthy[:, None]
            fits.take(terms[:, place])
            place += 1
        allowed = unused
    return packed(terms).reshape(*covariances.shape[:2], -1)


def _try_out(columns: Columns, terms: Indices) -> tuple[Floats, Floats, Floats]:
    """The moments of each tag and its terms, and its errors as each fold was held out."""
    tags, trials, blocks = *terms.shape[:2], columns.known.shape[2]
    chosen = np.concatenate([np.zeros((tags, trials, 1), np.int64), terms], axis=2)
    at = np.arange(tags)[:, None, None], np.maximum(chosen, 0)
    values, complete = columns.standard[at], columns.known[at].all(axis=2)
    values[chosen == NONE] = 0.0
    taught = (complete * np.repeat(TRIALS, blocks // FOLDS, axis=1))[:, :, None]
    counts = taught.sum(axis=3, keepdims=True)
    centres = values @ taught.mT / np.maximum(counts, 1)
    values -= centres
    covariances = (values * taught) @ values.mT / np.maximum(counts, 1)
    errors = (residual_weights(covariances, RIDGE)[:, :, None] @ values)[:, :, 0]
    errors[~complete | (counts[..., 0] < FEWEST_BLOCKS // 2)] = np.nan
    covariances[counts[..., 0, 0] < FEWEST_BLOCKS // 2] = np.nan
    held_out = errors[:, np.repeat(np.arange(FOLDS), blocks // FOLDS), np.arange(blocks)]
    return centres[:, -1, :, 0], covariances[:, -1], held_out


def _holds(target: Floats, errors: Floats, variance: float) -> bool:
    if len(errors) < FEWEST_BLOCKS or not _power(errors) <= MOST_UNEXPLAINED * variance:
        return False
    # Series that wander can look related for a long time, but not in their quicker moves.
    moves, left = (_power(x[QUICK:] - x[:-QUICK]) for x in (target, errors))
    return not (left > CHANCE * moves and _power(errors) > left)


def _describe(relation: Any, centre: Floats, covariance: Floats, errors: Floats) -> None:
    relation["centre"][: len(centre)] = centre
    relation["covariance"][: len(centre), : len(centre)] = covariance
    wander = _power(np.convolve(errors, FADING)[: len(errors)])
    relation["wander"], relation["noise"] = wander + FINEST**2 * covariance[0, 0], _power(errors)


def _power(values: Floats) -> float:
    return float(values @ values) / len(values)
