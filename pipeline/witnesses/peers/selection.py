"""Choose each tag's terms by forward selection, over all horizons at once."""

import numpy as np

from pipeline.types import Floats, Indices, Mask
from pipeline.witnesses.interface import Job
from pipeline.witnesses.peers.relation import FORMS, MIDDLE, NOW, TERMS
from pipeline.witnesses.peers.series import deviations
from pipeline.witnesses.peers.terms import Terms

WHOLE_ASSET = 128  # up to this many tags, each is a candidate for every other
GROUP, SHORTLIST = 8, 16  # beyond it: tags fitted together, and candidates for each
FIRST_CHOICE = 5  # the other terms are a reserve, for when the best peer is distrusted
ROWS_PER_OBSERVATION = np.array([2.0, 6.0, 24.0])  # by horizon: neighbouring rows say the same
LEAST_GAIN = 0.04  # in log variance, summed over the horizons
OTHER_FORMS = 0.75  # of their merit: another peer is worth more than another form of the same
PRECISION = 1e-4  # of a tag's variance: explaining more than this is of no use


def candidate_groups(values: Floats, follows: Mask) -> Job[list[tuple[Indices, Indices]]]:
    """Split the tags into groups, each with the tags worth trying as its peers."""
    tags = np.arange(values.shape[1])
    if len(tags) <= WHOLE_ASSET:
        return [(tags, tags)]
    moves = np.empty(values.shape, np.float32)
    for part in np.array_split(tags, len(tags) // WHOLE_ASSET):
        moved = np.nan_to_num(deviations(values[:, part], follows)[0][MIDDLE])
        moves[:, part] = moved / np.maximum(np.linalg.norm(moved, axis=0), 1e-300)
        yield
    shortlists = np.empty((len(tags), SHORTLIST), np.int64)
    for part in np.array_split(tags, len(tags) // WHOLE_ASSET):
        likeness = np.abs(moves[:, part].T @ moves)
        shortlists[part] = np.argpartition(-likeness, SHORTLIST, axis=1)[:, :SHORTLIST]
        yield
    order = np.argsort(shortlists.min(axis=1), kind="stable")  # so that groups share candidates
    groups = np.array_split(order, len(tags) // GROUP)
    return [(group, np.union1d(group, shortlists[group])) for group in groups]


def correlations(terms: Floats, follows: Mask) -> Job[Floats]:
    """Correlate all terms (rows by terms) with each other, at each horizon."""
    moved = np.nan_to_num(deviations(terms, follows)[0], copy=False)
    yield
    result = np.empty((len(moved), moved.shape[2], moved.shape[2]))
    for horizon, part in enumerate(moved):
        # Without this, a few wild rows would choose the peers.
        bound = 5 * np.sqrt(np.einsum("ij,ij->j", part, part) / len(part)) + 1e-300
        part /= np.maximum(np.abs(part / bound).max(axis=1, keepdims=True), 1) * bound
        product = part.T @ part
        size = np.sqrt(np.maximum(np.diag(product), 1e-300))
        result[horizon] = product / size / size[:, None]
        yield
    return result


def choose_terms(
    correlation: Floats, terms: Terms, target: int, rows: int, peers: Mask
) -> list[int]:
    """Pick the terms that best predict the target tag, from those of its possible peers."""
    owner, column = terms.owner, target * len(FORMS) + NOW
    merits = np.where(terms.form == NOW, 1.0, OTHER_FORMS) * (peers[owner] & (owner != target))
    chosen = _forward(correlation, column, rows, merits, [], FIRST_CHOICE)
    if not chosen:
        return []
    best_peer = owner[chosen[0]]
    others = [k for k in chosen if owner[k] != best_peer]
    merits *= owner != best_peer
    reserve = _forward(correlation, column, rows, merits, others, TERMS - len(chosen))
    return chosen + reserve


def _forward(
    correlation: Floats, target: int, rows: int, merits: Floats, given: list[int], most: int
) -> list[int]:
    """Pivoted Cholesky: each step takes the column that lowers the log variances most."""
    left = np.diagonal(correlation, axis1=1, axis2=2).copy()
    shared = correlation[:, target].copy()
    factor = np.zeros((len(correlation), len(given) + most, left.shape[1]))
    chance = 2 * np.log(left.shape[1]) * ROWS_PER_OBSERVATION[:, None] / rows
    chosen: list[int] = []
    for step in range(len(given) + most):
        if step < len(given):
            pick = given[step]
        else:
            explained = shared**2 / (left + PRECISION) / (left[:, [target]] + PRECISION)
            gain = -np.log1p(-np.clip(explained, 0, 1 - 1e-9))
            merit = np.where(merits > 0, (gain - np.minimum(chance, 1.5 * gain)).sum(axis=0), 0)
            pick = int((merit * merits).argmax())
            if merit[pick] < LEAST_GAIN:
                break
            chosen.append(pick)
        new = correlation[:, pick] - np.einsum("hs,hsc->hc", factor[:, :, pick], factor)
        new /= np.sqrt(left[:, [pick]] + PRECISION)
        factor[:, step] = new
        left = np.maximum(left - new**2, 0)
        shared -= new * new[:, [target]]
    return chosen
