"""Test each tag's mean error against its reference, and keep the means."""

import math
from typing import Any

from pipeline.jit import kernel
from pipeline.statistics import ewma, parabola, regress
from pipeline.types import Records
from pipeline.witnesses.interface import Step, called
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
BRIEF = 2048  # rows: a history so short has seen little of how a relation wanders
LONGEST_SPAN = 16  # rows
SPIKE_ROWS = 2
NOISE_ROWS = 256.0
NOISE_SHARE = 0.08  # of one reading's variance: an offset lost in the noise is not worth an alarm
DRIFTING = 2.5  # a score
CLIP, ABRUPT = 3.0, 4.0  # deviations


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
    relation.doubt = _usual_doubt(relation)
    relation.doubt += inflation * relation.lost + (EXTRAPOLATION * outside) ** 2


@kernel
def _usual_doubt(relation: Any) -> float:
    """With every term there, and inside the range that was learned."""
    brevity = 0.0 if relation.settled else (BRIEF / max(relation.rows, 1)) ** 2
    wander = max(relation.wander * (1 + brevity), relation.shown)
    return float(wander + NOISE_SHARE * relation.noise)


@kernel
def _use_trusted(state: ReferenceState, row: Records, tag: int) -> None:
    relation, in_use = state.relations[tag], 0
    for k in range(relation.terms):
        source = relation.source[k]
        if row[source].trusted and not state.tallies[source].unheard:
            in_use |= 1 << k
    if in_use & ~relation.barred != relation.in_use:
        solve(state, tag, in_use & ~relation.barred)


@kernel
def _predict(relation: Any, row: Records) -> tuple[float, float, float]:
    """The expected reading, and the variances that extrapolation and accuracy add."""
    expected, outside, vague = relation.centre[0], 0.0, 0.0
    for k in range(relation.terms):
        if (relation.in_use >> k) & 1:
            peer, weight = row[relation.source[k]], relation.weight[k]
            expected += weight * _term(relation, k, peer.value)
            outside += abs(weight) * _excess(relation, k, peer.value)
            vague += (weight * peer.accuracy) ** 2
    return expected, (EXTRAPOLATION * outside) ** 2, vague


@kernel
def score(state: ReferenceState, row: Records, step: Step, testimony: Records) -> None:
    for tag in range(len(row)):
        relation, said = state.relations[tag], testimony[tag]
        if not called(row, testimony, tag) or relation.terms == 0 or relation.learning:
            continue
        _use_trusted(state, row, tag)
        if relation.in_use == 0 or relation.lost > MOST_LOST * relation.covariance[0, 0]:
            continue
        said.expected, outside, vague = _predict(relation, row)
        said.variance = relation.noise + relation.wander + relation.lost + outside
        said.span = min(state.clock[0].block, LONGEST_SPAN)
        if not state.tallies[tag].unheard:
            said.offset = relation.offset
            said.lasting = said.offset / math.sqrt(relation.doubt + vague + row[tag].accuracy ** 2)


@kernel
def learn(state: ReferenceState, row: Records, step: Step, testimony: Records) -> None:
    """A tag that was drifting goes on counting while distrusted, so that its error is followed.

    Any other is left unheard: a quick fault must leave no trace in the means.
    """
    clock = state.clock[0]
    if clock.block == 0:
        return
    anyone_back = False
    for tag in range(len(row)):
        tally, reading = state.tallies[tag], row[tag]
        released = reading.released and (tally.away > SPIKE_ROWS or reading.accepted)
        tally.back = reading.trusted and (tally.unheard or released)
        if tally.back:
            tally.sum, tally.count, tally.unheard, tally.last = 0.0, 0, False, reading.value
            anyone_back = True
        elif reading.trusted and reading.fresh:
            _follow_noise(state.relations[tag], reading.value, testimony[tag])
    for tag in range(len(row) * anyone_back):
        _start_afresh(state, row, tag)
    for tag in range(len(row)):
        tally, reading, said = state.tallies[tag], row[tag], testimony[tag]
        tally.away = 0 if reading.trusted else tally.away + 1
        if tally.away > SPIKE_ROWS:
            near = (reading.value - said.expected - said.offset) ** 2 < ABRUPT**2 * said.variance
            tally.unheard |= not (near or abs(said.lasting) > DRIFTING)
        followed = tally.away > SPIKE_ROWS and not tally.unheard and reading.value == reading.value
        if reading.trusted or followed:
            tally.sum, tally.count = tally.sum + reading.value, tally.count + 1
        tally.accepted |= reading.accepted
        if reading.steered:
            state.relations[tag].learning = TREND_MEMORY
    clock.rows, clock.seconds = clock.rows + 1, clock.seconds + step.seconds
    if clock.rows >= clock.block:
        _end_block(state)


@kernel
def _follow_noise(relation: Any, value: float, said: Any) -> None:
    if said.expected == said.expected and relation.lost < relation.wander:
        square = min((value - said.expected - said.offset) ** 2, 16 * said.variance)
        relation.noise, relation.before = ewma(relation.noise, square, NOISE_ROWS), said.offset


@kernel
def _start_afresh(state: ReferenceState, row: Records, tag: int) -> None:
    """Take the absence of tags that are back out of this one's means.

    An earlier offset stays as far as it still shows.
    """
    relation, own = state.relations[tag], state.tallies[tag].back
    touched = own
    for k in range(relation.terms):
        touched |= state.tallies[relation.source[k]].back
    if not (touched and relation.terms):
        return
    _use_trusted(state, row, tag)
    error, kept = row[tag].value - _predict(relation, row)[0], relation.before
    if error == error and abs(error - kept) > min(abs(error), 2 * math.sqrt(relation.noise)):
        kept = min(max(kept, min(error, 0.0)), max(error, 0.0))
        relation.blocks *= not own
    for k in range(relation.terms):
        relation.mean[k + 1] = 0.0
    relation.mean[0] = relation.offset = kept


@kernel
def _end_block(state: ReferenceState) -> None:
    clock = state.clock[0]
    for tally in state.tallies:
        if tally.count:
            tally.last = tally.sum / tally.count
    for tag in range(len(state.relations)):
        relation, tally = state.relations[tag], state.tallies[tag]
        if relation.learning:  # the last block lasts until the refit
            relation.learning = max(relation.learning - 1, 1)
            relation.lost_for = 1.0 * (relation.learning == 1)
        elif relation.terms and 2 * tally.count >= clock.rows:
            _take_block(state, relation, tally)
    for tally in state.tallies:
        tally.sum, tally.count, tally.accepted = 0.0, 0, False
    clock.rows = 0


@kernel
def _note_excursion(relation: Any) -> None:
    """Refits leave out a tag that is astray, so they never see how far a sound one goes."""
    relation.peak = max(relation.peak, abs(relation.offset))
    if relation.offset**2 < relation.doubt:
        relation.shown, relation.peak = max(relation.shown, (relation.peak / CLIP) ** 2), 0.0


@kernel
def _take_block(state: ReferenceState, relation: Any, tally: Any) -> None:
    error = tally.last - relation.centre[0]
    for k in range(relation.terms):
        if (relation.in_use >> k) & 1:
            error -= relation.weight[k] * _term(relation, k, state.tallies[relation.source[k]].last)
    if error != error:
        return
    # Huber's weight: a brief wild excursion counts for no more than a large ordinary error.
    usual = CLIP * math.sqrt(relation.noise + relation.doubt)
    memory = MEMORY * max(abs(error - relation.offset) / usual, 1.0)
    relation.mean[0] = ewma(relation.mean[0], tally.last - relation.centre[0], memory)
    for k in range(relation.terms):
        value = state.tallies[relation.source[k]].last
        if value == value:
            relation.mean[k + 1] = ewma(relation.mean[k + 1], _term(relation, k, value), memory)
            relation.excess[k] = ewma(relation.excess[k], _excess(relation, k, value), memory)
    _take_offset(relation)
    known = _usual_doubt(relation) + 2 * relation.lost
    lost = tally.accepted or relation.doubt > 4 * known
    if not (relation.settled or lost):
        _note_excursion(relation)
    relation.lost_for = ewma(relation.lost_for, 1.0 * lost, 1.0 * TREND_MEMORY)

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
