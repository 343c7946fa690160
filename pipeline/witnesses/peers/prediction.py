"""Predict a tag from its trusted peers, and say how far off that may be."""

from typing import Any

from pipeline.jit import kernel
from pipeline.statistics import parabola, regress
from pipeline.types import Floats, Records
from pipeline.witnesses.peers.relation import (
    CREEP,
    DELAYED,
    FAST,
    HORIZONS,
    LONGEST_DELAY,
    MEMORY,
    MIDDLE,
    NOW,
    PREVIOUS,
    SLOW,
    SQUARED,
    STIR,
    TERMS,
    TESTS,
    PeersState,
)

RIDGE = 1e-4
MOST_UNEXPLAINED = 0.5  # peers that leave more of a tag's variance than this can't vouch for it
EXTRAPOLATION = 0.4  # relative error of a term, outside the range that it was learned in
SETTLING = 0.7  # a row: a tag may answer late to its peers' moves
STORMY = 0.35  # of a limit's variance follows the recent errors: on real plants they come in spells
FADING_ROWS = 64.0  # in which a quick baseline's lead over the slow one stops meaning anything

# Allowances on variances that were measured on the past, or in sample.
RECENT = 1.2
CAUTION = 1.1
LOST_TAIL = 1.0  # as much again, for the heavy tails of what a distrusted peer explained

VECTOR = TERMS  # a row of the scratch space; those before it hold a Cholesky factor
SCRATCH_SHAPE = (TERMS + 1, TERMS + 1)


@kernel
def _solve(relation: Any, in_use: int, factor: Floats) -> None:
    for horizon in range(HORIZONS):
        covariance, weight = relation.covariance[horizon], relation.weight[horizon]
        for k in range(relation.terms):
            relation.precision[horizon, k] = 1 / covariance[k + 1, k + 1]
        left = regress(covariance, relation.terms, in_use, RIDGE, factor, weight)
        if in_use == (1 << relation.terms) - 1:
            relation.fitted[horizon] = left
        relation.lost[horizon] = max(left - relation.fitted[horizon], 0.0)
    relation.in_use, relation.current = in_use, False


@kernel
def solve_in_full(state: PeersState, tag: int) -> None:
    relation = state.relations[tag]
    _solve(relation, (1 << relation.terms) - 1, state.scratch)


@kernel
def gather(state: PeersState, row: Records, tag: int) -> bool:
    """Put the terms in the scratch space, and say if the trusted ones can vouch for the tag."""
    relation, scratch = state.relations[tag], state.scratch
    in_use = 0
    for k in range(relation.terms):
        source, form = relation.source[k], relation.form[k]
        trail = state.trails[source]
        value = row[source].value if row[source].trusted else trail.now
        if form == SQUARED:
            value = parabola(value, relation.low[k], relation.high[k])
        elif form == DELAYED:
            value = state.memory[(state.clock[0] - relation.delay[k]) % LONGEST_DELAY, source]
            if value != value:
                return False  # not until the delay has passed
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
def predict(relation: Any, terms: Floats, stale: float) -> None:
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
        added = relation.lost[horizon] + relation.outside
        added += ageing(relation, horizon, stale) + (relation.unsettled if test >= SLOW else 0.0)
        stirred = 1 - STIR + relation.stir[test]
        lagging = shaken / MEMORY[MIDDLE] if test == CREEP else shaken
        calm = max(relation.tail[test], RECENT * relation.recent[test])
        calm *= 1 + STORMY * relation.storm
        relation.spread[test] = max(calm * stirred, lagging * relation.tail[FAST]) + added
        relation.spread[test] += LOST_TAIL * relation.lost[horizon]
        usual = max(relation.usual[test], relation.recent[test])
        relation.error[test] = max(usual * stirred, lagging * relation.usual[FAST]) + added


@kernel
def ageing(relation: Any, horizon: int, stale: float) -> float:
    """The variance that a baseline gains while it can't follow the tag."""
    if stale < 0.01:
        return 0.0
    gained = 2 * (relation.usual[CREEP] + relation.wander) * stale / (stale + MEMORY[SLOW])
    gained += relation.usual[CREEP] * stale / relation.rows  # history can't vouch for longer
    if horizon != SLOW:
        # Whatever set this baseline apart from the slow one may be over by now.
        apart = relation.predicted[horizon] - relation.predicted[SLOW]
        gained = 2 * gained + (apart * stale / (stale + FADING_ROWS)) ** 2
    if horizon == FAST:
        gained += relation.usual[MIDDLE] * stale / (stale + MEMORY[MIDDLE])
    return float(gained)


@kernel
def expect(relation: Any, trusted: bool, said: Any) -> None:
    """Blend the horizons, leaning on the sharpest."""
    total = expected = variance = 0.0
    for horizon in range(HORIZONS):
        error = relation.error[horizon]
        if relation.strained and not trusted:
            # A fault that crept in has already pulled the quicker baselines along.
            error += 4 * (relation.predicted[horizon] - relation.predicted[SLOW]) ** 2
        weight = (relation.usual[SLOW] / error) ** 2
        total += weight
        expected += weight * relation.predicted[horizon]
        variance += weight * error
    said.expected, said.variance = expected / total, CAUTION * variance / total
