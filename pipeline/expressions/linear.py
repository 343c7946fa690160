"""Read an expression as a sum of names times numbers, if it is one."""

from collections.abc import Sequence

from pipeline.errors import UserError
from pipeline.expressions.syntax import Step

# Coefficients by (name, whether the term is its change per second).
Sum = dict[tuple[str, bool], float]
CONSTANT = ("", False)


def as_sum(steps: Sequence[Step]) -> Sum | None:
    """None if the expression is not linear."""
    stack: list[Sum] = []
    for step in steps:
        operands = [stack.pop() for _ in range(step.operands)][::-1]
        if (total := _apply(step, operands)) is None:
            return None
        stack.append(total)
    return stack[0]


def _apply(step: Step, operands: list[Sum]) -> Sum | None:
    match step.operation, operands:
        case "number", _:
            return {CONSTANT: step.number}
        case "name" | "rate", _:
            return {(step.name, step.operation == "rate"): 1.0}
        case "negate", [only]:
            return {key: -each for key, each in only.items()}
        case "+" | "-", [left, right]:
            for key, each in right.items():
                left[key] = left.get(key, 0.0) + (each if step.operation == "+" else -each)
            return left
        case "*", [left, right] if {CONSTANT} in (left.keys(), right.keys()):
            factor, other = (left, right) if left.keys() == {CONSTANT} else (right, left)
            return {key: each * factor[CONSTANT] for key, each in other.items()}
        case "/", [left, right] if right.keys() == {CONSTANT}:
            if not right[CONSTANT]:
                raise UserError(f"column {step.column}: only a number other than 0 can divide")
            return {key: each / right[CONSTANT] for key, each in left.items()}
    return None
