"""Choose one tag's terms and try them out: without each fold of its blocks in turn, then with all.

The columns are the tag, its candidates and their squares. Fold f runs from `edges[f]` to
`edges[f + 1]`, and the last is empty. The terms are chosen anew in each trial, or chance likenesses
would pass for relations.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.jit import kernel
from pipeline.statistics import regress
from pipeline.types import Floats, Indices
from pipeline.witnesses.batches import even_edges
from pipeline.witnesses.ordering import TIED
from pipeline.witnesses.reference.relation import RIDGE, TERMS

FOLDS = 4
FEWEST_BLOCKS = 96
ROUNDS = (4, 3, 3)  # terms; each round does without the peers of those before, as a reserve
LEAST_GAIN = 0.02  # of the variance still left

FREE, USED = range(2)  # a column
LEFT, SHARED, RIDGES, STANDING, FACTOR = range(5)  # rows of the scratch space


class Outcome(NamedTuple):
    chosen: Indices  # columns, beginning with 0
    centre: Floats  # of those; NaN if too few blocks are complete
    covariance: Floats
    errors: Floats  # by block, as it was held out; NaN where a term is unknown


def try_out(columns: Floats) -> Outcome:
    """The columns are by blocks, and the tag is known in all of them."""
    width, blocks = columns.shape
    edges = [*even_edges(blocks, FOLDS), blocks]
    # One more column, of ones, gives the sums and the counts along with the products.
    standard, products = np.ones((width + 1, blocks)), np.zeros((FOLDS + 1, width + 1, width + 1))
    standardise(columns, standard)
    for fold in range(FOLDS):
        part = standard[:, edges[fold] : edges[fold + 1]]
        np.matmul(part, part.T, out=products[fold])
    products = products.sum(axis=0) - products

    chosen, scratch = np.zeros(TERMS + 1, np.int64), np.empty((FACTOR + 1 + max(ROUNDS), width + 1))
    centre, weights = np.empty((2, TERMS + 1))
    (covariance, factor), errors = np.empty((2, TERMS + 1, TERMS + 1)), np.empty(blocks)
    for fold in range(FOLDS + 1):
        size = _choose(products[fold], scratch, chosen)
        start, stop = edges[fold], edges[fold + 1]
        _try(columns, chosen[:size], start, stop, centre, covariance, factor, weights, errors)
    return Outcome(chosen[:size], centre[:size], covariance[:size, :size], errors)


@kernel
def standardise(series: Floats, standard: Floats) -> None:
    """Give each series a mean of 0 and a length of 1, with 0 where it is unknown."""
    for k in range(len(series)):
        total, count, squares = 0.0, 0, 0.0
        for value in series[k]:
            if value == value:
                total, count = total + value, count + 1
        mean = total / count
        for block in range(series.shape[1]):
            moved = series[k, block] - mean
            standard[k, block] = moved if moved == moved else 0.0
            squares += standard[k, block] ** 2
        scale = 1 / max(math.sqrt(squares), 1e-300)
        for block in range(series.shape[1]):
            standard[k, block] *= scale


@kernel
def _choose(products: Floats, scratch: Floats, chosen: Indices) -> int:
    """Forward selection. Gives how many columns are chosen, with the tag's own."""
    ones = len(products) - 1
    peers, size = ones // 2, 1
    for column in range(ones + 1):
        scratch[STANDING, column], scratch[RIDGES, column] = FREE, 0.0
    for most in ROUNDS:
        for column in range(ones + 1):
            scratch[LEFT, column] = products[column, column]
            scratch[SHARED, column] = products[0, column]
        _eliminate(products, scratch, ones, 0)  # which centres the others
        for column in range(ones):
            scratch[RIDGES, column] = RIDGE * scratch[LEFT, column] + 1e-12
        first = size
        for step in range(1, most + 1):
            best, highest = 0, LEAST_GAIN * scratch[LEFT, 0]
            for column in range(1, ones):
                pivot = scratch[LEFT, column] + scratch[RIDGES, column]
                gain = scratch[SHARED, column] ** 2 / pivot
                if scratch[STANDING, column] == FREE and gain > (1 + TIED) * highest:
                    best, highest = column, gain
            if best == 0:
                break
            chosen[size], scratch[STANDING, best], size = best, USED, size + 1
            _eliminate(products, scratch, best, step)
        for k in range(first, size):  # bar the other form of each peer too
            scratch[STANDING, chosen[k] + (peers if chosen[k] <= peers else -peers)] = USED
    return size


@kernel
def _eliminate(products: Floats, scratch: Floats, term: int, step: int) -> None:
    """One step of pivoted Cholesky: take from every column what this one explains."""
    scale, new = 1 / math.sqrt(scratch[LEFT, term] + scratch[RIDGES, term]), FACTOR + step
    for column in range(len(products)):
        shared = products[term, column]
        for earlier in range(FACTOR, new):
            shared -= scratch[earlier, term] * scratch[earlier, column]
        scratch[new, column] = shared * scale
        scratch[LEFT, column] -= scratch[new, column] ** 2
        scratch[SHARED, column] -= scratch[new, column] * scratch[new, 0]


@kernel
def _try(
    columns: Floats,
    chosen: Indices,
    start: int,
    stop: int,
    centre: Floats,
    covariance: Floats,
    factor: Floats,
    weights: Floats,
    errors: Floats,
) -> None:
    """Fit to the complete blocks outside this fold, and give the errors within it."""
    _moments(columns, chosen, start, stop, centre, covariance, weights)
    regress(covariance, len(chosen) - 1, (1 << len(chosen)) - 1, RIDGE, factor, weights)
    for block in range(start, stop):
        errors[block] = columns[0, block] - centre[0]
        for k in range(1, len(chosen)):
            errors[block] -= weights[k - 1] * (columns[chosen[k], block] - centre[k])


@kernel
def _moments(
    columns: Floats,
    chosen: Indices,
    start: int,
    stop: int,
    centre: Floats,
    covariance: Floats,
    moved: Floats,
) -> None:
    """By Welford's recursion. Only the lower triangle is summed."""
    size, count = len(chosen), 0
    for i in range(size):
        centre[i] = 0.0
        for j in range(size):
            covariance[i, j] = 0.0
    for block in range(columns.shape[1]):
        total = 0.0
        for i in range(size):
            moved[i] = columns[chosen[i], block] - centre[i]
            total += moved[i]
        if total != total or start <= block < stop:
            continue
        count += 1
        for i in range(size):
            centre[i] += moved[i] * (1 / count)
            share = moved[i] * (1 - 1 / count)
            for j in range(i + 1):
                covariance[i, j] += share * moved[j]
    for i in range(size):
        centre[i] = centre[i] if count >= FEWEST_BLOCKS // 2 else math.nan
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = covariance[i, j] / count
