"""Choose each tag's terms by forward selection, over all horizons at once."""

import numpy as np

from pipeline.types import Floats, Indices, Mask
from pipeline.witnesses.batches import batches
from pipeline.witnesses.interface import Job
from pipeline.witnesses.ordering import TIED
from pipeline.witnesses.peers.relation import FORMS, HORIZONS, NOW, TERMS
from pipeline.witnesses.peers.series import deviations
from pipeline.witnesses.peers.stepwise import NONE, Stepwise, packed
from pipeline.witnesses.peers.terms import Terms, middling_moves

WHOLE_ASSET = 128  # up to this many tags, each is a candidate for every other
GROUP, SHORTLIST = 8, 16  # beyond it: tags fitted together, and candidates for each
FIRST_CHOICE = 5  # the other terms are a reserve, for when the best peer is distrusted
ROWS_PER_OBSERVATION = np.array([2.0, 6.0, 24.0])  # by horizon: neighbouring rows say the same
LEAST_GAIN = 0.04  # in log variance, summed over the horizons
OTHER_FORMS = 0.75  # of their merit: another peer is worth more than another form of the same
PRECISION = 1e-4  # of a tag's variance: explaining more than this is of no use


def candidate_groups(values: Floats, follows: Mask) -> Job[list[tuple[Indices, Indices]]]:
    """Split the tags (by rows) into groups, each with the tags worth trying as its peers."""
    tags = np.arange(len(values))
    if len(tags) <= WHOLE_ASSET:
        return [(tags, tags)]
    moves = np.empty(values.shape, np.float32)
    for part in batches(*values.shape):
        moves[part] = middling_moves(values[part], follows, len(follows))
        yield
    shortlists = np.empty((len(tags), SHORTLIST), np.int64)
    for part in batches(*values.shape):
        likeness = np.abs(moves[part] @ moves.T)
        shortlists[part] = np.argpartition(-likeness, SHORTLIST, axis=1)[:, :SHORTLIST]
        yield
    order = np.argsort(shortlists.min(axis=1), kind="stable")  # so that groups share candidates
    groups = np.array_split(order, len(tags) // GROUP)
    return [(group, np.union1d(group, shortlists[group])) for group in groups]


def correlations(terms: Floats, follows: Mask) -> Job[Floats]:
    """Correlate all terms (terms by rows) with each other, at each horizon."""
    moved = np.empty((HORIZONS, *terms.shape))
    for some in batches(*terms.shape):
        moved[:, some] = deviations(terms[some], follows)[0]
        yield
    result = np.empty((HORIZONS, len(terms), len(terms)))
    for horizon, part in enumerate(moved):
        # Without this, a few wild rows would choose the peers.
        part *= 1 / (5 * np.sqrt(np.vecdot(part, part) / len(follows)) + 1e-300)[:, None]
        part *= 1 / np.maximum(part.max(axis=0, initial=1), -part.min(axis=0))
        product = part @ part.T
        size = np.sqrt(np.maximum(np.diag(product), 1e-300))
        result[horizon] = product / size / size[:, None]
        yield
    return result


def choose_terms(
    correlation: Floats, terms: Terms, targets: Indices, rows: Indices, peers: Mask
) -> Job[list[Indices]]:
    """Pick the terms that best predict each target tag, from those of its possible peers."""
    owner, choices = terms.owner, []
    worth = np.where(terms.form == NOW, 1.0, OTHER_FORMS) * peers[owner] * (1 - TIED * owner)
    for part in batches(len(targets), HORIZONS * TERMS * len(owner)):
        merits, columns = worth * (owner != targets[part, None]), targets[part] * len(FORMS) + NOW
        chance = 2 * np.log(len(owner)) * ROWS_PER_OBSERVATION[:, None] / rows[part, None, None]
        first = Stepwise(correlation, columns, PRECISION, FIRST_CHOICE)
        chosen = _forward(first, chance, merits, np.full(len(columns), FIRST_CHOICE))

        best_peer, counts = owner[chosen[:, :1]], (chosen != NONE).sum(axis=1)
        second = Stepwise(correlation, columns, PRECISION, FIRST_CHOICE + TERMS)
        for given in packed(np.where(owner[chosen] == best_peer, NONE, chosen)).T:
            second.take(given)
        room = np.where(counts > 0, TERMS - counts, 0)
        reserve = _forward(second, chance, merits * (owner != best_peer), room)
        choices += [row[row != NONE] for row in np.hstack([chosen, reserve])]
        yield
    return choices


def _forward(fits: Stepwise, chance: Floats, merits: Floats, most: Indices) -> Indices:
    """Targets by steps. Each step takes the column that lowers the log variances most."""
    chosen, each = np.full((len(most), most.max()), NONE), np.arange(len(most))
    for step in range(most.max()):
        explained = fits.gains() / (fits.unexplained()[..., None] + PRECISION)
        gain = -np.log1p(-np.minimum(explained, 1 - 1e-9))
        merit = (gain - np.minimum(chance, 1.5 * gain)).sum(axis=1) * (merits > 0)
        best = (merit * merits).argmax(axis=1)
        worthy = (merit[each, best] >= LEAST_GAIN) & (step < most)
        if not worthy.any():
            break
        chosen[worthy, step] = best[worthy]
        fits.take(chosen[:, step])
    return chosen
