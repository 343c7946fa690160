"""The terms that a relation may choose from: each tag's forms, and the delays that show."""

from typing import NamedTuple

import numpy as np

from pipeline.types import Floats, Indices, Mask
from pipeline.witnesses.peers.relation import DELAYED, FORMS, LONGEST_DELAY, MIDDLE
from pipeline.witnesses.peers.series import deviations, forms

DELAY_ROWS = 2048  # the newest, in which delays are looked for


class Terms(NamedTuple):
    """Every form of every tag, as column tag * forms + form, and then the delayed ones."""

    values: Floats  # rows by terms
    owner: Indices
    form: Indices
    delay: Indices


def terms_of(values: Floats, follows: Mask, low: Floats, high: Floats) -> Terms:
    formed = forms(values, follows, low, high)
    owner, form = np.divmod(np.arange(formed[0].size), len(FORMS))
    late, delays = _delays(values, follows)
    run = np.cumsum(~follows)
    delayed = [
        np.where(run == np.r_[[-1] * delay, run[:-delay]], np.roll(values[:, tag], delay), np.nan)
        for tag, delay in zip(late, delays, strict=True)
    ]
    return Terms(
        np.column_stack([formed.reshape(len(values), -1), *delayed]),
        np.r_[owner, late],
        np.r_[form, np.full_like(late, DELAYED)],
        np.r_[0 * owner, delays],
    )


def _delays(values: Floats, follows: Mask) -> tuple[Indices, Indices]:
    """The tags that another repeats much better after a delay than at once, and those delays."""
    moved = np.nan_to_num(deviations(values, follows)[0][MIDDLE][-DELAY_ROWS:])
    moved = (moved / np.maximum(np.linalg.norm(moved, axis=0), 1e-300)).astype(np.float32)
    longest = min(LONGEST_DELAY, len(moved) // 8)
    likeness = np.array([moved[: len(moved) - d].T @ moved[d:] for d in range(longest)]) ** 2
    likeness *= 1 - np.eye(values.shape[1], dtype=np.float32)
    delay, tag = np.divmod(likeness.reshape(-1, values.shape[1]).argmax(axis=0), values.shape[1])
    best, at_once = likeness.max(axis=(0, 1)), likeness[:2].max(axis=(0, 1))
    pairs = np.unique(
        np.array([tag, delay])[:, (1 - best < (1 - at_once) / 2) & (delay > 1)], axis=1
    )
    return pairs[0], pairs[1]
