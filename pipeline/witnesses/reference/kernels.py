"""Test each tag's mean error against its reference, and keep the means."""

import math
from typing import Any

from pipeline.jit import kernel
from pipeline.statistics import ewma, parabola, regress
from pipeline.types import Records
from pipeline.witnesses.interface import Step, abstain
from pipeline.witnesses.reference.relation import (
    ERROR,
    LEVEL,
    MEMORY,
    RIDGE,
    SECONDS,
    TREND_MEMORY,
    ReferenceState,
)

EXTRAPOLATION = 0.5  # relative error of a term, outside the range that it was learned in
MOST_LOST = 0.5  # of the tag's variance: without more of its peers, nothing is said
LONGEST_SPAN = 16  # rows
SPIKE_ROWS = 2
RECENT_ROWS, NOISE_ROWS = 8.0, 256.0


@kernel
def _term(relation: Any, k: int, value: float) -> float:
    form = parabola(value, relation.low[k], relation.high[k]) if relation.squared[k] else value
    return float(form - relation.centre[k + 1])


@kernel
def _excess(relation: Any, k: int, value: float) -> float:
    return float(max(value - relation.high[k], relation.low[k] - value, 0.0))


@kernel
def solve(state: ReferenceState, tag: int, in_use: int) -> None:
    relation = state.relations[tag]
    left = regress(
        relation.covariance, relation.terms, in_use, RIDGE, state.scratch, relation.weight
    )
    if in_use == (1 << relation.terms) - 1:
        relation.fitted = left
    relation.in_use, relation.lost = in_use, max(left - relation.fitted, 0.0)
    _take_offset(relation)


@kernel
def _take_offset(relation: Any) -> None:
    offset, outside = relation.mean[0], 0.0
    for k in range(relation.terms):
        offset -= relation.weight[k] * relation.mean[k + 1]
        outside += abs(relation.weight[k]) * relation.excess[k]
    relation.offset = offset
    # What the lost terms explained is as slow as what is left, and as much worse when held out.
    inflation = min(relation.wander / relation.fitted, 2.0) if relation.fitted > 0 else 1.0
    relation.doubt = relation.wander + inflation * relation.lost + (EXTRAPOLATION * outside) ** 2


@kernel
def _use_trusted(state: ReferenceState, row: Records, tag: int) -> None:
    relation, in_use = state.relations[tag], 0
    for k in range(relation.terms):
        source = relation.source[k]
        if row[source].trusted:
            in_use |= 1 << k
    if in_use & ~relation.barred != relation.in_use:
        solve(state, tag, in_use & ~relation.barred)


@kernel
def score(state: ReferenceState, row: Records, step: Step, testimony: Records) -> None:
    for tag in range(len(row)):
        relation, said = state.relations[tag], testimony[tag]
        abstain(testimony, tag)
        if relation.terms == 0:
            continue
        _use_trusted(state, row, tag)
        if relation.in_use == 0 or relation.lost > MOST_LOST * relation.covariance[0, 0]:
            continue
        expected, outside, vague = relation.centre[0], 0.0, row[tag].accuracy ** 2
        for k in range(relation.terms):
            if (relation.in_use >> k) & 1:
                peer, weight = row[relation.source[k]], relation.weight[k]
                expected += weight * _term(relation, k, peer.value)
                outside += abs(weight) * _excess(relation, k, peer.value)
                vague += (weight * peer.accuracy) ** 2
        said.expected = expected
        said.variance = relation.noise + relation.wander + relation.lost
        said.variance += (EXTRAPOLATION * outside) ** 2
        said.offset, said.span = relation.offset, min(state.clock[0].block, LONGEST_SPAN)
        said.lasting = relation.offset / math.sqrt(relation.doubt + vague)


@kernel
def learn(state: ReferenceState, row: Records, step: Step, testimony: Records) -> None:
    clock = state.clock[0]
    if clock.block == 0:
        return
    for tag in range(len(row)):
        tally, reading = state.tallies[tag], row[tag]
        _follow_error(state.relations[tag], reading, testimony[tag])
        if reading.released and (tally.away > SPIKE_ROWS or reading.accepted):
            _start_afresh(state, row, tag)
        tally.away = 0 if reading.trusted else tally.away + 1
        # A distrusted tag's readings count too: only so can its error be followed.
        if reading.value == reading.value and not 0 < tally.away <= SPIKE_ROWS:
            tally.sum, tally.count = tally.sum + reading.value, tally.count + 1
        tally.accepted |= reading.accepted
    clock.rows, clock.seconds = clock.rows + 1, clock.seconds + step.seconds
    if clock.rows >= clock.block:
        _end_block(state)


@kernel
def _follow_error(relation: Any, reading: Any, said: Any) -> None:
    error = reading.value - said.expected
    if not (reading.fresh and math.isfinite(error)):
        return
    relation.recent = ewma(relation.recent, error, 1.0 if reading.released else RECENT_ROWS)
    if reading.trusted and not reading.released:
        square = min((error - said.offset) ** 2, 16 * said.variance)
        relation.noise, relation.before = ewma(relation.noise, square, NOISE_ROWS), said.offset


@kernel
def _start_afresh(state: ReferenceState, row: Records, tag: int) -> None:
    """Take a repaired tag's fault out of the means, and keep what was known before it."""
    tally, own = state.tallies[tag], state.relations[tag]
    tally.sum, tally.count = 0.0, 0
    for other in range(len(row)):
        relation = state.relations[other]
        for k in range(relation.terms):
            if relation.source[k] == tag and not relation.barred >> k & 1:
                _use_trusted(state, row, other)
                solve(state, other, relation.in_use & ~(1 << k))
                _reset(relation, relation.offset)
                relation.in_use = -1
    kept = min(max(own.before, min(own.recent, 0.0)), max(own.recent, 0.0))
    _reset(own, kept)
    own.blocks *= kept == own.before


@kernel
def _reset(relation: Any, offset: float) -> None:
    for k in range(relation.terms):
        relation.mean[k + 1] = 0.0
    relation.mean[0] = relation.offset = offset


@kernel
def _end_block(state: ReferenceState) -> None:
    clock = state.clock[0]
    for tally in state.tallies:
        if tally.count:
            tally.last = tally.sum / tally.count
    for tag in range(len(state.relations)):
        relation, tally = state.relations[tag], state.tallies[tag]
        if relation.terms and 2 * tally.count >= clock.rows:
            _take_block(state, relation, tally)
    for tally in state.tallies:
        tally.sum, tally.count, tally.accepted = 0.0, 0, False
    clock.rows = 0


@kernel
def _take_block(state: ReferenceState, relation: Any, tally: Any) -> None:
    error = tally.last - relation.centre[0]
    relation.mean[0] = ewma(relation.mean[0], error, MEMORY)
    for k in range(relation.terms):
        value = state.tallies[relation.source[k]].last
        if value == value:
            term = _term(relation, k, value)
            error -= relation.weight[k] * term
            relation.mean[k + 1] = ewma(relation.mean[k + 1], term, MEMORY)
            relation.excess[k] = ewma(relation.excess[k], _excess(relation, k, value), MEMORY)
    _take_offset(relation)
    lost = tally.accepted or relation.doubt > 4 * (relation.wander + 2 * relation.lost)
    relation.lost_for = ewma(relation.lost_for, 1.0 * lost, TREND_MEMORY)

    relation.blocks = min(relation.blocks + 1, TREND_MEMORY)
    moved = state.scratch[0]
    moved[SECONDS] = state.clock[0].seconds - relation.trend[SECONDS]
    moved[LEVEL] = tally.last - error - relation.trend[LEVEL]
    moved[ERROR] = error - relation.trend[ERROR]
    for i in range(3):
        relation.trend[i] += moved[i] / relation.blocks
        for j in range(3):
            widened = relation.moments[i, j] + moved[i] * moved[j] / relation.blocks
            relation.moments[i, j] = (1 - 1 / relation.blocks) * widened
