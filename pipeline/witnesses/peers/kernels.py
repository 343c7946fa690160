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
    TERMS,
    TESTS,
    PeersState,
)

STIR = 0.3
RIDGE = 1e-4
MOST_UNEXPLAINED = 0.5  # peers that leave more of a tag's variance than this can't vouch for it
EXTRAPOLATION = 0.4  # relative error of a term, outside the range that it was learned in
CLIP = 3.0  # deviations: no reading pulls a baseline harder than this
STRAIN = 2.5
SETTLING = 0.7  # a row: a tag may answer late to its peers' moves
BYSTANDER = 0.6  # of the score, for a tag that stayed put while its peers moved
RECENT_ROWS = 128.0
RECENT = 1.2
SURPRISE = 4.0
LOST = 1.5
AGEING = 1.0
FADING_ROWS = 64.0
WANDER = 2.0
CREPT = 4.0
CAUTION = 1.3
OWN_SHARE = 0.3
RETURNING = 0.5

VECTOR = TERMS  # a row of the scratch space; those before it hold a Cholesky factor
SCRATCH_SHAPE = (TERMS + 1, TERMS + 1)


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
            relation.precision[horizon, k] = 1 / covariance[k + 1, k + 1]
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
    relation.in_use, relation.current = in_use, False


@kernel
def solve_in_full(state: PeersState, tag: int) -> None:
    relation = state.relations[tag]
    _solve(relation, (1 << relation.terms) - 1, state.scratch)


@kernel
def _gather(state: PeersState, row: Records, tag: int) -> bool:
    """Put the terms in the scratch space, and say if the trusted ones can vouch for the tag."""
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
    unexplained = relation.usual[SLOW] + relation.lost[SLOW]
    return in_use != 0 and unexplained < MOST_UNEXPLAINED * relation.covariance[SLOW, 0, 0]


@kernel
def _predict(relation: Any, terms: Floats, stale: float) -> None:
    """Give each test its prediction, and the variances that judge it and that go with it."""
    outside = creep = 0.0
    for horizon in range(HORIZONS):
        predicted, stir, count = relation.baseline[horizon, 0], 0.0, 0
        for k in range(relation.terms):
            if not (relation.in_use >> k) & 1:
                continue
            value, weight = terms[k + 1], relation.weight[horizon, k]
            moved = value - relation.baseline[horizon, k + 1]
            predicted += weight * moved
            stir += moved * moved * relation.precision[horizon, k]
            count += 1
            if horizon == SLOW:
                creep += weight * (relation.baseline[MIDDLE, k + 1] - value + moved)
                if relation.form[k] != SQUARED:
                    excess = max(value - relation.high[k], relation.low[k] - value, 0.0)
                    outside += (weight * excess) ** 2
        relation.predicted[horizon], relation.stir[horizon] = predicted, STIR * stir / count
    relation.predicted[CREEP] = relation.baseline[SLOW, 0] + creep
    relation.outside = EXTRAPOLATION**2 * outside
    relation.stir[CREEP], relation.current = STIR, True

    # Against a stale baseline, the peers' moves look quicker than they are.
    quick = relation.stir[FAST] / (1 + stale) ** 2
    shaken = relation.shaking = max(quick, SETTLING * relation.shaken)
    for test in range(TESTS):
        horizon = min(test, SLOW)
        added = LOST * relation.lost[horizon] + relation.outside
        added += ageing(relation, horizon, stale) + (relation.unsettled if test >= SLOW else 0.0)
        stirred = 1 - STIR + relation.stir[test]
        calm = max(relation.tail[test], RECENT * relation.recent[test])
        relation.spread[test] = max(calm * stirred, shaken * relation.tail[FAST]) + added
        usual = max(relation.usual[test], relation.recent[test])
        relation.error[test] = max(usual * stirred, shaken * relation.usual[FAST]) + added


@kernel
def ageing(relation: Any, horizon: int, stale: float) -> float:
    """The variance that a baseline gains while it can't follow the tag."""
    if stale < 0.01:
        return 0.0
    gained = (
        (AGEING * relation.usual[SLOW] + WANDER * relation.wander) * stale / (stale + MEMORY[SLOW])
    )
    if horizon != SLOW:
        # Whatever set this baseline apart from the slow one may be over by now.
        apart = relation.predicted[horizon] - relation.predicted[SLOW]
        gained = 2 * gained + (apart * stale / (stale + FADING_ROWS)) ** 2
    if horizon == FAST:
        gained += relation.usual[MIDDLE] * stale / (stale + MEMORY[MIDDLE])
    return float(gained)


@kernel
def _expect(relation: Any, trusted: bool, said: Any) -> None:
    """Blend the horizons, leaning on the sharpest."""
    total = expected = variance = 0.0
    for horizon in range(HORIZONS):
        error = relation.error[horizon]
        if relation.strained and not trusted:
            # A fault that crept in has already pulled the quicker baselines along.
            error += CREPT * (relation.predicted[horizon] - relation.predicted[SLOW]) ** 2
        weight = (relation.usual[SLOW] / error) ** 2
        total += weight
        expected += weight * relation.predicted[horizon]
        variance += weight * error
    said.expected, said.variance = expected / total, CAUTION * variance / total


@kernel
def _of_late(relation: Any) -> float:
    """The tag's middling baseline, or where that would be if it were still following."""
    if relation.aside == relation.aside:
        return float(relation.predicted[CREEP] + relation.aside)
    return float(relation.baseline[MIDDLE, 0])


@kernel
def _watch_aside(relation: Any, value: float) -> None:
    """Go on averaging a distrusted tag's error, without learning from it."""
    error, most = value - relation.predicted[SLOW], CLIP * math.sqrt(relation.spread[SLOW])
    before = _of_late(relation) - relation.predicted[CREEP]
    relation.aside = before + (min(max(error, -most), most) - before) / MEMORY[MIDDLE]


@kernel
def _test(relation: Any, reading: Any, said: Any) -> None:
    long_run = abs(reading.value - relation.predicted[SLOW])
    for test in range(TESTS):
        seen = _of_late(relation) if test == CREEP else reading.value
        residual = seen - relation.predicted[test]
        if test != SLOW and long_run < RETURNING * abs(residual):
            continue  # a return to the long-run relation is no fault
        z = residual / math.sqrt(relation.spread[test])
        moved = seen - relation.baseline[min(test, SLOW), 0]
        stayed = reading.trusted and abs(moved) < OWN_SHARE * abs(residual)
        if stayed:
            z *= BYSTANDER
        if abs(z) > max(abs(said.sudden), abs(said.lasting)):
            said.rival = abs(z) if stayed else 0.0
        if test == FAST:
            said.sudden = z
        elif abs(z) > abs(said.lasting):
            said.lasting = z


@kernel
def score(state: PeersState, row: Records, step: Step, testimony: Records) -> None:
    for tag in range(len(row)):
        relation, said = state.relations[tag], testimony[tag]
        abstain(testimony, tag)
        relation.current = False
        if relation.terms and _gather(state, row, tag):
            _predict(relation, state.scratch[VECTOR], relation.stale + max(step.periods - 1, 0.0))
            _expect(relation, row[tag].trusted, said)
            if row[tag].fresh:
                _test(relation, row[tag], said)


@kernel
def _follow(relation: Any, vector: Floats, reading: Any) -> None:
    """Move the baselines toward this row."""
    if reading.released:
        relation.baseline[MIDDLE, 0] = relation.predicted[CREEP]
    relation.shaken, relation.aside = relation.shaking, np.nan
    relation.strained = False
    relation.unsettled = max(
        relation.unsettled * (1 - 1 / MEMORY[SLOW]), ageing(relation, SLOW, relation.stale)
    )
    if reading.accepted:
        shift = relation.predicted[FAST] - relation.predicted[SLOW]
        relation.unsettled = max(
            relation.unsettled, min(shift**2, (reading.value - relation.predicted[SLOW]) ** 2) / 4
        )
    for test in range(TESTS - 1, -1, -1):
        seen = relation.baseline[MIDDLE, 0] if test == CREEP else reading.value
        residual, deviation = seen - relation.predicted[test], math.sqrt(relation.error[test])
        if test == MIDDLE or test == SLOW:
            relation.strained = relation.strained or abs(residual) > STRAIN * deviation
        if relation.stale < 1 and relation.lost[SLOW] == 0:
            surprise = min(residual**2, SURPRISE * relation.tail[test])
            relation.recent[test] += (surprise - relation.recent[test]) / RECENT_ROWS
        if test == CREEP:
            continue
        pull = min(max(residual, -CLIP * deviation), CLIP * deviation)
        freely = test == FAST or reading.accepted
        vector[0] = reading.value if freely else relation.predicted[test] + pull
        rate = min((1 + min(relation.stale, 4.0)) / MEMORY[test], 1.0)
        for k in range(relation.terms + 1):
            moved = vector[k] - relation.baseline[test, k]
            if moved == moved:
                relation.baseline[test, k] += rate * moved
    relation.stale = min(relation.stale / 4, 4.0) if relation.stale > 0.01 else 0.0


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
        if reading.trusted and reading.fresh and _gather(state, row, tag):
            if not relation.current:
                _predict(relation, state.scratch[VECTOR], relation.stale)
            _follow(relation, state.scratch[VECTOR], reading)
        elif reading.fresh or not reading.trusted:
            if reading.fresh and relation.current and not reading.trusted:
                _watch_aside(relation, reading.value)
            relation.stale += 1
            relation.shaken *= SETTLING
    for tag in range(len(row)):
        trail = state.trails[tag]
        trail.previous = trail.now
        if trail.smoothed != trail.smoothed:
            trail.smoothed = trail.now
        trail.smoothed += (trail.now - trail.smoothed) * min(step.periods / SMOOTHING, 1.0)
