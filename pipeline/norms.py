"""What history says of each tag as a whole."""

import functools
from collections.abc import Iterable
from itertools import chain

import numpy as np

from pipeline.statistics import block_means, known_means, quantiles, sorted_quantiles
from pipeline.types import Floats, Indices, Mask, Records
from pipeline.witnesses.batches import batches
from pipeline.witnesses.interface import History, Job, Witness

NEIGHBOURS = 24
FEWEST_ROWS = 30
REMEMBERED = 0.95  # at each refit, of the part of a range that has not been visited again
GROWTH = 0.5  # of a well-known range, at each refit: a wild reading is not normal by tomorrow
IDLE = 0.03  # of a tag's highest reading
COPY = 0.01  # of a tag's steps: two real sensors differ by more, since each has its own noise
STEP_ROWS = 1024  # the newest, in which copies are looked for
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
    for part in batches(count, len(history.values)):
        _describe(history.values[:, part], norms[part])
        yield
    norms["original"] = yield from originals(history.values)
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
        others = dict.fromkeys(chain(*[witness.vouchers(tag) for witness in witnesses]))
        row[: len(others)] = list(others)[:NEIGHBOURS]
    norms["neighbours"] = neighbours


def _describe(values: Floats, norms: Records) -> None:
    low, median, high = quantiles(values, (0.001, 0.5, 0.999))
    norms["low"], norms["high"] = low, high
    norms["rows"] = np.isfinite(values).sum(axis=0)
    centred = values - median
    norms["centre"], norms["variance"] = _moments(centred)
    norms["centre"] += median
    means = block_means(centred, MEAN_ROWS)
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
    mean = known_means(values)
    return mean, known_means((values - mean) ** 2)


def originals(values: Floats) -> Job[Indices]:
    """Find the scaled copies, by sorting on a projection of each tag's steps."""
    count, newest = values.shape[1], values[-STEP_ROWS:].T
    firsts = np.arange(count)
    if newest.shape[1] <= FEWEST_ROWS:
        return firsts
    steps = np.empty((count, newest.shape[1] - 1))
    (typical, key), varied = np.empty((2, count)), np.empty(count, np.bool_)
    for part in batches(*steps.shape):
        steps[part] = np.diff(newest[part])
        sizes = np.sort(np.abs(steps[part]))
        typical[part] = sorted_quantiles(sizes, (0.75,))[0]
        # Two coarse sensors often step alike too, but by only a few sizes of step.
        varied[part] = (sizes[:, 1:] > sizes[:, :-1]).sum(axis=1) > FEWEST_ROWS
        rises = np.clip(steps[part] / np.maximum(typical[part, None], 1e-100), -2, 2)
        key[part] = np.abs(np.where(np.isnan(rises), 0.0, rises) @ _direction()[: steps.shape[1]])
        yield
    order = np.argsort(key, kind="stable")
    pairs = np.concatenate([[order[:-apart], order[apart:]] for apart in (1, 2, 3)], axis=1)
    for part in batches(pairs.shape[1], steps.shape[1]):
        first, second = pairs[:, part]
        copies = varied[first] & _in_proportion(steps[first], steps[second], typical[first])
        for pair in pairs[:, part].T[copies]:
            firsts[firsts == firsts[pair].max()] = firsts[pair].min()
        yield
    # The smallest of each group stands for it, so that the order of the tags doesn't matter.
    for first in np.flatnonzero(np.bincount(firsts) > 1):
        group = np.flatnonzero(firsts == first)[::-1]
        firsts[group] = group[np.nansum(np.abs(values[:, group]), axis=0).argmin()]
        yield
    return firsts


@functools.cache
def _direction() -> Floats:
    return np.random.default_rng(0).standard_normal(STEP_ROWS)


def _in_proportion(first: Floats, second: Floats, typical: Floats) -> Mask:
    """By pair of tags, whether their large steps keep one ratio. Rounding spoils the small ones."""
    counted = (np.abs(first) > typical[:, None]) & (second != 0)
    with np.errstate(all="ignore"):
        ratios = np.where(counted, first / second, np.nan)
    low, middle, high = sorted_quantiles(np.sort(ratios), (0.15, 0.5, 0.85))
    alike: Mask = high - low < COPY * np.abs(middle)
    return alike
