"""Score and track the relations, row by row."""

import math
from typing import Any

import numpy as np

from pipeline.jit import kernel
from pipeline.types import Floats, Records
from pipeline.witnesses.interface import Step, abstain
from pipeline.witnesses.peers.relation import (
    CREEP,
    FAST,
    HORIZONS,
    MEMORY,
    MIDDLE,
    NOW,
    PREVIOUS,
    SLOW,
    SMOOTHING,
    SQUARED,
    STIR,
    TERMS,
    TESTS,
    PeersState,
)

RIDGE = 1e-4
MOST_UNEXPLAINED = 0.5  # peers that leave more of a tag's variance than this can't vouch for it
EXTRAPOLATION = 0.3  # relative error of a term, outside the range that it was learned in
CLIP = 3.0  # deviations: no reading pulls a baseline harder than this
STRAIN = 2.5
SETTLING = 0.7  # a row: a tag may answer late to its peers' moves
BYSTANDER = 0.6  # of the score, for a tag that stayed put while its peers moved
RECENT_ROWS = 128.0

# Rows of the scratch space; those before them hold a Cholesky factor.
VECTOR, RESIDUAL, SPREAD = range(TERMS, TERMS + 3)
SCRATCH_SHAPE = (TERMS + 3, TERMS + 1)


@kernel
def squared(value: float, low: float, high: float) -> float:
    """A parabola across the learned range that stays level beyond it."""
    return (min(max(value, low), high) - (low + high) / 2) ** 2 / (high - low)


@kernel
def _solve(relation: Any, in_use: int, factor: Floats) -> None:
    """Regress on the terms in use: L L' w = c, and the variance left is c0 - |L^-1 c|^2."""
    for horizon in range(HORIZONS):
        covariance, weight = relation.covariance[horizon], relation.weight[horizon]
        left = float(covariance[0, 0])
        for k in range(relation.terms):
            used = (in_use >> k) & 1
            pivot, target = covariance[k + 1, k + 1] * (1 + RIDGE), float(covariance[0, k + 1])
            for j in range(k):
                entry = float(covariance[k + 1, j + 1])
                for i in range(j):
                    entry -= factor[k, i] * factor[j, i]
                factor[k, j] = entry / factor[j, j]
                pivot -= factor[k, j] ** 2
                target -= factor[k, j] * weight[j]
            # An infinite pivot gives a term no weight, here and in every later row.
            factor[k, k] = math.sqrt(pivot) if used and pivot > 0 else np.inf
            weight[k] = target / factor[k, k]
            left -= weight[k] ** 2
        for k in range(relation.terms - 1, -1, -1):
            for j in range(k + 1, relation.terms):
                weight[k] -= factor[j, k] * weight[j]
            weight[k] /= factor[k, k]
        if in_use == (1 << relation.terms) - 1:
            relation.fitted[horizon] = left
        relation.lost[horizon] = max(left - relation.fitted[horizon], 0.0)
    relation.in_use = in_use


@kernel
def solve_in_full(state: PeersState, tag: int) -> None:
    relation = state.relations[tag]
    _solve(relation, (1 << relation.terms) - 1, state.scratch)


@kernel
def _examine(state: PeersState, row: Records, tag: int, stale: float) -> bool:
    """Fill the scratch rows with the terms, each test's prediction and its variance.

    Returns whether the trusted peers are enough to vouch for the tag.
    """
    relation, scratch = state.relations[tag], state.scratch
    in_use = 0
    for k in range(relation.terms):
        source, form = relation.source[k], relation.form[k]
        trail = state.trails[source]
        value = row[source].value if row[source].trusted else trail.now
        if form == SQUARED:
            value = squared(value, relation.low[k], relation.high[k])
        elif form != NOW:
            value = trail.previous if form == PREVIOUS else trail.smoothed
        scratch[VECTOR, k + 1] = value
        if row[source].trusted and value == value:
            in_use |= 1 << k
    if in_use != relation.in_use:
        _solve(relation, in_use, scratch)

    outside = creep = shaken = 0.0
    for horizon in range(HORIZONS):
        predicted, stir, count = relation.baseline[horizon, 0], 0.0, 0
        for k in range(relation.terms):
            if not (in_use >> k) & 1:
                continue
            value, weight = scratch[VECTOR, k + 1], relation.weight[horizon, k]
            moved = value - relation.baseline[horizon, k + 1]
            predicted += weight * moved
            stir += moved * moved / relation.covariance[horizon, k + 1, k + 1]
            count += 1
            if horizon == SLOW:
                creep += weight * (relation.baseline[MIDDLE, k + 1] - value + moved)
                if relation.form[k] != SQUARED:
                    excess = max(value - relation.high[k], relation.low[k] - value, 0.0)
                    outside += (weight * excess) ** 2
        stir /= max(count, 1)
        calm = max(relation.tail[horizon], 2 * relation.recent[horizon])
        if horizon == FAST:
            shaken = scratch[SPREAD, TESTS] = max(calm * STIR * stir, SETTLING * relation.shaken)
        scratch[RESIDUAL, horizon] = predicted
        scratch[SPREAD, horizon] = max(calm * (1 - STIR + STIR * stir), shaken)
    scratch[RESIDUAL, CREEP] = relation.baseline[SLOW, 0] + creep
    scratch[SPREAD, CREEP] = max(relation.tail[CREEP], 2 * relation.recent[CREEP])
    for test in range(TESTS):
        horizon = min(test, SLOW)
        scratch[SPREAD, test] += (
            2 * relation.lost[horizon]
            + EXTRAPOLATION**2 * outside
            + _ageing(relation, horizon, stale)
        )
    unexplained = relation.usual[SLOW] + relation.lost[SLOW]
    return in_use != 0 and unexplained < MOST_UNEXPLAINED * relation.covariance[SLOW, 0, 0]


@kernel
def _ageing(relation: Any, horizon: int, stale: float) -> float:
    """The variance that a baseline gains while it can't follow the tag."""
    if stale < 0.01:
        return 0.0
    gained = relation.usual[SLOW] * stale / (stale + MEMORY[SLOW])
    if horizon != SLOW:
        gained *= 2
    if horizon == FAST:
        gained += relation.usual[MIDDLE] * stale / (stale + MEMORY[MIDDLE])
    return float(gained)


@kernel
def score(state: PeersState, row: Records, step: Step, testimony: Records) -> None:
    scratch = state.scratch
    for tag in range(len(row)):
        relation, said = state.relations[tag], testimony[tag]
        stale = relation.stale + max(step.periods - 1, 0.0)
        if relation.terms == 0 or not _examine(state, row, tag, stale):
            abstain(testimony, tag)
            continue

        # A fault that crept in has already pulled the quicker baselines along.
        age = stale + MEMORY[SLOW] if relation.strained and not row[tag].trusted else stale
        total = expected = variance = 0.0
        for horizon in range(HORIZONS):
            error = max(relation.usual[horizon], relation.recent[horizon]) + relation.lost[horizon]
            error += _ageing(relation, horizon, stale if horizon == SLOW else age)
            error *= max(1.0, scratch[SPREAD, horizon] / (error + 2 * relation.tail[horizon]))
            weight = (relation.usual[SLOW] / error) ** 2
            total += weight
            expected += weight * scratch[RESIDUAL, horizon]
            variance += weight * error
        said.expected, said.variance = expected / total, variance / total

        said.sudden = said.lasting = said.rival = 0.0
        if not row[tag].fresh:
            continue
        for test in range(TESTS if row[tag].trusted else HORIZONS):
            seen = relation.baseline[MIDDLE, 0] if test == CREEP else row[tag].value
            z = (seen - scratch[RESIDUAL, test]) / math.sqrt(scratch[SPREAD, test])
            residual = seen - scratch[RESIDUAL, test]
            moved = seen - relation.baseline[min(test, SLOW), 0]
            if row[tag].trusted and moved * residual < 0.3 * residual**2:
                z *= BYSTANDER
            if test == FAST:
                said.sudden = z
            elif abs(z) > abs(said.lasting):
                said.lasting = z


@kernel
def _follow(state: PeersState, tag: int, reading: Any) -> None:
    """Move the baselines toward this row, which `_examine` has just put in the scratch space."""
    relation, scratch = state.relations[tag], state.scratch
    value = reading.value
    if reading.released:
        relation.baseline[MIDDLE, 0] = scratch[RESIDUAL, CREEP]
    relation.strained, relation.shaken = False, scratch[SPREAD, TESTS]
    for test in range(TESTS - 1, -1, -1):
        seen = relation.baseline[MIDDLE, 0] if test == CREEP else value
        residual, deviation = seen - scratch[RESIDUAL, test], math.sqrt(scratch[SPREAD, test])
        if test in (MIDDLE, SLOW) and abs(residual) > STRAIN * deviation:
            relation.strained = True
        if reading.accepted and test in (MIDDLE, SLOW):
            relation.baseline[test, 0] += residual / 4
        residual = min(max(residual, -CLIP * deviation), CLIP * deviation)
        if relation.stale < 1 and relation.lost[SLOW] == 0:
            surprise = min(residual**2, CLIP**2 * relation.tail[test])
            relation.recent[test] += (surprise - relation.recent[test]) / RECENT_ROWS
        if test == CREEP:
            continue
        scratch[VECTOR, 0] = value if test == FAST else scratch[RESIDUAL, test] + residual
        rate = min((1 + min(relation.stale, 4.0)) / MEMORY[test], 1.0)
        for k in range(relation.terms + 1):
            moved = scratch[VECTOR, k] - relation.baseline[test, k]
            if moved == moved:
                relation.baseline[test, k] += rate * moved
    relation.stale = min(relation.stale / 4, 4.0)


@kernel
def learn(state: PeersState, row: Records, step: Step, testimony: Records) -> None:
    for tag in range(len(row)):
        if row[tag].trusted:
            state.trails[tag].now = row[tag].value
        elif testimony[tag].expected == testimony[tag].expected:
            state.trails[tag].now = testimony[tag].expected
    for tag in range(len(row)):
        relation, reading = state.relations[tag], row[tag]
        if relation.terms == 0:
            continue
        relation.stale += max(step.periods - 1, 0.0)
        if reading.trusted and reading.fresh and _examine(state, row, tag, relation.stale):
            _follow(state, tag, reading)
        elif reading.fresh or not reading.trusted:
            relation.stale += 1
            relation.shaken *= SETTLING
    for tag in range(len(row)):
        trail = state.trails[tag]
        trail.previous = trail.now
        if trail.smoothed != trail.smoothed:
            trail.smoothed = trail.now
        trail.smoothed += (trail.now - trail.smoothed) * min(step.periods / SMOOTHING, 1.0)
