"""Equations as a tape of operations, with exact derivatives by reverse accumulation."""

import math
from collections.abc import Sequence

import numpy as np

from pipeline.expressions.steam import TABLES
from pipeline.expressions.syntax import Step
from pipeline.jit import kernel
from pipeline.reconciliation.system import rate_name
from pipeline.types import Floats, Indices

_OPERATIONS: tuple[str, ...] = ("name", "+", "-", "*", "/", "^", "negate", "abs", "sqrt", "exp")
_OPERATIONS += ("log", "log10", "min", "max")
NAME, ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, NEGATE, ABS, SQRT, EXP, LOG, LOG10 = range(12)
MIN, MAX, GIVEN = 12, 13, 14  # a given node is a number, or is filled in from the steam tables
OPERATION, LEFT, RIGHT = range(3)
VALUE, BY_LEFT, BY_RIGHT, ADJOINT = range(4)


class Tape:
    """`matrix` has a row for each expression: its slope by each variable, and last its value."""

    def __init__(self, expressions: Sequence[Sequence[Step]], variables: Sequence[str]) -> None:
        columns = {name: column for column, name in enumerate(variables)}
        self.steps = [step for steps in expressions for step in steps]
        self.code = np.full((len(self.steps), 3), -1)
        self.ends: Indices = np.cumsum([len(steps) for steps in expressions], dtype=np.int64)
        self.nodes = np.zeros((len(self.steps), 4))
        self.matrix = np.zeros((len(expressions), len(variables) + 1))
        calls: dict[int, list[int]] = {}  # of the steam tables, by how many lie beneath them
        stack: list[tuple[int, int]] = []
        for node, step in enumerate(self.steps):
            operands = [stack.pop() for _ in range(step.operands)][::-1]
            depth = max((depth for _, depth in operands), default=0)
            self.code[node, LEFT : LEFT + step.operands] = [each for each, _ in operands]
            if step.operation in ("name", "rate"):
                name = rate_name(step.name) if step.operation == "rate" else step.name
                self.code[node, :RIGHT] = NAME, columns[name]
            elif step.operation in _OPERATIONS:
                self.code[node, OPERATION] = _OPERATIONS.index(step.operation)
            else:
                self.code[node, OPERATION], self.nodes[node, VALUE] = GIVEN, step.number
            if step.operation in TABLES:
                calls.setdefault(depth, []).append(node)
            stack.append((node, depth + (step.operation in TABLES)))
        self._stages = [
            (np.array(nodes), self.code[nodes, LEFT:], [self.steps[n].operation for n in nodes])
            for _, nodes in sorted(calls.items())
        ]

    def evaluate(self, x: Floats) -> int:
        """Fill `matrix`, and give how many rows at its top are finite throughout."""
        for nodes, operands, functions in self._stages:
            _forward(self.code, self.nodes, x)
            calls = zip(functions, self.nodes[operands, VALUE].tolist(), strict=True)
            self.nodes[nodes, :ADJOINT] = [TABLES[name](a, b) for name, (a, b) in calls]
        return _both_ways(self.code, self.nodes, x, self.ends, self.matrix)

    def culprit(self, row: int) -> Step:
        """The step at which a row first lost its value or its slope."""
        start, end = self.ends[row - 1] if row else 0, self.ends[row]
        sound = np.isfinite(self.nodes[start:end, :BY_RIGHT]).all(axis=1)
        return self.steps[start + int(sound.argmin())]


@kernel
def _forward(code: Indices, nodes: Floats, x: Floats) -> None:
    for n in range(len(code)):
        operation = code[n, OPERATION]
        if operation == NAME:
            nodes[n, VALUE] = x[code[n, LEFT]]
        elif operation != GIVEN:
            a, b = nodes[code[n, LEFT], VALUE], nodes[code[n, RIGHT], VALUE]
            nodes[n, VALUE], nodes[n, BY_LEFT], nodes[n, BY_RIGHT] = _apply(operation, a, b)


@kernel
def _apply(operation: int, a: float, b: float) -> tuple[float, float, float]:
    if operation == ADD:
        return a + b, 1.0, 1.0
    if operation == SUBTRACT:
        return a - b, 1.0, -1.0
    if operation == MULTIPLY:
        return a * b, b, a
    if operation == DIVIDE:
        return a / b, 1 / b, -a / b / b
    if operation == POWER:
        return a**b, b * a ** (b - 1), a**b * math.log(a)
    if operation == NEGATE:
        return -a, -1.0, 0.0
    if operation == ABS:
        return abs(a), math.copysign(1.0, a), 0.0
    if operation == SQRT:
        return math.sqrt(a), 0.5 / math.sqrt(a), 0.0
    if operation == EXP:
        return math.exp(a), math.exp(a), 0.0
    if operation == LOG:
        return math.log(a), 1 / a, 0.0
    if operation == LOG10:
        return math.log10(a), 1 / (a * math.log(10.0)), 0.0
    first = a <= b if operation == MIN else a >= b
    return (a, 1.0, 0.0) if first or math.isnan(a) else (b, 0.0, 1.0)


@kernel
def _both_ways(code: Indices, nodes: Floats, x: Floats, ends: Indices, matrix: Floats) -> int:
    _forward(code, nodes, x)
    start, sound = 0, len(ends)
    for row in range(len(ends)):
        slopes, root = matrix[row], ends[row] - 1
        for column in range(len(x)):
            slopes[column] = 0.0
        slopes[len(x)] = total = nodes[root, VALUE]
        nodes[root, ADJOINT] = 1.0
        for n in range(root, start - 1, -1):
            adjoint, left, right = nodes[n, ADJOINT], code[n, LEFT], code[n, RIGHT]
            if code[n, OPERATION] == NAME:
                slopes[left] += adjoint
                total += adjoint
                continue
            if left >= 0:
                nodes[left, ADJOINT] = adjoint * nodes[n, BY_LEFT]
            if right >= 0:
                nodes[right, ADJOINT] = adjoint * nodes[n, BY_RIGHT]
        if not math.isfinite(total):
            sound = min(sound, row)
        start = ends[row]
    return sound
