"""Score and track the relations, row by row."""

import math
from typing import Any

import numpy as np

from pipeline.jit import kernel
from pipeline.types import Floats, Records
from pipeline.witnesses.interface import Step, called
from pipeline.witnesses.peers.prediction import SETTLING, VECTOR, ageing, expect, gather, predict
from pipeline.witnesses.peers.relation import (
    CREEP,
    FAST,
    LONGEST_DELAY,
    MEMORY,
    MIDDLE,
    SLOW,
    SMOOTHING,
    STIR,
    TESTS,
    PeersState,
)

RETURNING = 0.5  # of a jump: what may be left against the slow baseline, for it to be a return
OWN_SHARE = 0.3  # of its residual: a tag that moved by less stayed put while its peers moved
BYSTANDER = 0.6  # of the score, for such a tag

CLIP = 3.0  # deviations: no reading pulls a baseline harder than this
CATCHING_UP = 4.0  # rows, once the plant is known to have changed
THROWN = 12.0  # spreads: a trusted move so far leaves the baselines meaningless
LANDING = 24  # rows for which they then catch up, and say nothing
STRAIN = 2.5  # deviations
SURPRISE = 4.0  # variances: the most that one reading adds to the recent error
RECENT_ROWS = 128.0
WORST_GUST = 9.0  # variances, likewise
STORM_ROWS = 24.0


@kernel
def score(state: PeersState, row: Records, step: Step, testimony: Records) -> None:
    for tag in range(len(row)):
        relation, said = state.relations[tag], testimony[tag]
        if called(row, testimony, tag) and relation.terms and gather(state, row, tag):
            if not relation.current:
                stale = relation.stale + max(step.periods - 1, 0.0)
                predict(relation, state.scratch[VECTOR], stale)
            expect(relation, row[tag].trusted, said)
            if row[tag].fresh and not relation.landing:
                _test(relation, row[tag], said)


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
def _of_late(relation: Any) -> float:
    """The tag's middling baseline, or where that would be if it were still following."""
    if relation.aside == relation.aside:
        return float(relation.predicted[CREEP] + relation.aside)
    return float(relation.baseline[MIDDLE, 0])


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
        if reading.trusted and reading.fresh and gather(state, row, tag):
            if not relation.current:
                predict(relation, state.scratch[VECTOR], relation.stale)
            _follow(relation, state.scratch[VECTOR], reading)
        elif reading.fresh or not reading.trusted:
            if reading.fresh and relation.current and not reading.trusted:
                _watch_aside(relation, reading.value)
            relation.stale += 1
            relation.shaken *= SETTLING
    for relation in state.relations:
        for k in range(relation.terms * (relation.landing == LANDING and relation.stale < 1)):
            trail = state.trails[relation.source[k]]
            trail.smoothed = trail.now  # a thrown relation's terms start afresh too
    for _ in range(min(int(step.periods + 0.5) - 1, LONGEST_DELAY)):  # the rows of a gap
        for tag in range(len(row)):
            state.memory[state.clock[0] % LONGEST_DELAY, tag] = np.nan
        state.clock[0] += 1
    for tag in range(len(row)):
        trail, state.relations[tag].current = state.trails[tag], False
        trail.previous = state.memory[state.clock[0] % LONGEST_DELAY, tag] = trail.now
        if trail.smoothed != trail.smoothed:
            trail.smoothed = trail.now
        trail.smoothed += (trail.now - trail.smoothed) * min(step.periods / SMOOTHING, 1.0)
    state.clock[0] += 1


@kernel
def _follow(relation: Any, vector: Floats, reading: Any) -> None:
    """Move the baselines toward this row."""
    if reading.released:
        relation.baseline[MIDDLE, 0] = relation.predicted[CREEP]
    relation.shaken, relation.aside = relation.shaking, np.nan
    vector[0] = reading.value
    relation.landing = LANDING if _is_thrown(relation, vector) else max(relation.landing - 1, 0)
    relation.strained = False
    relation.unsettled = max(
        relation.unsettled * (1 - 1 / MEMORY[SLOW]), ageing(relation, SLOW, relation.stale)
    )
    if relation.landing:
        spread = relation.covariance[SLOW, 0, 0]
        relation.unsettled = min(max(relation.unsettled, 4 * relation.usual[SLOW]), spread)
    elif reading.accepted:
        shift = relation.predicted[FAST] - relation.predicted[SLOW]
        relation.unsettled = max(
            relation.unsettled, min(shift**2, (reading.value - relation.predicted[SLOW]) ** 2) / 4
        )
    # A new level is caught up with once the readings keep to it. Noise would leave a false one.
    steady = (reading.value - relation.predicted[FAST]) ** 2 < CLIP**2 * relation.spread[FAST]
    catching_up = reading.accepted and steady
    for test in range(TESTS - 1, -1, -1):
        seen = relation.baseline[MIDDLE, 0] if test == CREEP else reading.value
        residual, deviation = seen - relation.predicted[test], math.sqrt(relation.error[test])
        if MIDDLE <= test <= SLOW:
            relation.strained = relation.strained or abs(residual) > STRAIN * deviation
        if relation.stale < 1 and relation.lost[SLOW] == 0 and not relation.landing:
            surprise = min(residual**2, SURPRISE * relation.tail[test])
            relation.recent[test] += (surprise - relation.recent[test]) / RECENT_ROWS
            if test == FAST:
                gust = residual**2 / (relation.usual[FAST] * (1 - STIR + relation.stir[FAST]))
                relation.storm += (min(gust, WORST_GUST) - 1 - relation.storm) / STORM_ROWS
        if test == CREEP:
            continue
        pull = min(max(residual, -CLIP * deviation), CLIP * deviation)
        freely = test == FAST or catching_up or relation.landing > 0
        vector[0] = reading.value if freely else relation.predicted[test] + pull
        if catching_up and test != FAST and not relation.landing:
            relation.baseline[test, 0] += residual / CATCHING_UP
        landed = min(LANDING - relation.landing + 1.0, CATCHING_UP, MEMORY[test])
        memory = landed if relation.landing else MEMORY[test]
        rate = min((1 + min(relation.stale, 4.0)) / memory, 1.0)
        for k in range(relation.terms + 1):
            moved = vector[k] - relation.baseline[test, k]
            if moved == moved:
                relation.baseline[test, k] += rate * moved
    relation.stale = min(relation.stale / 4, 4.0) if relation.stale > 0.01 else 0.0


@kernel
def _is_thrown(relation: Any, vector: Floats) -> bool:
    for k in range(relation.terms + 1):
        moved = vector[k] - relation.baseline[MIDDLE, k]
        if moved**2 > THROWN**2 * relation.covariance[SLOW, k, k]:
            return True
    return False


@kernel
def _watch_aside(relation: Any, value: float) -> None:
    """Go on averaging a distrusted tag's error, without learning from it."""
    error, most = value - relation.predicted[SLOW], CLIP * math.sqrt(relation.spread[SLOW])
    before = _of_late(relation) - relation.predicted[CREEP]
    relation.aside = before + (min(max(error, -most), most) - before) / MEMORY[MIDDLE]
