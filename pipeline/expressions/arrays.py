"""Evaluate steps on whole columns of rows. NaN stands for "not known", in logic too."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pipeline.errors import UserError
from pipeline.expressions.syntax import STATISTICS, STEAM, Step
from pipeline.types import Floats


def _comparing(test: Callable[[Floats, Floats], Any]) -> Callable[[Floats, Floats], Floats]:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


def _truth(a: Floats) -> Floats:
    return np.abs(np.sign(a))


_VALUES: dict[str, Callable[..., Floats]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "negate": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "min": np.minimum,
    "max": np.maximum,
    "<": _comparing(np.less),
    "<=": _comparing(np.less_equal),
    ">": _comparing(np.greater),
    ">=": _comparing(np.greater_equal),
    "==": _comparing(np.equal),
    "!=": _comparing(np.not_equal),
    "not": lambda a: 1 - _truth(a),
    "and": lambda a, b: np.where((a == 0) | (b == 0), 0.0, _truth(a) * _truth(b)),
    "or": lambda a, b: np.where((_truth(a) == 1) | (_truth(b) == 1), 1.0, a + b),
}
# By each operand, from the value and the operands. Logic has none.
_SLOPES: dict[str, Callable[..., tuple[Any, ...]]] = {
    "+": lambda v, a, b: (1.0, 1.0),
    "-": lambda v, a, b: (1.0, -1.0),
    "*": lambda v, a, b: (b, a),
    "/": lambda v, a, b: (1 / b, -v / b),
    "^": lambda v, a, b: (b * a ** (b - 1), v * np.log(a)),
    "negate": lambda v, a: (-1.0,),
    "abs": lambda v, a: (np.copysign(1.0, a),),
    "sqrt": lambda v, a: (0.5 / v,),
    "exp": lambda v, a: (v,),
    "log": lambda v, a: (1 / a,),
    "log10": lambda v, a: (1 / (a * np.log(10)),),
    "min": lambda v, a, b: (1.0 * (a <= b), 1.0 * (a > b)),
    "max": lambda v, a, b: (1.0 * (a >= b), 1.0 * (a < b)),
}


def apply(operation: str, operands: Sequence[Floats]) -> tuple[Floats, tuple[Any, ...]]:
    """The value, and its slope by each operand. Call it with NumPy's warnings off."""
    if operation in STEAM:
        from pipeline.expressions.steam import TABLES

        rows = zip(operands[0].tolist(), operands[-1].tolist(), strict=True)
        value, *slopes = np.array([TABLES[operation](*row) for row in rows]).reshape(-1, 3).T
        return value, tuple(slopes[: len(operands)])
    value = _VALUES[operation](*operands)
    if operation in _SLOPES:
        return value, _SLOPES[operation](value, *operands)
    return value, (np.nan,) * len(operands)


def evaluate(steps: Sequence[Step], rows: int, look_up: Callable[[str], Floats]) -> Floats:
    stack: list[Floats] = []
    with np.errstate(all="ignore"):
        for step in steps:
            operands = [stack.pop() for _ in range(step.operands)][::-1]
            if step.operation == "number":
                stack.append(np.full(rows, step.number))
            elif step.operation == "name":
                stack.append(look_up(step.name))
            else:
                stack.append(apply(step.operation, operands)[0])
    return stack[0]


def require_answer(steps: Sequence[Step]) -> None:
    """Refuse an expression whose numbers leave it no value, whatever its names read."""
    stack: list[float | None] = []
    for step in steps:
        operands = [stack.pop() for _ in range(step.operands)][::-1]
        value = step.number if step.operation == "number" else None
        if step.operands and step.operation not in STATISTICS:
            value = _folded(step, operands)
        if value is not None and not np.isfinite(value):
            raise UserError(f"column {step.column}: {_trouble(step, operands)}")
        stack.append(value)


def _folded(step: Step, operands: list[float | None]) -> float | None:
    """The value if all operands are known, NaN if no other operand could give one, else None."""
    if all(each is None for each in operands):
        return None
    trials = np.array([1.0, 2.0, 100.0, 300.0])
    columns = [trials if each is None else np.full(len(trials), each) for each in operands]
    with np.errstate(all="ignore"):
        values = apply(step.operation, columns)[0]
    if None not in operands:
        return float(values[0])
    if step.operation in STEAM:
        p, t = operands
        return None if (p is None or 0 < p <= 1000) and (t is None or 0 <= t <= 2000) else np.nan
    return None if np.isfinite(values).any() else np.nan


def _trouble(step: Step, operands: list[float | None]) -> str:
    if step.operation == "/" and operands[1] == 0:
        return "only a number other than 0 can divide"
    given = ", ".join("..." if each is None else f"{each:g}" for each in operands)
    if step.operation in STEAM:
        return f"{step.operation}({given}) is outside the steam tables; give bar absolute and °C"
    what = f"{step.operation}({given})" if operands else "this number"
    return f"{what} has no finite value; check the numbers"
