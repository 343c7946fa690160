"""Weighted least squares on the balances as they are written: x̂ = x − V Aᵀ (A V Aᵀ)⁻¹ A x."""

import math
from typing import Any

from pipeline.jit import kernel
from pipeline.types import Floats, Records
from pipeline.witnesses.balances.algebra import solve
from pipeline.witnesses.balances.state import CLOSING, COVARIANCE, NOISE_CHANGED, BalanceState
from pipeline.witnesses.interface import Step

GUESSED_NOISE = 0.01  # share of the first reading that stands in for a sigma not yet learned
PINNED = 1e-4  # of its noise, for a meter that is held at its limit


@kernel
def close(state: BalanceState, row: Records, step: Step, reconciled: Floats) -> None:
    """Close the balances within each tag's limits: pin the worst offender, and solve again."""
    streams, solver = state.streams, state.solver[0]
    for stream in streams:
        reading = row[stream.tag]
        if math.isnan(stream.sigma) and not stream.out[0] and reading.value != 0:
            stream.sigma = PINNED * reading.accuracy or GUESSED_NOISE * abs(reading.value)
            solver.stale[CLOSING] = NOISE_CHANGED
        if (stream.inventory and step.seconds != solver.seconds) or (
            reading.accuracy != stream.accuracy
        ):
            stream.accuracy, solver.stale[CLOSING] = reading.accuracy, NOISE_CHANGED
    solver.seconds = step.seconds
    for node in state.nodes:
        node.residual[CLOSING] = node.sides[0] + node.sides[1] + node.sides[2] + node.constant
    _solve(state, row, step, reconciled)
    while _pin_worst(state, reconciled):
        _solve(state, row, step, reconciled)
    for stream in streams:
        limit, value = state.limits[stream.tag], reconciled[stream.tag]
        if value == value:
            reconciled[stream.tag] = min(max(value, limit.min), limit.max)
        if stream.pinned:
            stream.pinned, stream.out[CLOSING] = False, stream.out[0]
            solver.stale[CLOSING] = NOISE_CHANGED


@kernel
def _pin_worst(state: BalanceState, reconciled: Floats) -> bool:
    worst, furthest = -1, 0.0
    for s in range(len(state.streams)):
        stream = state.streams[s]
        limit, value = state.limits[stream.tag], reconciled[stream.tag]
        beyond = max(limit.min - value, value - limit.max)
        if beyond > furthest * _noise(stream, 1.0) and not (stream.pinned or stream.inventory):
            worst, furthest = s, beyond / _noise(stream, 1.0)
    if worst < 0:
        return False
    stream = state.streams[worst]
    bound = min(
        max(reconciled[stream.tag], state.limits[stream.tag].min), state.limits[stream.tag].max
    )
    for t in range(stream.first, stream.stop):
        term = state.terms[t]
        state.nodes[term.node].residual[CLOSING] += term.coefficient * (bound - stream.used)
    stream.pinned, stream.out[CLOSING], reconciled[stream.tag] = True, False, bound
    state.solver[0].stale[CLOSING] = NOISE_CHANGED
    return True


@kernel
def _solve(state: BalanceState, row: Records, step: Step, reconciled: Floats) -> None:
    streams, solver = state.streams, state.solver[0]
    if solver.stale[CLOSING] == NOISE_CHANGED:
        _assemble(state)
    solve(state, CLOSING)
    _adjust(state)
    for s in range(len(streams)):
        stream = streams[s]
        value = row[stream.tag].value
        if stream.pinned:
            continue
        if not stream.out[0]:
            # An inventory's adjustment is shared between this reading and the one before it.
            value -= stream.adjustment * (step.seconds / 2 if stream.inventory else 1.0)
        elif stream.variance[CLOSING] == math.inf:
            value = math.nan
        elif not (stream.inventory and row[stream.tag].trusted):
            value = stream.used - stream.size[CLOSING] - stream.adjustment
            if stream.inventory:
                value = stream.anchor + value * step.seconds
        if stream.inventory and math.isnan(value) and row[stream.tag].trusted:
            value = row[stream.tag].value
        reconciled[stream.tag] = value


@kernel
def _noise(stream: Any, seconds: float) -> float:
    sigma: float = stream.sigma if stream.sigma > 0 else 1e-6  # so far it has only read zero
    if stream.inventory:
        return sigma * math.sqrt(2.0) / seconds
    if stream.accuracy:
        sigma = math.hypot(sigma, stream.accuracy)
    return sigma * (PINNED if stream.pinned else 1.0)


@kernel
def _covariance(state: BalanceState, entry: int) -> tuple[int, int, float]:
    """The entries of V, one by one: the diagonal, then each correlated pair both ways round."""
    first = second = entry
    correlation = 1.0
    index = entry - len(state.streams)
    if index >= 0:
        pair = state.pairs[index // 2]
        first, second = (pair.first, pair.second) if index % 2 else (pair.second, pair.first)
        correlation = pair.correlation
    seconds = state.solver[0].seconds
    product = _noise(state.streams[first], seconds) * _noise(state.streams[second], seconds)
    return first, second, correlation * product


@kernel
def _assemble(state: BalanceState) -> None:
    """A V Aᵀ"""
    for i in range(len(state.nodes)):
        for j in range(len(state.nodes)):
            state.matrices[CLOSING, COVARIANCE, i, j] = 0.0
    for entry in range(len(state.streams) + 2 * len(state.pairs)):
        first, second, covariance = _covariance(state, entry)
        for t in range(state.streams[first].first, state.streams[first].stop):
            for u in range(state.streams[second].first, state.streams[second].stop):
                one, other = state.terms[t], state.terms[u]
                shared = one.coefficient * covariance * other.coefficient
                state.matrices[CLOSING, COVARIANCE, one.node, other.node] += shared


@kernel
def _adjust(state: BalanceState) -> None:
    """V Aᵀ W r"""
    for s in range(len(state.streams)):
        state.streams[s].adjustment = 0.0
    for entry in range(len(state.streams) + 2 * len(state.pairs)):
        first, second, covariance = _covariance(state, entry)
        other = state.streams[second]
        if not other.out[CLOSING]:
            pull = other.size[CLOSING] / other.variance[CLOSING]
            state.streams[first].adjustment += covariance * pull
