"""What history says of each tag as a whole."""

from collections.abc import Iterable

import numpy as np

from pipeline.statistics import block_means, quantiles
from pipeline.types import Floats, Indices, Records
from pipeline.witnesses.interface import History, Job, Witness

NEIGHBOURS = 24
TAGS_AT_ONCE = 32
FEWEST_ROWS = 30
REMEMBERED = 0.95  # at each refit, of the part of a range that has not been visited again
GROWTH = 0.5  # of a well-known range, at each refit: a wild reading is not normal by tomorrow
IDLE = 0.03  # of a tag's highest reading
COPY = 0.01  # of a tag's steps: two real sensors differ by more, since each has its own noise
MEAN_ROWS = 20
STEADY = 0.5  # of its variance: a tag whose means keep more than this wanders by nature

NORM = np.dtype(
    [
        ("low", "f8"),
        ("high", "f8"),
        ("variance", "f8"),
        ("noise", "f8"),
        ("centre", "f8"),
        ("band", "f8"),  # deviation of a steady tag's means about the centre; 0 if it wanders
        ("crossings", "f8"),  # of the centre, by those means
        ("rows", "f8"),  # of history behind these
        ("idle", "f8"),  # a smaller magnitude means that the line is shut; 0 if it never does
        ("original", "i8"),  # the smallest tag of which this one is a scaled copy, or itself
        ("neighbours", "i4", (NEIGHBOURS,)),  # the tags it is checked against; -1 ends the list
    ],
    align=True,
)


def blank_norms(count: int) -> Records:
    norms = np.zeros(count, NORM)
    norms["low"] = norms["high"] = norms["variance"] = norms["noise"] = np.nan
    norms["original"], norms["neighbours"] = np.arange(count), -1
    return norms


def fit_norms(history: History) -> Job[Records]:
    count = history.values.shape[1]
    norms = blank_norms(count)
    for start in range(0, count, TAGS_AT_ONCE):
        part = slice(start, start + TAGS_AT_ONCE)
        _describe(history.values[:, part], norms[part])
        yield
    norms["original"] = originals(history.values)
    return norms


def renew(norms: Records, learned: Records, mature: bool) -> None:
    """Take on new norms. A refit's history is short, so most of the old range is kept."""
    low = learned["low"] - REMEMBERED * np.fmax(learned["low"] - norms["low"], 0.0)
    high = learned["high"] + REMEMBERED * np.fmax(norms["high"] - learned["high"], 0.0)
    if mature:
        most = (norms["high"] - norms["low"]) * GROWTH
        most[~(most > 0)] = np.inf
        low, high = np.fmax(low, norms["low"] - most), np.fmin(high, norms["high"] + most)
    wanders = (norms["rows"] > 0) & (norms["band"] == 0)
    band = np.where(wanders, 0.0, np.fmax(learned["band"], norms["band"] * (learned["band"] > 0)))
    known = np.isfinite(learned["low"])
    learned = learned.copy()
    learned["low"], learned["high"], learned["band"] = low, high, band
    learned["centre"] = np.where(mature & (norms["band"] > 0), norms["centre"], learned["centre"])
    learned["rows"] += norms["rows"]
    learned["crossings"] = np.maximum(learned["crossings"], norms["crossings"])
    norms[known] = learned[known]


def introduce(norms: Records, witnesses: Iterable[Witness]) -> None:
    """Note whom each tag is checked against, the strongest relations first."""
    neighbours = np.full((len(norms), NEIGHBOURS), -1)
    witnesses = list(witnesses)[::-1]
    for tag, row in enumerate(neighbours):
        others = dict.fromkeys(other for witness in witnesses for other in witness.vouchers(tag))
        row[: len(others)] = list(others)[:NEIGHBOURS]
    norms["neighbours"] = neighbours


def _describe(values: Floats, norms: Records) -> None:
    low, median, high = quantiles(values, (0.001, 0.5, 0.999))
    norms["low"], norms["high"] = low, high
    norms["rows"] = np.isfinite(values).sum(axis=0)
    norms["centre"], norms["variance"] = _moments(values - median)
    norms["centre"] += median
    means = block_means(values - median, MEAN_ROWS)
    norms["crossings"] = (np.abs(np.diff(np.sign(means), axis=0)) > 0).sum(axis=0)
    wander = _moments(means)[1]
    norms["band"] = np.where(wander < STEADY * norms["variance"], np.sqrt(wander), 0.0)
    norms["idle"] = np.where(median > 0.3 * high, IDLE * high, 0.0)
    # Second differences take out ramps; for white noise their deviation is sqrt(6) times its own.
    bends = np.abs(np.diff(values, 2, axis=0))
    bends[bends == 0] = np.nan
    noise = quantiles(bends, (0.5,))[0] / 0.6745 / np.sqrt(6)
    norms["noise"] = np.where(high == low, 0.0, noise)


def _moments(values: Floats) -> tuple[Floats, Floats]:
    known = np.isfinite(values)
    count = np.maximum(known.sum(axis=0), 1)
    mean = values.sum(axis=0, where=known) / count
    return mean, ((values - mean) ** 2).sum(axis=0, where=known) / count


def originals(values: Floats) -> Indices:
    """Find the scaled copies, by sorting on a projection of each tag's steps."""
    steps = np.diff(values[-1024:], axis=0)
    firsts = np.arange(values.shape[1])
    if len(steps) < FEWEST_ROWS:
        return firsts
    typical = quantiles(np.abs(steps), (0.75,))[0]
    rises = np.nan_to_num(np.clip(steps / np.maximum(typical, 1e-100), -2, 2))
    key = np.abs(np.random.default_rng(0).standard_normal(len(rises)) @ rises)
    order = np.argsort(key, kind="stable")
    for apart in (1, 2, 3):
        first, second = steps[:, order[:-apart]], steps[:, order[apart:]]
        with np.errstate(all="ignore"):
            large = np.abs(first) > quantiles(np.abs(first), (0.75,))  # rounding spoils small ones
            ratios = np.where(large & (second != 0), first / second, np.nan)
        low, middle, high = quantiles(ratios, (0.15, 0.5, 0.85))
        # Two coarse sensors often step alike too, but by only a few sizes of step.
        varied = (np.diff(np.sort(np.abs(first), axis=0), axis=0) > 0).sum(axis=0) > FEWEST_ROWS
        for place in np.flatnonzero((high - low < COPY * np.abs(middle)) & varied):
            pair = firsts[order[[place, place + apart]]]
            firsts[firsts == pair.max()] = pair.min()
    # The smallest of each group stands for it, so that the order of the tags doesn't matter.
    ranked = np.argsort(-np.nansum(np.abs(values), axis=0), kind="stable")
    smallest = dict(zip(firsts[ranked].tolist(), ranked.tolist(), strict=True))
    return np.array([smallest[first] for first in firsts.tolist()])
