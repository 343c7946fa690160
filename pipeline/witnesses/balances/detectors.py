"""The five classical tests of one row, and Fisher's combination of them.

Each gives its surprise, −ln p. The tests that take a maximum have Šidák's correction.
"""

import math

from pipeline.jit import kernel
from pipeline.types import Floats
from pipeline.witnesses.balances.algebra import ROUNDING, solve
from pipeline.witnesses.balances.state import COVARIANCE, INVERSE, KNOTS, WEIGHT, BalanceState

MEASUREMENT, GLOBAL, CONSTRAINT, GLR, PCA, FISHER, EVOLVED = range(7)
DETECTORS = 5


@kernel
def emphasis(state: BalanceState) -> float:
    """The factor on the row's scores that makes the worst meter's what the chosen test says."""
    solver = state.solver[0]
    largest = _detect(state)
    surprise = _surprise(state)
    knot = 1
    while knot < KNOTS - 1 and solver.surprises[knot] < surprise:
        knot += 1
    low, high = solver.surprises[knot - 1], solver.surprises[knot]
    worth = solver.scores[knot - 1]
    worth += (solver.scores[knot] - worth) * (surprise - low) / (high - low)
    if surprise > high:
        worth = solver.scores[knot] * math.sqrt(surprise / high)
    return float(worth / largest) if largest > 0 else 1.0


@kernel
def surprises(state: BalanceState, residuals: Floats, out: Floats) -> None:
    """For each residual: the five detectors' surprises, then the chosen test's."""
    for sample in range(len(residuals)):
        for i in range(len(state.nodes)):
            state.nodes[i].residual[0] = residuals[sample, i]
        solve(state, 0)
        _detect(state)
        for detector in range(DETECTORS):
            out[sample, detector] = state.solver[0].detectors[detector]
        out[sample, DETECTORS] = _surprise(state)


@kernel
def _surprise(state: BalanceState) -> float:
    solver = state.solver[0]
    if solver.test < FISHER:
        surprise: float = solver.detectors[solver.test]
        return surprise
    # S = −2 Σ ln p over the selected detectors, taken as chi-square with two degrees for each.
    total, count = 0.0, 0
    for detector in range(DETECTORS):
        if solver.detectors[detector] >= solver.selection[detector]:
            total += solver.detectors[detector]
            count += 1
    return _chi_square(2 * total, 2 * count)


@kernel
def _detect(state: BalanceState) -> float:
    """Run the five tests on the solved row. Returns the largest score of a meter."""
    solver, nodes, matrices = state.solver[0], state.nodes, state.matrices
    for i in range(len(nodes)):
        nodes[i].work = nodes[i].residual[0]
    meter, meters = 0.0, 0
    for s in range(len(state.streams)):
        stream = state.streams[s]
        if stream.out[0]:
            for t in range(stream.first, stream.stop):
                nodes[state.terms[t].node].work -= state.terms[t].weight[0] * stream.size[0]
        elif stream.variance[0] < math.inf:
            meter = max(meter, stream.size[0] ** 2 / stream.variance[0])
            meters += 1
    total = constraint = leak = component = 0.0
    for i in range(len(nodes)):
        node = nodes[i]
        total += node.residual[0] * node.pull[0]
        if matrices[0, WEIGHT, i, i] > ROUNDING * matrices[0, INVERSE, i, i]:
            leak = max(leak, node.pull[0] ** 2 / matrices[0, WEIGHT, i, i])
        variance = matrices[0, COVARIANCE, i, i]
        if variance + node.slack[0] > 0:
            constraint = max(constraint, node.work**2 / (variance + node.slack[0]))
            node.work *= math.sqrt(variance / (variance + node.slack[0]))
    for i in range(len(nodes)):
        along = 0.0
        for j in range(len(nodes)):
            along += state.axes[i, j] * nodes[j].work
        component = max(component, along**2)
    solver.detectors[MEASUREMENT] = _largest_of(meter, meters)
    solver.detectors[GLOBAL] = _chi_square(total, solver.rank[0])
    solver.detectors[CONSTRAINT] = _largest_of(constraint, len(nodes))
    solver.detectors[GLR] = _largest_of(max(meter, leak), meters + len(nodes))
    solver.detectors[PCA] = _largest_of(component, len(nodes))
    return math.sqrt(meter)


@kernel
def _largest_of(square: float, count: int) -> float:
    """The surprise of the largest of `count` squared normal scores."""
    if count == 0 or square <= 0:
        return 0.0
    if square > 900:
        return (square + math.log(square * math.pi / 2)) / 2 - math.log(count)
    return -math.log(-math.expm1(count * math.log1p(-math.erfc(math.sqrt(square / 2)))))


@kernel
def _chi_square(statistic: float, degrees: int) -> float:
    """−ln of the survival function, from its finite series."""
    half = statistic / 2
    if degrees == 0 or half <= 0:
        return 0.0
    if half > 600:
        return half - (degrees / 2 - 1) * math.log(half) + math.lgamma(degrees / 2)
    order = degrees % 2 / 2
    tail = math.erfc(math.sqrt(half)) if order else 0.0
    term = math.exp(order * math.log(half) - half - math.lgamma(order + 1))
    for _ in range(degrees // 2):
        tail += term
        order += 1
        term *= half / order
    return max(0.0, -math.log(tail))
