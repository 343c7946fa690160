"""The small dynamic elements that the plants are built from."""

import math

from pipeline.jit import kernel


@kernel
def lag(value: float, target: float, time_constant: float, seconds: float) -> float:
    """A first-order lag; with no time constant, the target itself."""
    if time_constant <= 0:
        return target
    return target + (value - target) * math.exp(-seconds / time_constant)


@kernel
def ramp(value: float, target: float, rate: float, seconds: float) -> float:
    """Move toward the target, by at most `rate` a second."""
    return clamp(target, value - rate * seconds, value + rate * seconds)


@kernel
def wander(value: float, chance: float, time_constant: float, seconds: float) -> float:
    """Slow noise of unit variance, whatever the step."""
    kept = math.exp(-seconds / time_constant)
    return kept * value + math.sqrt(1 - kept * kept) * chance


@kernel
def clamp(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
