"""Turn a row and its trust mask into residuals, their variances and the streams to leave out."""

import math
from typing import Any

from pipeline.jit import kernel
from pipeline.types import Records
from pipeline.witnesses.balances.holdup import (
    SETTLING,
    feel_movement,
    movement,
    residual,
    storage_doubt,
)
from pipeline.witnesses.balances.state import (
    BANDS,
    CLOSING,
    COVARIANCE,
    MASK_CHANGED,
    NOISE_CHANGED,
    PROBLEMS,
    RATES,
    SCALES,
    STATIC,
    BalanceState,
)
from pipeline.witnesses.interface import Step

LONGEST_GAP = 8.5  # periods; over a longer one, flows don't tell how an inventory changed
BRIEF = 2  # rows: so short a distrust was a spike, which says nothing of a lasting error
YOUNG = 3 * SETTLING
LARGEST = 1e100  # its square must stay finite


@kernel
def gather(state: BalanceState, row: Records, step: Step) -> None:
    """Sum each node's sides. A stream left out enters as its anchor, never as its reading."""
    solver = state.solver[0]
    for s in range(len(state.streams)):
        stream = state.streams[s]
        reading = row[stream.tag]
        out = not (reading.trusted and abs(reading.value) < LARGEST)
        if stream.inventory:
            unanchored = stream.adrift > 0 or math.isnan(stream.anchor)
            out = out or unanchored or not reading.fresh or step.periods > LONGEST_GAP
            used = 0.0 if out else (reading.value - stream.anchor) / step.seconds
        else:
            used = reading.value if not out else 0.0 if math.isnan(stream.anchor) else stream.anchor
        if used != stream.used:
            stream.used, solver.solved = used, False
        # Old evidence against a stream is dropped by leaving it out of the longer scales.
        # Not so for a level: the evidence in its direction is also that against its flows.
        forgiven = out or stream.ended or (reading.released and not stream.inventory)
        if out != stream.out[0] or forgiven != stream.out[1]:
            solver.solved = False
            for k in range(PROBLEMS):
                stream.out[k] = forgiven if 0 < k < CLOSING else out
                solver.stale[k] = max(solver.stale[k], MASK_CHANGED)
    if not solver.solved:
        _sum_sides(state, row)


@kernel
def _sum_sides(state: BalanceState, row: Records) -> None:
    solver, nodes = state.solver[0], state.nodes
    for i in range(len(nodes)):
        node = nodes[i]
        node.sides[0] = node.sides[1] = node.sides[2] = node.repeats = node.vague = 0.0
        node.withheld[0] = node.withheld[1] = 0.0
        node.doubted = 0
        for k in range(SCALES):
            node.restored[0, k] = node.restored[1, k] = 0.0
    for stream in state.streams:
        reading, used, out = row[stream.tag], stream.used, stream.out[0]
        accuracy = 0.0 if stream.inventory else reading.accuracy or solver.accuracy * abs(used)
        for t in range(stream.first, stream.stop):
            term = state.terms[t]
            node = nodes[term.node]
            node.vague += (term.coefficient * accuracy) ** 2
            node.sides[term.side] += term.coefficient * used
            if out and term.side < 2:
                node.doubted |= 1 << term.side
            elif not out and stream.distrusted > BRIEF and term.side < 2:
                for k in range(1, SCALES):
                    node.restored[term.side, k] += term.coefficient * stream.own[k]
            if not out and not reading.fresh and stream.sigma > 0:
                node.repeats += (term.coefficient * stream.sigma) ** 2


@kernel
def weigh(state: BalanceState, step: Step) -> None:
    """Set each node's residual at every scale, and its slack: the variance that comes and goes."""
    solver = state.solver[0]
    _share_movement(state)
    for i in range(len(state.nodes)):
        node = state.nodes[i]
        model = node.model
        age = node.age if step.periods <= LONGEST_GAP else 0
        view = node.doubted if age else STATIC
        if view != node.in_use:
            node.in_use = view
            for k in range(SCALES):
                solver.stale[k] = max(solver.stale[k], MASK_CHANGED)
        now, move = residual(node, view), movement(node, view)
        joint_move, stored = movement(node, 0), storage_doubt(node, view, now)
        standing, guessed = _standing_slack(node), 0.0
        if model.dynamic and age < YOUNG:
            # A young memory has had to guess what is in storage, and how the load got there.
            standing += state.matrices[0, COVARIANCE, i, i] / max(age, 0.01)
            guessed = 0.5 * (1 - age / YOUNG) * abs(residual(node, view | STATIC))
        jitter = node.level_noise * max(0.0, step.seconds**-2 - model.period**-2)
        jitter += max(0.0, node.slosh - state.matrices[0, COVARIANCE, i, i] - jitter)
        for k in range(SCALES):
            rate = RATES[k]
            past = node.evidence[view, k]
            for side in range(2):
                past += model.signature[view, k, side] * node.restored[side, k]
            node.residual[k] = (1 - rate) * past + rate * now
            stir = guessed + (model.looseness[view, k] * move + stored if age else 0.0)
            node.stirred[k] = (1 - rate) * node.stir[k] + rate * stir
            joint = guessed + (model.looseness[0, k] * joint_move + stored if age else 0.0)
            node.jointly_stirred[k] = (1 - rate) * node.joint_stir[k] + rate * joint
            # What one side did while the other was doubted may have been the fault itself.
            stirred = node.stirred[k] if view else node.jointly_stirred[k]
            slack = model.extra[view, k] + node.allowance[k] + standing
            slack += max(stirred, min(1.0, 4 * rate) * stir) ** 2
            slack += jitter * rate**2 / (2 - rate)
            slack = _coarse(slack, state.matrices[k, COVARIANCE, i, i]) if model.known else math.inf
            if slack != node.slack[k]:
                node.slack[k] = slack
                solver.stale[k] = NOISE_CHANGED


@kernel
def _share_movement(state: BalanceState) -> None:
    """A node's outflow is slow to show a load change that a neighbour may already have seen."""
    nodes, terms = state.nodes, state.terms
    for i in range(len(nodes)):
        feel_movement(nodes[i])
    for s in range(len(state.streams)):
        stream = state.streams[s]
        for t in range(stream.first, stream.stop):
            for u in range(stream.first, stream.stop):
                one, other = nodes[terms[t].node], nodes[terms[u].node]
                for band in range(len(BANDS) * (t != u)):
                    other.both_nearby[band] = max(other.both_nearby[band], one.both[band])


@kernel
def _standing_slack(node: Any) -> float:
    """For what doesn't average out: accuracy, repeats, and a load that the model hasn't seen."""
    model = node.model
    inflow, outflow = node.sides[0], -node.sides[1]
    low = outflow if node.doubted == 1 else inflow if node.doubted == 2 else min(inflow, outflow)
    high = low if node.doubted in (1, 2) else max(inflow, outflow)
    outside = max(0.0, low - model.loads[1], model.loads[0] - high)
    slack: float = node.vague + max(node.held, node.repeats) + (model.reach * outside) ** 2
    return slack


@kernel
def _coarse(slack: float, variance: float) -> float:
    """Round the total variance to steps of a factor of 1.41, so that factorisations last."""
    if slack < 0.19 * variance:
        return 0.0
    if variance <= 0 or slack == math.inf:
        return slack
    return variance * (math.exp2(math.floor(2 * math.log2(1 + slack / variance) + 0.5) / 2) - 1)
