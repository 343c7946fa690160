"""Find the sums that history keeps, to offer as balances."""

import functools
import itertools

import numpy as np

from pipeline.spec import AssetSpec
from pipeline.types import Floats, Indices
from pipeline.witnesses.balances.parser import parse_balance
from pipeline.witnesses.interface import History

AVERAGED_ROWS = 8  # takes out most noise, and some hold-up
CANDIDATES, MOST_TRIED = 20, 4  # parts of a sum: every choice of up to four is tried
OFFSET = 0.01  # of the total: the most by which a sum may miss on average
UNEXPLAINED = 0.12  # of the total's swings
SLOPE_ERROR = 0.25  # each part must count once in the swings too, not only in the mean
NEAR = 0.2  # of the total: the sums this close show how thickly they lie
ACCIDENT = 0.01  # the most chance that one of them would come so close anyway
MOST_SUGGESTED = 50


def suggest_balances(spec: AssetSpec, history: History, originals: Indices) -> tuple[str, ...]:
    """Give sums such as "a + b = c" that don't follow from the declared balances."""
    names, tags = list(spec.tags), list(spec.tags.values())
    flows = np.flatnonzero(
        (np.isfinite(history.values).mean(axis=0) > 0.9)
        & (originals == np.arange(len(names)))
        & np.array([tag.role == "sensor" for tag in tags])
    )
    averages = _averages(history.values[:, flows])
    if len(averages) < 2 * CANDIDATES:
        return ()
    means, swings = averages.mean(axis=0), averages.std(axis=0)
    moves = (averages - means) / np.maximum(swings, 1e-300)
    units = np.array([tags[tag].unit for tag in flows])
    known = [_declared(text, spec) for text in spec.balances]
    found: list[str] = []
    for total in np.argsort(means):
        fits = (means > 2 * OFFSET * means[total]) & (means < (1 + OFFSET) * means[total])
        fits &= units == units[total]
        fits[total] = False
        likeness = np.where(fits & (swings > 0), moves[:, total] @ moves, -np.inf)
        candidates = np.argsort(-likeness)[: min(np.isfinite(likeness).sum(), CANDIDATES)]
        parts = np.sort(flows[candidates[_parts(averages[:, total], averages[:, candidates])]])
        balance = np.zeros(len(names))
        balance[parts], balance[flows[total]] = 1, -1
        if len(parts) and _rank([*known, balance]) > _rank(known):
            known.append(balance)
            found.append(f"{' + '.join(names[part] for part in parts)} = {names[flows[total]]}")
        if len(found) == MOST_SUGGESTED:
            break
    return tuple(found)


def _averages(values: Floats) -> Floats:
    groups = values[: len(values) // AVERAGED_ROWS * AVERAGED_ROWS]
    groups = groups.reshape(len(values) // AVERAGED_ROWS, AVERAGED_ROWS, values.shape[1])
    known = np.isfinite(groups)
    averages: Floats = groups.sum(axis=1, where=known) / np.maximum(known.sum(axis=1), 1)
    return averages[np.all(known.sum(axis=1), axis=1)]


def _parts(total: Floats, candidates: Floats) -> list[int]:
    """The fewest columns that add up to the total, if any do."""
    if not candidates.size or total.std() == 0:
        return []
    choices = _choices(candidates.shape[1])
    products = candidates.T @ candidates
    misfits = ((choices @ products - 2 * total @ candidates) * choices).sum(axis=1)
    sizes = choices.sum(axis=1)
    tried = [choices[sizes == size][misfits[sizes == size].argmin()] for size in np.unique(sizes)]
    tried.append(np.linalg.lstsq(candidates, total)[0] > 0.5)  # for a longer sum
    holding = [c for c in tried if c.any() and _holds(total, candidates[:, c > 0])]
    holding = [c for c in holding if _is_no_accident(total, candidates, c)]
    if not holding:
        return []
    # A further part must halve the misfit to earn its place.
    best = min(
        holding, key=lambda c: np.mean((total - candidates @ c) ** 2) * 2.0 ** min(c.sum(), 5)
    )
    return [int(part) for part in np.flatnonzero(best)]


@functools.cache
def _choices(count: int) -> Floats:
    sizes = range(1, min(MOST_TRIED, count) + 1)
    chosen = [c for size in sizes for c in itertools.combinations(range(count), size)]
    return np.array([[place in choice for place in range(count)] for choice in chosen], float)


def _holds(total: Floats, parts: Floats) -> bool:
    gap = total - parts.sum(axis=1)
    if abs(gap.mean()) > OFFSET * total.mean() or gap.std() > UNEXPLAINED * total.std():
        return False
    moves = parts - parts.mean(axis=0)
    slopes = np.linalg.lstsq(moves, gap - gap.mean())[0]
    explained = (moves @ slopes).var() / max(gap.var(), 1e-300)
    return bool(np.abs(slopes).max() < SLOPE_ERROR or explained < 0.3)


def _is_no_accident(total: Floats, candidates: Floats, chosen: Floats) -> bool:
    """Among flows that all follow one load, many sums fit by chance. Ask for more than a fit."""
    gap = total - candidates @ chosen
    others = np.column_stack([candidates[:, chosen == 0], np.ones(len(total))])
    if gap.var() < (total - others @ np.linalg.lstsq(others, total)[0]).var() / 2:
        return True  # the other tags can't stand in for these parts
    choices = _choices(candidates.shape[1])
    sums = choices[choices.sum(axis=1) <= chosen.sum()] @ candidates.mean(axis=0)
    near = (np.abs(sums / total.mean() - 1) < NEAR).sum()
    miss = max(abs(gap.mean()), gap.std() / np.sqrt(len(gap))) / total.mean()
    return bool(chosen.sum() <= MOST_TRIED and near * miss / NEAR < ACCIDENT)


def _declared(text: str, spec: AssetSpec) -> Floats:
    balance = parse_balance(text, [*spec.tags, *spec.reconciliation.unmeasured])
    weights = {term.name: term.coefficient for term in balance.terms if not term.inventory}
    return np.array([weights.get(name, 0.0) for name in spec.tags])


def _rank(balances: list[Floats]) -> int:
    return int(np.linalg.matrix_rank(balances)) if balances else 0
