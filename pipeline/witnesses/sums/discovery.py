"""Find the sums that history keeps: one tag that equals another, or several together.

Flows that all follow one load make many sums by chance. A real one shows itself in two ways:
the parts' own moves cancel, or it closes as well as the meters' noise allows where few sums
would.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pipeline.norms import originals
from pipeline.statistics import block_means, known_means, known_sums, quantiles
from pipeline.types import Floats, Indices, Mask
from pipeline.witnesses.interface import History, Job

BLOCK_ROWS, FEWEST_BLOCKS, MOST_BLOCKS = 16, 20, 512
CANDIDATES, MOST_TRIED = 20, 4  # parts of a sum: every choice of up to four is tried
MOST_TOTALS = 400
MOST_SUMS = 50
OFFSET = 0.015  # of the total: the most by which a sum may miss on average
CLOSE = 0.002  # of the total
TIGHT = 0.05  # of the total's swings: a gap so small needs no other proof than its rarity
LOOSE = 0.12  # and one larger than this is no sum
CANCELLED = 0.25  # of the variance of the members' own moves
NEAR = 0.2  # of the total: the sums this close show how thickly they lie
ACCIDENT = 0.02  # the most chance that one of them would come so close anyway
WILDEST = 6.0  # times a gap's upper quartile, for its rarest; 2.4 for noise alone
STRETCHES = 16  # of the history, of which a kept sum may lapse in a quarter
LAGS = (0, 1, 3)  # blocks by which storage may follow the total's rate of change
SLOPE_ERROR = 0.25
MEDIAN_SQUARE = 0.455  # of a standard normal
CLEARLY = 12.0  # twice the log odds by which a sum must beat one that it contradicts


class Flows(NamedTuple):
    means: Floats  # blocks by flows
    noise: Floats  # the variance that each meter's noise leaves in a mean
    follows: Mask  # by block: it comes straight after the one before


def discover(
    history: History, sensors: Mask, units: Indices, known: Floats, bold: bool, guessed: Floats
) -> Job[Floats]:
    """Sums by tags, with 1 for a part and −1 for the total. None follows from those known.

    If `bold`, a sum need only close. One that does so by chance still checks its members.
    One that was `guessed` from a shorter history need not be rare: it is no longer one of many.
    """
    rows = max(BLOCK_ROWS, len(history.values) // MOST_BLOCKS // BLOCK_ROWS * BLOCK_ROWS)
    found = np.zeros((0, len(sensors)))
    if len(history.values) < FEWEST_BLOCKS * rows:
        return found
    means = block_means(history.values, rows)
    eligible = sensors & (np.isfinite(means).sum(axis=0) > len(means) / 2)
    tags = np.flatnonzero(
        eligible & ((yield from originals(history.values)) == range(len(sensors)))
    )
    if not 2 <= len(tags) <= MOST_TOTALS:
        return found
    noise = _noise(history.values[:, tags]) / rows
    flows = Flows(means[:, tags], noise, history.follows[: len(means) * rows : rows])
    size = known_means(flows.means)
    spread = np.sqrt(known_means((flows.means - size) ** 2))
    moves = np.nan_to_num((flows.means - size) / np.maximum(spread, 1e-300))
    basis, free = _room_beside(known, tags)
    # Small flows make the most sums by chance, so in a short history the large ones choose first.
    for total in np.argsort(-size if bold else size):
        fits = (size > OFFSET * size[total]) & (size < (1 + OFFSET) * size[total]) & (spread > 0)
        fits &= free & (units[tags] == units[tags[total]])
        fits[total] = False
        if not (free[total] and spread[total] > 0 and fits.any() and len(found) < MOST_SUMS):
            continue
        yield
        likeness = np.where(fits, moves[:, total] @ moves, -np.inf)
        members = np.append(total, np.argsort(-likeness)[: min(fits.sum(), CANDIDATES)])
        members = members[_known_together(flows.means[:, members])]
        if len(members) < 2:
            continue
        # s P s is zero for a sum s over these members that follows from those known.
        implied = np.eye(len(members)) - basis[members] @ basis[members].T
        guesses = guessed[:, tags[members]]
        guesses = guesses[np.count_nonzero(guesses, axis=1) == np.count_nonzero(guessed, axis=1)]
        among = Flows(flows.means[:, members], flows.noise[members], flows.follows)
        parts = _best_sum(among, implied, bold, guesses)
        if parts is not None and is_tame(
            history.values[:, tags[members[parts != 0]]] @ parts[parts != 0]
        ):
            found = np.vstack([found, np.zeros(len(sensors))])
            found[-1, tags[members]] = parts
            basis, free = _room_beside(np.vstack([known, found]), tags)
    return found


def still_closes(members: Floats, coefficients: Floats) -> bool:
    """Whether a sum that was found boldly goes on holding."""
    gap, total = (
        block_means(members @ coefficients[:, None], 4 * BLOCK_ROWS),
        members[:, coefficients < 0],
    )
    return (
        not quantiles(np.abs(gap), (0.75,), 1)[0, 0]
        > 2 * CLOSE * quantiles(np.abs(total), (0.5,))[0, 0]
    )


def is_tame(gap: Floats) -> bool:
    """Meters of one quantity agree row by row too, where mere look-alikes have lapses."""
    usual, rare = quantiles(_departures(gap), (0.75, 0.995))
    return not rare[0] > WILDEST * usual[0]


def stays_tame(gap: Floats) -> bool:
    """Whether a kept sum has few lapses. What is stored opens a true one too, as in a trip."""
    if is_tame(gap):
        return True
    sizes = _departures(gap)
    wild = np.flatnonzero(sizes > WILDEST * quantiles(sizes, (0.75,))[0, 0])
    return len(np.unique(wild * STRETCHES // len(gap))) <= STRETCHES // 4


def _departures(gap: Floats) -> Floats:
    """From its median, as one column."""
    return np.abs(gap[:, None] - quantiles(gap[:, None], (0.5,)))


def wanders(history: History, coefficients: Floats) -> bool:
    """Whether the long view shows a gap that comes and goes as the members' own moves do.

    Such a sum closed by luck in the rows that were searched. The measure is the gap's median change
    over a stretch, which neither a meter's slow drift nor a brief change of storage moves.
    """
    view = history.means
    if view is None or len(view.values) * view.block <= len(history.values):
        return False  # the search saw all that it does
    members = np.append(coefficients.argmin(), np.flatnonzero(coefficients > 0))
    means, signs = view.values[:, members], coefficients[members]
    if np.isfinite(means.sum(axis=1)).sum() < FEWEST_BLOCKS:
        return False
    means = _without_hold_up(means, np.arange(len(means)) > 0)
    gap, lag, size = means @ signs, len(means) // STRETCHES, means.mean(axis=0)
    noise = _noise(history.values[:, members]).sum() / view.block
    slow = np.median((gap[lag:] - gap[:-lag]) ** 2) / MEDIAN_SQUARE / 2 - noise
    own = _own_moves(means - size, size).sum()
    allowed = max(2 * CLOSE * size[0], TIGHT * means[:, 0].std())
    return bool(slow > max(allowed**2, CANCELLED * own))


def _noise(values: Floats) -> Floats:
    """Each meter's variance from one reading to the next."""
    bends, counts = known_sums(np.abs(np.diff(values, 2, axis=0)))
    noise: Floats = (bends / np.where(counts, counts, np.nan) / 0.8) ** 2 / 6
    return noise


def _own_moves(centred: Floats, size: Floats) -> Floats:
    """The variance of each flow apart from the load that all follow. The first is the total."""
    load = centred @ (1 / np.maximum(size, OFFSET * size[0]))
    own = centred - load[:, None] * (load @ centred / (load @ load + 1e-300))
    variances: Floats = np.vecdot(own.T, own.T) / len(own)
    return variances


def _room_beside(sums: Floats, tags: Indices) -> tuple[Floats, Mask]:
    """For these tags: an orthonormal basis of the sums, and whether each may join another."""
    basis = np.linalg.qr(sums.T)[0][tags] if len(sums) else np.zeros((len(tags), 0))
    # A stream joins two places at most, which keeps the sums those of the real plant.
    return basis, np.count_nonzero(sums, axis=0)[tags] < 2


def _known_together(means: Floats) -> Indices:
    """The first flow, and as many others as leave enough complete blocks: the gappiest go first."""
    known = np.isfinite(means) & np.isfinite(means[:, :1])
    order = np.argsort(-known.sum(axis=0), kind="stable")
    complete = np.logical_and.accumulate(known[:, order], axis=1).sum(axis=0)
    return np.sort(order[complete >= FEWEST_BLOCKS])


def _best_sum(flows: Flows, implied: Floats, bold: bool, guesses: Floats) -> Floats | None:
    """The coefficients of the sum that gives the first flow, if one holds and is news."""
    means = _without_hold_up(flows.means, flows.follows)
    choices, near = _worth_trying(means)
    if not len(choices):
        return None
    misfits = np.vecdot(choices @ (means.T @ means), choices) / len(means)
    excess = misfits - choices**2 @ flows.noise
    news = np.vecdot(choices @ implied, choices) > 1e-6
    # What is known to equal the total is no part of it.
    equal = implied[0, 0] - 2 * implied[0] + np.diag(implied) < 1e-6
    news &= ~(choices[:, equal] > 0).any(axis=1)
    steady = flows._replace(means=means)
    holding = list(_holding(choices[news], excess[news], steady, near, bold, guesses))
    if not holding:
        return None
    # Of two that hold, a split or a join says more than a duplicate; then the simpler wins.
    best = min(holding, key=lambda c: (c.sum() == 0, c.sum()))
    lengths = choices.sum(axis=1)
    rivals = (lengths > 0) & (lengths <= best.sum())
    rivals &= np.vecdot((choices - best) @ implied, choices - best) > 1e-6
    least = np.mean((means @ best) ** 2)
    lead = len(means) * np.log(misfits[rivals].min(initial=np.inf).clip(1e-300) / (least + 1e-300))
    return best if bold or lead > CLEARLY or best.sum() == 0 else None


def _worth_trying(means: Floats) -> tuple[Floats, Indices]:
    """The sums that come close to the first flow on average, and how many are near, by length."""
    size, (choices, lengths) = means.sum(axis=0), _choices(means.shape[1] - 1)
    misses = np.abs(choices @ size) / size[0]
    near = np.bincount(lengths[misses < NEAR], minlength=len(size))
    choices = choices[np.flatnonzero(misses < 2 * OFFSET)]
    slopes = np.linalg.lstsq(means[:, 1:], means[:, 0])[0]
    if np.abs(slopes - slopes.round()).max() < 0.35 and slopes.round().sum() > MOST_TRIED:
        longer = np.append(-1, slopes.round().clip(0, 1))
        miss = abs(longer @ size) / size[0]
        near[int(longer.sum())] += miss < NEAR
        if miss < 2 * OFFSET:
            choices = np.vstack([choices, longer])
    return choices, near.cumsum()


def _without_hold_up(means: Floats, follows: Mask) -> Floats:
    """The complete blocks, less what follows the total's rate of change, as storage does."""
    # A history is pieced together from stretches, and the step between two is no rate.
    at = np.arange(len(means))
    first = np.maximum.accumulate(np.where(follows, 0, at))
    before, after = np.maximum(at - 1, first), at + np.append(follows[1:], False)
    rate = (means[after, 0] - means[before, 0]) / np.maximum(after - before, 1)
    causes = np.nan_to_num(rate)[np.maximum(at[:, None] - LAGS, first[:, None])]
    complete = np.isfinite(means.sum(axis=1))
    means, causes = means.compress(complete, axis=0), causes[complete]
    centred = causes - causes.sum(axis=0) / len(causes)
    steady: Floats = means - causes @ np.linalg.lstsq(centred, means)[0]
    return steady


@functools.cache
def _choices(count: int) -> tuple[Floats, Indices]:
    """Every short sum of so many parts, and its length, which is one less than its parts."""
    sizes = range(1, min(MOST_TRIED, count) + 1)
    chosen = [c for size in sizes for c in itertools.combinations(range(1, count + 1), size)]
    lengths = np.array([len(c) - 1 for c in chosen])
    choices = np.zeros((len(chosen), count + 1), order="F")
    choices[:, 0] = -1
    choices[np.repeat(np.arange(len(chosen)), lengths + 1), list(itertools.chain(*chosen))] = 1
    return choices, lengths


def _each_counts_once(gap: Floats, parts: Floats) -> bool:
    """In the swings too, and not only in the mean. Both are centred."""
    slopes = np.linalg.lstsq(parts, gap)[0]
    explained = (parts @ slopes).var() / max(gap.var(), 1e-300)
    return bool(np.abs(slopes).max() < SLOPE_ERROR or explained < 0.3)


def _holding(
    choices: Floats, excess: Floats, flows: Flows, near: Indices, bold: bool, guesses: Floats
) -> Iterator[Floats]:
    """The closest sum of each length, where it is a real one. `near` counts sums by length."""
    means, noise, _ = flows
    size, count, lengths = means.sum(axis=0) / len(means), len(means), choices.sum(axis=1)
    centred = means - size
    own, swing = _own_moves(centred, size), centred[:, 0] @ centred[:, 0] / count
    for length in sorted(set(lengths.tolist())):
        alike = np.flatnonzero(lengths == length)
        choice = choices[alike[excess[alike].argmin()]]
        gap, mean, chance = centred @ choice, abs(size @ choice), choice**2 @ noise
        variance = gap @ gap / count
        slow = max(variance - chance * (1 + 3 * math.sqrt(2 / count)), 0.0)
        if bold and slow + mean**2 < (CLOSE * size[0]) ** 2:
            yield choice
            continue
        error = math.sqrt(variance / count)
        lasting = max(mean - 3 * error, 0.0)
        if lasting > OFFSET * size[0] or slow + lasting**2 > LOOSE**2 * swing + chance:
            continue
        cancels = variance < CANCELLED * (choice**2 @ own)
        rare = near[int(length)] * max(mean, error) / size[0] / NEAR < ACCIDENT
        rare |= (guesses == choice).all(axis=1).any() and slow + lasting**2 < chance
        real = cancels or (rare and slow <= TIGHT**2 * swing)
        if real and (not slow or _each_counts_once(gap, centred[:, choice > 0])):
            yield choice
