"""Find the sums that history keeps: one tag that equals another, or several together.

Flows that all follow one load make many sums by chance. A real one shows itself in two ways:
the parts' own moves cancel, or it closes as well as the meters' noise allows where few sums
would.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pipeline.statistics import block_means, quantiles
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
SLOPE_ERROR = 0.25
CLEARLY = 12.0  # twice the log odds by which a sum must beat one that it contradicts


class Flows(NamedTuple):
    means: Floats  # blocks by flows
    noise: Floats  # the variance that each meter's noise leaves in a mean


def discover(
    history: History, eligible: Mask, units: Indices, known: Floats, bold: bool
) -> Job[Floats]:
    """Sums by tags, with 1 for a part and −1 for the total. None follows from those known.

    If `bold`, a sum need only close. One that does so by chance still checks its members.
    """
    rows = max(BLOCK_ROWS, len(history.values) // MOST_BLOCKS // BLOCK_ROWS * BLOCK_ROWS)
    means = block_means(history.values, rows)
    tags = np.flatnonzero(eligible & (np.isfinite(means).sum(axis=0) > len(means) / 2))
    found = np.zeros((0, len(eligible)))
    if len(means) < FEWEST_BLOCKS or not 2 <= len(tags) <= MOST_TOTALS:
        return found
    bends = np.abs(np.diff(history.values[:, tags], 2, axis=0))
    flows = Flows(means[:, tags], (np.nanmean(bends, axis=0) / 0.8) ** 2 / 6 / rows)
    size, spread = np.nanmean(flows.means, axis=0), np.nanstd(flows.means, axis=0)
    moves = np.nan_to_num((flows.means - size) / np.maximum(spread, 1e-300))
    # Small flows make the most sums by chance, so in a short history the large ones choose first.
    for total in np.argsort(-size if bold else size):
        # A stream joins two places at most, which keeps the sums those of the real plant.
        free = np.count_nonzero(np.vstack([known, found]), axis=0)[tags] < 2
        fits = (size > OFFSET * size[total]) & (size < (1 + OFFSET) * size[total]) & (spread > 0)
        fits &= free & (units[tags] == units[tags[total]]) & (np.arange(len(tags)) != total)
        if not (free[total] and spread[total] > 0 and fits.any()):
            continue
        yield
        likeness = np.where(fits, moves[:, total] @ moves, -np.inf)
        members = np.r_[total, np.argsort(-likeness)[: min(fits.sum(), CANDIDATES)]]
        among = Flows(flows.means[:, members], flows.noise[members])
        implied = _projector(np.vstack([known, found]), tags[members])
        if (parts := _best_sum(among, implied, bold)) is None:
            continue
        if len(found) < MOST_SUMS and is_tame(
            history.values[:, tags[members[parts != 0]]] @ parts[parts != 0]
        ):
            found = np.vstack([found, np.zeros(len(eligible))])
            found[-1, tags[members]] = parts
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
    usual, rare = quantiles(np.abs(gap[:, None] - quantiles(gap[:, None], (0.5,))), (0.75, 0.995))
    return not rare[0] > WILDEST * usual[0]


def _projector(sums: Floats, members: Indices) -> Floats:
    """s P s is zero for a sum s over these members that follows from the given ones."""
    basis = np.linalg.qr(sums.T)[0][members] if len(sums) else np.zeros((len(members), 0))
    projector: Floats = np.eye(len(members)) - basis @ basis.T
    return projector


def _best_sum(flows: Flows, implied: Floats, bold: bool) -> Floats | None:
    """The coefficients of the sum that gives the first flow, if one holds and is news."""
    means = _without_hold_up(flows.means)
    if len(means) < FEWEST_BLOCKS:
        return None
    choices = _choices(means.shape[1] - 1)
    slopes = np.linalg.lstsq(means[:, 1:], means[:, 0])[0]
    if np.abs(slopes - slopes.round()).max() < 0.35 and slopes.round().sum() > MOST_TRIED:
        choices = np.vstack([choices, np.r_[-1, slopes.round().clip(0, 1)]])  # a longer sum
    size = means.mean(axis=0)
    misses = np.abs(choices @ size) / size[0]
    near = np.cumsum(
        np.bincount(choices[misses < NEAR].sum(axis=1).astype(int), minlength=len(size))
    )
    choices = choices[misses < 2 * OFFSET]
    misfits = np.einsum("ci,ci->c", choices @ (means.T @ means), choices) / len(means)
    excess = misfits - choices**2 @ flows.noise
    news = np.einsum("ci,ci->c", choices @ implied, choices) > 1e-6
    # What is known to equal the total is no part of it.
    equal = implied[0, 0] - 2 * implied[0] + np.diag(implied) < 1e-6
    news &= ~(choices[:, equal] > 0).any(axis=1)
    holding = list(_holding(choices[news], excess[news], means, flows.noise, near, bold))
    if not holding:
        return None
    # Of two that hold, a split or a join says more than a duplicate; then the simpler wins.
    best = min(holding, key=lambda c: (c.sum() == 0, c.sum()))
    rivals = (choices.sum(axis=1) == best.sum()) & (
        np.einsum("ci,ci->c", (choices - best) @ implied, choices - best) > 1e-6
    )
    least = np.mean((means @ best) ** 2)
    lead = len(means) * np.log(misfits[rivals].min(initial=np.inf).clip(1e-300) / (least + 1e-300))
    return best if bold or lead > CLEARLY or best.sum() == 0 else None


def _without_hold_up(means: Floats) -> Floats:
    """The complete blocks, less what follows the total's rate of change, as storage does."""
    rate = np.gradient(means[:, 0])
    causes = np.column_stack([rate, np.roll(rate, 1), np.roll(rate, 3)])
    complete = np.isfinite(means).all(axis=1) & np.isfinite(causes).all(axis=1)
    means, causes = means[complete], causes[complete]
    if len(means) < FEWEST_BLOCKS:
        return means
    causes = causes - causes.mean(axis=0)
    steady: Floats = means - causes @ np.linalg.lstsq(causes, means)[0]
    return steady


@functools.cache
def _choices(count: int) -> Floats:
    sizes = range(1, min(MOST_TRIED, count) + 1)
    chosen = [c for size in sizes for c in itertools.combinations(range(count), size)]
    return np.array([[-1, *(place in c for place in range(count))] for c in chosen], float)


def _each_counts_once(gap: Floats, parts: Floats) -> bool:
    """In the swings too, and not only in the mean."""
    slopes = np.linalg.lstsq(parts, gap - gap.mean())[0]
    explained = (parts @ slopes).var() / max(gap.var(), 1e-300)
    return bool(np.abs(slopes).max() < SLOPE_ERROR or explained < 0.3)


def _holding(
    choices: Floats, excess: Floats, means: Floats, noise: Floats, near: Indices, bold: bool
) -> Iterator[Floats]:
    """The closest sum of each length, where it is a real one. `near` counts sums by length."""
    size, centred = means.mean(axis=0), means - means.mean(axis=0)
    load = centred @ (1 / np.maximum(size, OFFSET * size[0]))
    own = (centred - np.outer(load, load @ centred / (load @ load + 1e-300))).var(axis=0)
    for length in np.unique(choices.sum(axis=1)):
        alike = choices.sum(axis=1) == length
        choice = choices[alike][excess[alike].argmin()]
        gap, chance = means @ choice, choice**2 @ noise
        slow = max(gap.var() - chance * (1 + 3 * np.sqrt(2 / len(gap))), 0.0)
        if bold and slow + gap.mean() ** 2 < (CLOSE * size[0]) ** 2:
            yield choice
            continue
        lasting = max(abs(gap.mean()) - 3 * gap.std() / np.sqrt(len(gap)), 0.0)
        if (
            lasting > OFFSET * size[0]
            or slow + lasting**2 > LOOSE**2 * centred[:, 0].var() + chance
        ):
            continue
        if slow and not _each_counts_once(gap, centred[:, choice > 0]):
            continue
        cancels = gap.var() < CANCELLED * (choice**2 @ own)
        miss = max(abs(gap.mean()), gap.std() / np.sqrt(len(gap))) / size[0]
        rare = near[int(length)] * miss / NEAR < ACCIDENT
        if cancels or (rare and slow <= TIGHT**2 * centred[:, 0].var()):
            yield choice
