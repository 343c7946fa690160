"""History turned into what relations are made of: terms, and deviations from baselines."""

from typing import NamedTuple

import numpy as np

from pipeline.jit import kernel
from pipeline.statistics import parabola
from pipeline.types import Floats, Indices, Mask
from pipeline.witnesses.peers.relation import (
    DELAYED,
    FAST,
    FORMS,
    HORIZONS,
    LONGEST_DELAY,
    MEMORY,
    MIDDLE,
    NOW,
    PREVIOUS,
    SLOW,
    SMOOTHED,
    SMOOTHING,
    SQUARED,
)

DELAY_ROWS = 2048  # the newest, in which delays are looked for


class Terms(NamedTuple):
    """Every form of every tag, as column tag * forms + form, and then the delayed ones."""

    values: Floats  # rows by terms
    owner: Indices
    form: Indices
    delay: Indices


def terms_of(values: Floats, follows: Mask, low: Floats, high: Floats) -> Terms:
    formed = np.empty((*values.shape, len(FORMS)))
    _forms(np.ascontiguousarray(values), np.ascontiguousarray(follows), low, high, formed)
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
    pairs = np.unique(np.array([tag, delay])[:, 1 - best < (1 - at_once) / 2], axis=1)
    return pairs[0], pairs[1]


def deviations(values: Floats, follows: Mask) -> tuple[Floats, Floats]:
    """Each column less its baselines (horizons by rows by columns), and the last baselines."""
    result = np.empty((HORIZONS, *values.shape))
    baseline = np.full((HORIZONS, values.shape[1]), np.nan)
    known = np.isfinite(values)
    baseline[SLOW] = np.where(known, values, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    _deviations(np.ascontiguousarray(values), np.ascontiguousarray(follows), baseline, result)
    return result, baseline


@kernel
def _forms(values: Floats, follows: Mask, low: Floats, high: Floats, result: Floats) -> None:
    for tag in range(values.shape[1]):
        previous = smoothed = np.nan
        for row in range(len(values)):
            value, made = values[row, tag], result[row, tag]
            if previous != previous:
                previous = smoothed = value
            made[NOW], made[PREVIOUS], made[SMOOTHED] = value, previous, smoothed
            made[SQUARED] = parabola(value, low[tag], high[tag]) if value == value else np.nan
            if value == value:
                previous = value
                smoothed += (value - smoothed) * (1 if follows[row] else 3) / SMOOTHING


@kernel
def _deviations(values: Floats, follows: Mask, baseline: Floats, result: Floats) -> None:
    for horizon in range(HORIZONS):
        for row in range(len(values)):
            restart = horizon == FAST and not follows[row]
            for column in range(values.shape[1]):
                value, level = values[row, column], baseline[horizon, column]
                result[horizon, row, column] = 0.0 if restart else value - level
                if value == value:
                    moved = level + (value - level) / MEMORY[horizon]
                    baseline[horizon, column] = value if restart or level != level else moved
