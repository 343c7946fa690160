"""The terms that a relation may choose from: each tag's forms, and the delays that show."""

from typing import NamedTuple

import numpy as np

from pipeline.types import Floats, Indices, Mask
from pipeline.witnesses.batches import batches
from pipeline.witnesses.interface import Job
from pipeline.witnesses.peers.relation import DELAYED, FORMS, LONGEST_DELAY, MIDDLE
from pipeline.witnesses.peers.series import deviations, forms

DELAY_ROWS = 2048  # the newest, in which delays are looked for
PRODUCTS_PER_CELL = 500  # a matrix product does so many in the time that a batch has for a cell


class Terms(NamedTuple):
    """Every form of every tag, as column tag * forms + form, and then the delayed ones."""

    values: Floats  # terms by rows
    owner: Indices
    form: Indices
    delay: Indices


def terms_of(values: Floats, follows: Mask, low: Floats, high: Floats) -> Job[Terms]:
    """The values are tags by rows."""
    late, delays = yield from _delays(values, follows)
    formed = forms(values, follows, low, high).reshape(-1, len(follows))
    owner, form = np.divmod(np.arange(len(formed)), len(FORMS))
    run, delayed = np.cumsum(~follows), np.full((len(late), len(follows)), np.nan)
    for series, tag, delay in zip(delayed, late, delays, strict=True):
        np.copyto(series[delay:], values[tag, :-delay], where=run[delay:] == run[:-delay])
    return Terms(
        np.concatenate([formed, delayed]),
        np.concatenate([owner, late]),
        np.concatenate([form, np.full_like(late, DELAYED)]),
        np.concatenate([0 * owner, delays]),
    )


def middling_moves(values: Floats, follows: Mask, rows: int) -> Floats:
    """The newest rows of each tag's middling deviations, scaled so that products correlate."""
    moved = deviations(values, follows)[0][MIDDLE, :, -rows:]
    size = np.maximum(np.sqrt(np.vecdot(moved, moved)), 1e-300)
    moves: Floats = (moved / size[:, None]).astype(np.float32)
    return moves


def _delays(values: Floats, follows: Mask) -> Job[tuple[Indices, Indices]]:
    """The tags that another repeats much better after a delay than at once, and those delays."""
    moved, count = np.ascontiguousarray(middling_moves(values, follows, DELAY_ROWS).T), len(values)
    delays = range(min(LONGEST_DELAY, len(moved) // 8))
    likeness = np.empty((len(delays), count, count), np.float32)
    for part in batches(len(delays), moved.size * count // PRODUCTS_PER_CELL):
        for delay in delays[part]:
            np.matmul(moved[: len(moved) - delay].T, moved[delay:], out=likeness[delay])
        yield
    likeness *= likeness * (1 - np.eye(count, dtype=np.float32))
    delay_of, tag = np.divmod(likeness.reshape(-1, count).argmax(axis=0), count)
    best, at_once = likeness[delay_of, tag, np.arange(count)], likeness[:2].max(axis=(0, 1))
    shows = (1 - best < (1 - at_once) / 2) & (delay_of > 1)
    late, delay_of = np.divmod(np.unique((tag * LONGEST_DELAY + delay_of)[shows]), LONGEST_DELAY)
    return late, delay_of
