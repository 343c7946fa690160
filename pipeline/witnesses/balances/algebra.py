"""Least squares with some streams left out.

The nodes' residual r has covariance S, and an error on stream j moves it along a column a. With the
weight W = S⁻¹, that error's estimate is aᵀWr / aᵀWa, with variance 1 / aᵀWa. Leaving a stream out
removes its column from W by a rank-one update, and leaves a probe that estimates its error.
"""

import math

from pipeline.jit import kernel
from pipeline.witnesses.balances.state import (
    CLOSING,
    COVARIANCE,
    CURRENT,
    INVERSE,
    NOISE_CHANGED,
    PROBES,
    WEIGHT,
    BalanceState,
)

ROUNDING = 1e-9
NO_PROBE, WAITING = -1, -2


@kernel
def solve(state: BalanceState, k: int) -> None:
    """Estimate every stream's error from the residual of problem k."""
    if state.solver[0].stale[k] != CURRENT:
        _factorise(state, k)
    nodes, matrices = state.nodes, state.matrices
    for i in range(len(nodes)):
        pull = 0.0
        for j in range(len(nodes)):
            pull += matrices[k, WEIGHT, i, j] * nodes[j].residual[k]
        nodes[i].pull[k] = pull
    for s in range(len(state.streams)):
        stream = state.streams[s]
        size = 0.0
        if stream.probe[k] >= 0:
            for j in range(len(nodes)):
                size += matrices[k, PROBES, stream.probe[k], j] * nodes[j].residual[k]
        elif stream.variance[k] < math.inf:
            for t in range(stream.first, stream.stop):
                size += state.terms[t].weight[k] * nodes[state.terms[t].node].pull[k]
            size *= stream.variance[k]
        stream.size[k] = size


@kernel
def _factorise(state: BalanceState, k: int) -> None:
    solver, nodes, matrices = state.solver[0], state.nodes, state.matrices
    if solver.stale[k] == NOISE_CHANGED:
        _invert(state, k)
    solver.stale[k] = CURRENT
    solver.rank[k] = 0
    for i in range(len(nodes)):
        solver.rank[k] += matrices[k, INVERSE, i, i] > 0
        for j in range(len(nodes)):
            matrices[k, WEIGHT, i, j] = matrices[k, INVERSE, i, j]
    for t in range(len(state.terms)):
        term = state.terms[t]
        node = nodes[term.node]
        term.weight[k] = term.coefficient
        if k != CLOSING and term.side < 2:
            term.weight[k] *= node.model.signature[node.in_use, k, term.side]
    for s in range(len(state.streams)):
        state.streams[s].probe[k] = WAITING if state.streams[s].out[k] else NO_PROBE
    for s in range(len(state.streams)):
        if state.streams[s].out[k]:  # once for each, but in the order of their sizes
            _leave_out(state, k, _largest_waiting(state, k))
    for s in range(len(state.streams)):
        if not state.streams[s].out[k]:
            state.streams[s].variance[k] = _variance(state, k, s)


@kernel
def _largest_waiting(state: BalanceState, k: int) -> int:
    """Of streams that no balance tells apart, the first to be left out takes the whole gap."""
    largest, most = -1, -1.0
    for s in range(len(state.streams)):
        if state.streams[s].probe[k] == WAITING and not abs(state.streams[s].used) <= most:
            largest, most = s, abs(state.streams[s].used)
    return largest


@kernel
def _invert(state: BalanceState, k: int) -> None:
    """Gauss-Jordan. A node with infinite slack, or no variance at all, drops out as zeros."""
    count, m = len(state.nodes), state.matrices
    for i in range(count):
        for j in range(count):
            m[k, INVERSE, i, j] = m[k, COVARIANCE, i, j]
        m[k, INVERSE, i, i] += state.nodes[i].slack[k]
    for p in range(count):
        pivot = m[k, INVERSE, p, p]
        scale = 1 / pivot if pivot > 1e-13 * m[k, COVARIANCE, p, p] else 0.0
        m[k, INVERSE, p, p] = 1.0
        for j in range(count):
            m[k, INVERSE, p, j] *= scale
        for i in range(count):
            factor = m[k, INVERSE, i, p]
            if i != p and factor != 0:
                m[k, INVERSE, i, p] = 0.0
                for j in range(count):
                    m[k, INVERSE, i, j] -= factor * m[k, INVERSE, p, j]


@kernel
def _variance(state: BalanceState, k: int, s: int) -> float:
    """1 / aᵀWa, or infinity if the streams left out have taken all of the information."""
    stream, terms = state.streams[s], state.terms
    left = whole = 0.0
    for t in range(stream.first, stream.stop):
        for u in range(stream.first, stream.stop):
            product = terms[t].weight[k] * terms[u].weight[k]
            left += product * state.matrices[k, WEIGHT, terms[t].node, terms[u].node]
            whole += product * state.matrices[k, INVERSE, terms[t].node, terms[u].node]
    return 1 / left if left > ROUNDING * whole else math.inf


@kernel
def _leave_out(state: BalanceState, k: int, s: int) -> None:
    stream, terms, m = state.streams[s], state.terms, state.matrices
    count, stream.probe[k] = len(state.nodes), NO_PROBE
    variance = stream.variance[k] = _variance(state, k, s)
    if variance < math.inf:
        # probe = Wa / aᵀWa;  W ← W − Wa aᵀW / aᵀWa
        state.solver[0].rank[k] -= 1
        new = stream.probe[k] = state.solver[0].rank[k]
        for j in range(count):
            total = 0.0
            for t in range(stream.first, stream.stop):
                total += terms[t].weight[k] * m[k, WEIGHT, terms[t].node, j]
            m[k, PROBES, new, j] = total * variance
        for i in range(count):
            factor = m[k, PROBES, new, i] / variance
            for j in range(count):
                m[k, WEIGHT, i, j] -= factor * m[k, PROBES, new, j]
    for e in range(len(state.streams)):
        earlier = state.streams[e]
        if earlier.probe[k] < 0 or e == s:
            continue
        overlap = 0.0
        for t in range(stream.first, stream.stop):
            overlap += terms[t].weight[k] * m[k, PROBES, earlier.probe[k], terms[t].node]
        # Compare in the nodes' unit, since the two streams may have different ones.
        if abs(overlap * terms[earlier.first].weight[k]) > 1e-6 * abs(
            terms[stream.first].weight[k]
        ):
            earlier.variance[k] += overlap**2 * variance
            if stream.probe[k] >= 0:
                for j in range(count):
                    m[k, PROBES, earlier.probe[k], j] -= overlap * m[k, PROBES, stream.probe[k], j]
