"""Fit reference relations to block means, and measure their wander on held-out stretches."""

from typing import Any

import numpy as np

from pipeline.types import Floats, Indices, Mask, Records
from pipeline.witnesses.batches import batches
from pipeline.witnesses.interface import Job, Means
from pipeline.witnesses.ordering import TIED, by_readings
from pipeline.witnesses.reference.relation import MEMORY
from pipeline.witnesses.reference.trials import FEWEST_BLOCKS, standardise, try_out

CANDIDATES = 32  # peers that are tried for each tag
MOST_UNEXPLAINED = 0.5  # of the tag's variance, on held-out stretches
QUICK, CHANCE = 8, 0.75  # blocks, and the share of the moves over so many that is left
FINEST = 0.05  # of the tag's spread: no learned relation is believed to stay truer for months
YOUNG = 4.0  # times the variance, during the first live period
PRESENT = 0.8  # of the blocks: a tag known in fewer is no peer
NEWEST = 32  # blocks
OUTLYING = 0.01  # of the blocks, at each end: they may hold faults, and set no range
FADING = (1 - 1 / MEMORY) ** np.arange(6 * MEMORY) / MEMORY  # the tested mean, as the kernels do


def fit_relations(relations: Records, means: Means, judged: Mask, informs: Mask) -> Job[None]:
    """Fill in a relation for each judged tag that others explain."""
    count, blocks = means.values.shape[1], len(means.values)
    counts = np.isfinite(means.values).sum(axis=0)
    if counts.max(initial=0) < FEWEST_BLOCKS:
        return
    forms, standard = np.empty((2, count, blocks)), np.empty((count, blocks))
    low, high = ranges = np.empty((2, count))
    for part in batches(count, blocks):
        values = forms[0, part] = means.values[:, part].T
        ranges[:, part] = _range(values, counts[part])
        least, most = ranges[:, part, None]
        inside = np.clip(forms[0, part], least, most)
        forms[1, part] = (inside - (least + most) / 2) ** 2 / np.maximum(most - least, 1e-300)
        standardise(inside, standard[part])
        yield
    usable = (counts >= FEWEST_BLOCKS) & (high > low)
    # A peer that misses the newest blocks would keep a relation from learning what they show.
    of_late = np.isfinite(means.values[-NEWEST:]).sum(axis=0)
    present = (counts >= PRESENT * counts.max()) & (2 * of_late >= of_late.max())
    peers = np.flatnonzero(usable & informs & present)
    if not len(peers):
        return
    peers = by_readings(peers, means.values, low, high)
    standard_peers = standard[peers]
    for tag in np.flatnonzero(usable & judged).tolist():
        likeness = np.rint(np.abs(standard_peers @ standard[tag]) / TIED)
        ranked = peers[(-likeness).argsort(kind="stable")]
        if len(candidates := ranked[ranked != tag][:CANDIDATES]):
            _fit_one(relations[tag], forms, tag, candidates, ranges)
            yield
    relations["rows"], relations["settled"] = blocks * means.block, means.settled
    relations["wander"] *= 1.0 if means.settled else YOUNG


def _range(values: Floats, counts: Indices) -> Floats:
    trimmed = (OUTLYING * counts).astype(np.int64)
    ends: Floats = np.sort(values)[np.arange(len(counts)), [trimmed, counts - 1 - trimmed]]
    return ends


def _fit_one(relation: Any, forms: Floats, tag: int, candidates: Indices, ranges: Floats) -> None:
    """The forms are each tag's means and their squares, as tags by blocks."""
    columns = np.concatenate([forms[0, tag, None], *forms[:, candidates]])
    if not (known := np.isfinite(columns[0])).all():
        columns = columns.compress(known, axis=1)
    chosen, centre, covariance, errors = try_out(np.ascontiguousarray(columns))
    heard, count = np.isfinite(errors), len(chosen) - 1
    target, errors = columns[0][heard], errors[heard]
    if not (count and np.isfinite(centre[0]) and _holds(target, errors, covariance[0, 0])):
        return
    squared, places = np.divmod(chosen[1:] - 1, len(candidates))
    relation["terms"], relation["in_use"] = count, -1
    relation["source"][:count], relation["squared"][:count] = candidates[places], squared
    relation["low"][:count], relation["high"][:count] = ranges[:, candidates[places]]
    relation["centre"][: count + 1] = centre
    relation["covariance"][: count + 1, : count + 1] = covariance
    wander = _power(np.convolve(errors, FADING)[: len(errors)])
    relation["wander"], relation["noise"] = wander + FINEST**2 * covariance[0, 0], _power(errors)


def _holds(target: Floats, errors: Floats, variance: float) -> bool:
    if len(errors) < FEWEST_BLOCKS or not _power(errors) <= MOST_UNEXPLAINED * variance:
        return False
    # Series that wander can look related for a long time, but not in their quicker moves.
    moves, left = (_power(x[QUICK:] - x[:-QUICK]) for x in (target, errors))
    return not (left > CHANCE * moves and _power(errors) > left)


def _power(values: Floats) -> float:
    return float(values @ values) / len(values)
