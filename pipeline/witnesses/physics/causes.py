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
_RECENT = 100  # rows
_NOTICED = 3.0  # a score


class Causes(NamedTuple):
    """The last axis is causes by onsets."""

    errors: Floats  # for each of z and then y: truth minus estimate, for a cause of size 1
    ages: Floats  # rows
    matches: Floats  # the signature times the innovation, over its variance, summed
    energies: Floats  # the signature squared, likewise


class Survey(NamedTuple):
    """The likeliest causes. `fault` and `building` are positions on the causes' last axis."""

    sensor: int
    fault: int
    score: float  # signed
    runner_up: float  # the best score of any other sensor
    push: float  # the best score of any push
    building: int
    build_up: float  # the best score of a push that is still accumulating in its state


def no_causes(states: int, n: int, outputs: int) -> Causes:
    count = (2 * outputs + states) * ONSETS
    return Causes(np.zeros((n + outputs, count)), *np.zeros((3, count)))


@kernel
def forget_all(causes: Causes) -> None:
    for onset in range(ONSETS):
        _forget(causes, onset)


@kernel
def _forget(causes: Causes, onset: int) -> None:
    for h in range(onset, len(causes.ages), ONSETS):
        causes.ages[h] = causes.matches[h] = causes.energies[h] = 0.0
        for i in range(len(causes.errors)):
            causes.errors[i, h] = 0.0


@kernel
def carry(causes: Causes, slopes: Floats, row: int, moved: Floats) -> None:
    """Move every cause on to this row. `moved` is scratch, states by causes."""
    errors, ages = causes.errors, causes.ages
    states, n = len(moved), slopes.shape[1]
    outputs = len(slopes) - n
    if row % _SHORTEST == 0:  # as the marks on a ruler: onset k is renewed half as often as k - 1
        mark, onset = row // _SHORTEST, 0
        while mark % 2 == 0 and onset < ONSETS - 1:
            mark, onset = mark // 2, onset + 1
        _forget(causes, onset)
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
def _square(causes: Causes, h: int) -> float:
    """The squared score, less what the search for the best onset adds by chance."""
    return float(causes.matches[h] ** 2 / (causes.energies[h] + 1e-300) - _SEARCH)


@kernel
def _accumulates(causes: Causes, slopes: Floats, h: int) -> bool:
    """Whether a push is younger than its state's time constant, and so acts like a ramp."""
    state = h // ONSETS - 2 * (len(slopes) - slopes.shape[1])
    return bool(state >= 0 and (1 - slopes[state, state]) * max(causes.ages[h], 10.0) < 0.7)


@kernel
def survey(causes: Causes, slopes: Floats) -> Survey:
    outputs = len(slopes) - slopes.shape[1]
    fault = building = 0
    first = second = push = build_up = 0.0
    for h in range(len(causes.ages)):
        square, sensor = _square(causes, h), h // (2 * ONSETS)
        if sensor >= outputs:
            push = max(push, square)
            if square > build_up and _accumulates(causes, slopes, h):
                building, build_up = h, square
        elif sensor != fault // (2 * ONSETS):
            second = max(second, min(square, first))
        if sensor < outputs and square > first:
            fault, first = h, square
    score = math.copysign(math.sqrt(first), causes.matches[fault])
    sensor = fault // (2 * ONSETS)
    return Survey(sensor, fault, score, second**0.5, push**0.5, building, build_up**0.5)


@kernel
def unrest(causes: Causes) -> float:
    """The best score of any cause that began lately."""
    most = 0.0
    for h in range(len(causes.ages)):
        if causes.ages[h] <= _RECENT:
            most = max(most, _square(causes, h))
    return math.sqrt(most)


@kernel
def could_hide(causes: Causes, slopes: Floats, k: int, residual: float, rows: int) -> bool:
    """Whether a push could have put this residual on output `k` in `rows`, unseen elsewhere."""
    youngest = min(2 + rows // _SHORTEST, _SHORTEST + 1)  # a younger one has had no time to show
    for h in range(len(causes.ages)):
        if youngest <= causes.ages[h] <= _RECENT and _accumulates(causes, slopes, h):
            unseen = causes.matches[h] - residual / causes.errors[k, h] * causes.energies[h]
            if unseen**2 <= _NOTICED**2 * causes.energies[h] and causes.errors[k, h] != 0:
                return True
    return False


@kernel
def effect(causes: Causes, h: int, k: int) -> float:
    """The error that cause `h`, at its likeliest size, makes in component `k`."""
    return float(causes.errors[k, h] * causes.matches[h] / causes.energies[h])


@kernel
def undo(causes: Causes, h: int, mean: Floats, joint: Floats, slopes: Floats) -> None:
    """Take back out of the prediction what cause `h` has put in."""
    size, n = causes.matches[h] / causes.energies[h], slopes.shape[1]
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
