"""Which slow cause explains the innovations best: a generalised likelihood ratio test.

A filter follows a drifting sensor and spreads the error over the other outputs, so the largest
innovation need not be the culprit's. Each cause is therefore run through the filter's own gains,
from several past onsets, and its signature is matched against what was seen (Willsky and Jones).
The causes are a step in each sensor, a ramp in each sensor, and a push on each state.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.jit import kernel
from pipeline.types import Floats

ONSETS = 10  # their ages double, up to about 8,000 rows
_SHORTEST = 4  # rows between new onsets
_SEARCH = 2 * math.log(10)  # what picking the best onset adds to a squared score


class Causes(NamedTuple):
    """The last axis is causes by onsets."""

    errors: Floats  # for each of z and then y: truth minus estimate, for a cause of size 1
    ages: Floats  # rows
    matches: Floats  # the signature times the innovation, over its variance, summed
    energies: Floats  # the signature squared, likewise


def no_causes(states: int, n: int, outputs: int) -> Causes:
    count = (2 * outputs + states) * ONSETS
    return Causes(np.zeros((n + outputs, count)), *np.zeros((3, count)))


@kernel
def forget(causes: Causes, first: int, every: int) -> None:
    for h in range(first, len(causes.ages), every):
        causes.ages[h] = causes.matches[h] = causes.energies[h] = 0.0
        for i in range(len(causes.errors)):
            causes.errors[i, h] = 0.0


@kernel
def carry(causes: Causes, slopes: Floats, states: int, row: int, moved: Floats) -> None:
    """Move every cause on to this row. `moved` is scratch, states by causes."""
    errors, ages = causes.errors, causes.ages
    n = slopes.shape[1]
    outputs = len(slopes) - n
    if row % _SHORTEST == 0:  # as the marks on a ruler: onset k is renewed half as often as k - 1
        mark, onset = row // _SHORTEST, 0
        while mark % 2 == 0 and onset < ONSETS - 1:
            mark, onset = mark // 2, onset + 1
        forget(causes, onset, ONSETS)
    for h in range(len(ages)):
        ages[h] += 1
    for i in range(states):
        _apply(slopes[i], errors, moved[i])
    for i in range(states):
        for h in range(len(ages)):
            errors[i, h] = moved[i, h]
        for k in range(ONSETS):
            errors[i, (2 * outputs + i) * ONSETS + k] += 1.0
    for j in range(outputs):
        _apply(slopes[n + j], errors, errors[n + j])
        for k in range(ONSETS):
            ramp = (2 * j + 1) * ONSETS + k
            errors[n + j, ramp - ONSETS] += 1.0
            errors[n + j, ramp] += ages[ramp]


@kernel
def _apply(slopes: Floats, errors: Floats, result: Floats) -> None:
    for h in range(len(result)):
        result[h] = 0.0
    for i in range(len(slopes)):
        slope, error = slopes[i], errors[i]
        for h in range(len(result)):
            result[h] += slope * error[h]


@kernel
def weigh(causes: Causes, joint: Floats, k: int, innovation: float, spread: float) -> None:
    """Match one innovation, of component `k`, just before the filter takes it in."""
    seen, matches, energies = causes.errors[k], causes.matches, causes.energies
    weight = 1 / spread
    for h in range(len(seen)):
        matches[h] += seen[h] * innovation * weight
        energies[h] += seen[h] * seen[h] * weight
    for i in range(len(joint)):
        if i != k:
            gain, error = joint[k, i] * weight, causes.errors[i]
            for h in range(len(seen)):
                error[h] -= gain * seen[h]


@kernel
def likeliest(causes: Causes, first: int, end: int) -> tuple[int, float]:
    """The best onset of any of a run of causes, and its signed score."""
    best, most = first * ONSETS, 0.0
    for h in range(first * ONSETS, end * ONSETS):
        if causes.matches[h] ** 2 > most * causes.energies[h] and causes.energies[h] > 0:
            best, most = h, causes.matches[h] ** 2 / causes.energies[h]
    return best, math.copysign(math.sqrt(max(most - _SEARCH, 0.0)), causes.matches[best])


@kernel
def undo(causes: Causes, h: int, mean: Floats, joint: Floats, n: int) -> None:
    """Take back out of the prediction what cause `h` put in while its sensor was trusted."""
    size = causes.matches[h] / causes.energies[h]
    for i in range(len(mean)):
        mean[i] += size * _harm(causes, h, i, n)
        for j in range(len(mean)):
            joint[i, j] += _harm(causes, h, i, n) * _harm(causes, h, j, n) / causes.energies[h]


@kernel
def _harm(causes: Causes, h: int, i: int, n: int) -> float:
    """The estimate's error in component `i`, without the faulty reading's own offset."""
    cause = h // ONSETS
    if i - n != cause // 2:
        return float(causes.errors[i, h])
    return float(causes.errors[i, h] - (causes.ages[h] if cause % 2 else 1.0))
