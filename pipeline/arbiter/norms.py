"""Learn what the arbiter needs to know of each tag as a whole."""

from collections.abc import Iterable, Sequence

import numpy as np

from pipeline.arbiter.records import NEIGHBOURS, NORM
from pipeline.types import Floats, Indices, Records
from pipeline.witnesses.interface import History, Job, Witness

TAGS_AT_ONCE = 32
FEWEST_ROWS = 30
REMEMBERED = 0.95  # at each refit, of the part of a range that has not been visited again
IDLE = 0.03  # of a tag's highest reading
COPY = 0.01  # of a tag's steps: two real sensors differ by more, since each has its own noise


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
    norms["original"] = _originals(history.values)
    return norms


def renew(norms: Records, learned: Records) -> None:
    """Take on new norms. A refit's history is short, so most of the old range is kept."""
    low = learned["low"] - REMEMBERED * np.fmax(learned["low"] - norms["low"], 0.0)
    high = learned["high"] + REMEMBERED * np.fmax(norms["high"] - learned["high"], 0.0)
    known = np.isfinite(learned["low"])
    norms[known] = learned[known]
    norms["low"][known], norms["high"][known] = low[known], high[known]


def introduce(norms: Records, witnesses: Iterable[Witness]) -> None:
    """Note whom each tag is checked against, declared relations first."""
    neighbours = np.full((len(norms), NEIGHBOURS), -1)
    witnesses = list(witnesses)[::-1]
    for tag, row in enumerate(neighbours):
        others = dict.fromkeys(other for witness in witnesses for other in witness.vouchers(tag))
        row[: len(others)] = list(others)[:NEIGHBOURS]
    norms["neighbours"] = neighbours


def _quantiles(values: Floats, shares: Sequence[float]) -> Floats:
    """By column, without the NaNs; far quicker than NumPy's nanquantile."""
    known = np.isfinite(values).sum(axis=0)
    ranks = np.rint(np.outer(shares, np.maximum(known - 1, 0))).astype(np.int64)
    found = np.take_along_axis(np.sort(values, axis=0), ranks, axis=0)
    return np.where(known >= FEWEST_ROWS, found, np.nan)


def _describe(values: Floats, norms: Records) -> None:
    low, median, high = _quantiles(values, (0.001, 0.5, 0.999))
    norms["low"], norms["high"] = low, high
    known = np.isfinite(values)
    centred = np.where(known, values - median, 0.0) / np.sqrt(np.maximum(known.sum(axis=0), 1))
    mean = centred.sum(axis=0) / np.sqrt(np.maximum(known.sum(axis=0), 1))
    norms["variance"] = (centred**2).sum(axis=0) - mean**2
    norms["idle"] = np.where(median > 0.3 * high, IDLE * high, 0.0)
    # Second differences take out ramps; for white noise their deviation is sqrt(6) times its own.
    bends = np.abs(np.diff(values, 2, axis=0))
    bends[bends == 0] = np.nan
    noise = _quantiles(bends, (0.5,))[0] / 0.6745 / np.sqrt(6)
    norms["noise"] = np.where(high == low, 0.0, noise)


def _originals(values: Floats) -> Indices:
    """Find the scaled copies, by sorting on a projection of each tag's steps."""
    steps = np.diff(values[-1024:], axis=0)
    originals = np.arange(values.shape[1])
    if len(steps) < FEWEST_ROWS:
        return originals
    typical = _quantiles(np.abs(steps), (0.75,))[0]
    rises = np.nan_to_num(np.clip(steps / np.maximum(typical, 1e-100), -2, 2))
    key = np.abs(np.random.default_rng(0).standard_normal(len(rises)) @ rises)
    order = np.argsort(key, kind="stable")
    for apart in (1, 2, 3):
        first, second = steps[:, order[:-apart]], steps[:, order[apart:]]
        with np.errstate(all="ignore"):
            large = np.abs(first) > _quantiles(np.abs(first), (0.75,))  # rounding spoils small ones
            ratios = np.where(large & (second != 0), first / second, np.nan)
        low, middle, high = _quantiles(ratios, (0.15, 0.5, 0.85))
        # Two coarse sensors often step alike too, but by only a few sizes of step.
        varied = (np.diff(np.sort(np.abs(first), axis=0), axis=0) > 0).sum(axis=0) > FEWEST_ROWS
        for place in np.flatnonzero((high - low < COPY * np.abs(middle)) & varied):
            pair = originals[order[[place, place + apart]]]
            originals[originals == pair.max()] = pair.min()
    return originals
