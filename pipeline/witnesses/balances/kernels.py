"""The balance witness, row by row."""

import math
from typing import Any

from pipeline.jit import kernel
from pipeline.statistics import cusum
from pipeline.types import Floats, Records
from pipeline.witnesses.balances.algebra import ROUNDING, solve
from pipeline.witnesses.balances.closing import close
from pipeline.witnesses.balances.detectors import MEASUREMENT, emphasis
from pipeline.witnesses.balances.experience import note_excursion
from pipeline.witnesses.balances.gather import BRIEF, LARGEST, LONGEST_GAP, gather, weigh
from pipeline.witnesses.balances.holdup import SETTLING, realign, remember, residual
from pipeline.witnesses.balances.state import (
    COVARIANCE,
    INVERSE,
    RATES,
    SCALES,
    TRUEST,
    VIEWS,
    WEIGHT,
    BalanceState,
    Leak,
)
from pipeline.witnesses.interface import Step, abstain

SEARCH = 2 * math.log(3.3)  # the best of the longer scales is as good as 3.3 independent looks
WILDEST = 30.0  # standard deviations: a wild reading adds no more than this to the evidence
REFUTED = 25.0  # twice the log odds of "gone" against "as it was"
ECHOED = 0.95  # of the highest squared score
ECHO = 16  # rows in which the taps that feel noise forget
FADING = 600  # rows in which the slowest tap forgets


@kernel
def score(state: BalanceState, row: Records, step: Step, testimony: Records) -> None:
    for tag in range(len(testimony)):
        abstain(testimony, tag)
    if len(state.nodes) == 0:
        return
    _analyse(state, row, step)
    for s in range(len(state.streams)):
        stream = state.streams[s]
        reading, said = row[stream.tag], testimony[stream.tag]
        if stream.stop == stream.first + 1 and not stream.inventory:  # at the network's edge
            term = state.terms[stream.first]
            leaks = state.nodes[term.node].leaks
            sign = term.coefficient if leaks == Leak.OUTWARD else stream.size[1]
            said.mimicked = 0 if leaks == Leak.NEVER else 1 if sign > 0 else -1
        if stream.variance[0] == math.inf:
            continue
        said.expected, said.variance = _expectation(stream, step)
        for t in range(stream.first, stream.stop):
            said.rival = max(said.rival, state.nodes[state.terms[t].node].leak)
        if reading.fresh and not math.isnan(reading.value - said.expected):
            error = min(max(reading.value - said.expected, -LARGEST), LARGEST)
            said.sudden = error / math.sqrt(said.variance)
            said.sudden *= 1.0 if stream.out[0] else state.solver[0].emphasis
            if state.solver[0].accumulate and not (reading.released or stream.ended):
                said.lasting = _lasting(stream, error, state.solver[0])
                said.offset = 0.0 if stream.inventory else _error(stream, SCALES - 2, error)


@kernel
def reconcile(
    state: BalanceState,
    row: Records,
    step: Step,
    reconciled: Floats,
    imbalance: Floats,
) -> None:
    """Write the values that close the balances, and each balance's left minus right as read."""
    for tag in range(len(reconciled)):
        reconciled[tag] = math.nan
    for balance in range(len(imbalance)):
        imbalance[balance] = 0.0
    for w in range(len(state.written)):
        term = state.written[w]
        value = 1.0
        if term.stream >= 0:
            stream = state.streams[term.stream]
            value = row[stream.tag].value
            if stream.inventory:
                value = (value - stream.anchor) / step.seconds if stream.adrift == 0 else math.nan
        imbalance[term.balance] += term.coefficient * value
    if len(state.streams):
        gather(state, row, step)
        close(state, row, step, reconciled)


@kernel
def learn(state: BalanceState, row: Records, step: Step, testimony: Records) -> None:
    if len(state.streams) == 0:
        return
    _analyse(state, row, step)
    surest = _surest(state)
    for s in range(len(state.streams)):
        stream = state.streams[s]
        if stream.out[1]:
            _withdraw(state, s, row[stream.tag].value)
        _follow(stream, row[stream.tag], step, surest)
    for i in range(len(state.nodes)):
        node = state.nodes[i]
        for k in range(1, SCALES if node.model.calm[0] > 0 else 1):  # the adaptive method alone
            note_excursion(node, k, state.matrices[k, COVARIANCE, i, i] + node.slack[k])
        _accumulate(node)
        _advance(node, step)
    for k in range(1, SCALES):
        unfilled = state.solver[0].unfilled[k] * (1 - RATES[k]) ** 2
        state.solver[0].unfilled[k] = unfilled if unfilled > ROUNDING else 0.0
    state.solver[0].solved = False


@kernel
def _analyse(state: BalanceState, row: Records, step: Step) -> None:
    """Solve every scale, unless that is already done for this row and mask."""
    gather(state, row, step)
    solver = state.solver[0]
    if solver.solved:
        return
    solver.solved = True
    weigh(state, step)
    for k in range(SCALES):
        solve(state, k)
    solver.emphasis = 1.0 if solver.test == MEASUREMENT else emphasis(state)
    for i in range(len(state.nodes)):
        node = state.nodes[i]
        best = 0.0
        for k in range(SCALES if solver.accumulate else 1):
            weight = state.matrices[k, WEIGHT, i, i]
            possible = node.leaks == Leak.EITHER or (
                node.leaks == Leak.OUTWARD and node.pull[k] > 0
            )
            if possible and weight > ROUNDING * state.matrices[k, INVERSE, i, i]:
                square = node.pull[k] ** 2 / (weight * _filled(solver, k))
                best = max(best, square - SEARCH if k else square * solver.emphasis**2)
        node.leak = math.sqrt(best)


@kernel
def _filled(solver: Any, k: int) -> float:
    """The share of its variance that a young average has: noise builds up sooner than an offset."""
    unfilled, noise = solver.unfilled[k], RATES[k] / (2 - RATES[k])
    offset = TRUEST**2 * (1 - math.sqrt(unfilled)) ** 2
    return float((noise * (1 - unfilled) + offset) / (noise + TRUEST**2)) if unfilled else 1.0


@kernel
def _expectation(stream: Any, step: Step) -> tuple[float, float]:
    value, variance = stream.used - stream.size[0], stream.variance[0]
    if stream.inventory:
        # An estimate that runs on integrates the flows' noise and whatever bias they have.
        rows = stream.adrift + step.periods - 1
        for k in range(1, SCALES if rows > 0 else 0):
            span = rows if k == SCALES - 1 else min(rows, 1 / RATES[k])
            variance += stream.variance[k] * span * (2 / RATES[k] + span)
        return stream.anchor + value * step.seconds, variance * step.seconds**2
    return value, variance


@kernel
def _error(stream: Any, k: int, error: float) -> float:
    """The stream's average error at scale k, given the error of its reading in this row."""
    size: float = stream.size[k]
    if stream.out[0]:
        limit = WILDEST * math.sqrt(stream.variance[0])
        # `size` holds this row's share of the anchor's error, which gives way to the reading's.
        size += RATES[k] * (min(max(error, -limit), limit) - stream.size[0])
        size += (1 - RATES[k]) * stream.own[k]
    return size


@kernel
def _lasting(stream: Any, error: float, solver: Any) -> float:
    if stream.inventory and stream.out[0]:
        return 0.0  # its error against the integrated flows is already a sum over time
    best = sign = 0.0
    for k in range(1, SCALES):
        size = _error(stream, k, error)
        square = size**2 / (stream.variance[k] * _filled(solver, k)) - SEARCH
        if square > best:
            best, sign = square, size
    return math.copysign(math.sqrt(best), sign)


@kernel
def _surest(state: BalanceState) -> float:
    """The highest squared score that the longer scales hold against a trusted stream."""
    surest = 0.0
    for stream in state.streams:
        for k in range(1, SCALES * (not stream.out[0])):
            square = stream.size[k] ** 2 / stream.variance[k]
            surest = square if square > surest else surest
    return surest


@kernel
def _refuted(stream: Any, error: float, surest: float) -> bool:
    """CUSUM of "gone" against the error that the longer scales remember most surely.

    A stream that only echoes a neighbour's error can't refute it.
    """
    remembered, least = 0.0, 9.0 if stream.out[0] else max(9.0, ECHOED * surest)
    for k in range(1, SCALES):
        size = _error(stream, k, error)
        if size**2 > least * stream.variance[k]:
            remembered, least = size, size**2 / stream.variance[k]
    odds = ((error - remembered) ** 2 - error**2) / stream.variance[0]
    plausible = remembered != 0 and error**2 < 9 * stream.variance[0]
    stream.gone = cusum(stream.gone, odds, 2 * REFUTED) if plausible else 0.0
    return bool(stream.gone > REFUTED)


@kernel
def _withdraw(state: BalanceState, s: int, value: float) -> None:
    """Put the estimate in place of a stream left out, and take a forgiven one off the record."""
    stream = state.streams[s]
    forgiven = stream.ended or not stream.out[0]
    for t in range(stream.first, stream.stop):
        term = state.terms[t]
        node = state.nodes[term.node]
        now = stream.size[0] if stream.out[0] else 0.0
        node.sides[term.side] -= term.coefficient * now
        if term.side < 2 and abs(value) < LARGEST:
            node.withheld[term.side] += term.coefficient * (value - stream.used + now)
        for k in range(1, SCALES if forgiven else 1):
            past = (stream.size[k] - RATES[k] * now) / (1 - RATES[k])
            if not stream.out[0] and stream.distrusted > BRIEF:
                past -= stream.own[k]
            cleared = node.evidence[node.in_use, k] - term.weight[k] * past
            for view in range(VIEWS):
                node.evidence[view, k] = cleared


@kernel
def _follow(stream: Any, reading: Any, step: Step, surest: float) -> None:
    """Move a stream's anchor and its own evidence on."""
    expected = _expectation(stream, step)[0] if stream.variance[0] < math.inf else math.nan
    error = reading.value - expected
    judged = reading.fresh and not math.isnan(error) and not (stream.inventory and stream.out[0])
    forgiven, stream.ended = stream.ended or reading.released, False
    if judged and not forgiven:
        stream.ended = _refuted(stream, stream.size[0] if stream.inventory else error, surest)
    for k in range(1, SCALES):
        if forgiven or reading.trusted:
            stream.own[k] = 0.0
        elif judged:
            stream.own[k] = _error(stream, k, error) - stream.size[k] + RATES[k] * stream.size[0]
    stream.distrusted = 0 if reading.trusted or forgiven else stream.distrusted + 1
    usable = reading.trusted and abs(reading.value) < LARGEST
    if usable and (reading.fresh or not stream.inventory):
        stream.anchor, stream.adrift = reading.value, 0.0
    elif stream.inventory or not math.isnan(expected):
        stream.anchor = expected
        stream.adrift += step.periods


@kernel
def _accumulate(node: Any) -> None:
    """Add the row to a node's evidence. A view that leans on a doubted side borrows the row."""
    used = node.in_use
    borrowed = residual(node, used) if node.slack[0] < math.inf else 0.0
    for view in range(VIEWS):
        own = view != used and view & used == used and node.model.dynamic
        now = residual(node, view) if own else borrowed
        for k in range(1, SCALES):
            node.evidence[view, k] += RATES[k] * (now - node.evidence[view, k])
    for k in range(1, SCALES):
        node.stir[k], node.joint_stir[k] = node.stirred[k], node.jointly_stirred[k]
    if node.level_noise > 0:
        # A level sloshes while its tank fills. Differences show that, and no flow's bias.
        jump = (borrowed - node.last) ** 2 / 3
        node.slosh += (jump - node.slosh) * (0.1 if jump > node.slosh else 0.05)
        node.last = borrowed
    node.held = max(node.repeats, 0.95 * node.held)


@kernel
def _advance(node: Any, step: Step) -> None:
    """Move a node's memory on."""
    afresh = node.age == 0 or step.periods > LONGEST_GAP
    if afresh:
        remember(node, afresh)
        # A side that nothing has yet measured or estimated would enter it as a false step.
        node.age = int(node.age > 0 or node.doubted == 0 or node.slack[0] < math.inf)
    else:
        node.age += 1
    node.echo = ECHO if node.doubted else max(node.echo - 1, 0)
    if node.model.dynamic and (node.doubted or node.age <= SETTLING):
        # This washes out what a fault put there before it was noticed.
        realign(node, 0.3 if node.doubted else 1 / node.age)
        node.split = FADING if node.doubted else 0
    for _ in range(0 if afresh else max(1, int(step.periods + 0.5))):
        remember(node, afresh)
