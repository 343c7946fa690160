"""Follow a fault, and name it."""

import math
from typing import Any, NamedTuple

import numpy as np

from pipeline.jit import kernel
from pipeline.types import Fault

TRACE = np.dtype(
    [(name, "f8") for name in ("count", "sum", "squares", "timed", "last", "repeats", "watched")]
)


class Model(NamedTuple):
    method: int


@kernel
def watch(trace: Any, reading: float, expected: float, sigma: float) -> None:
    trace.watched += 1


@kernel
def begin(trace: Any) -> None:
    trace.count = trace.sum = trace.squares = trace.timed = trace.repeats = 0.0


@kernel
def record(trace: Any, reading: float, expected: float, sigma: float) -> None:
    error = (reading - expected) / sigma
    if math.isfinite(error):
        trace.repeats = trace.repeats + 1 if reading == trace.last else 0.0
        trace.sum += error
        trace.squares += error * error
        trace.timed += error * trace.count
        trace.count += 1
        trace.last = reading


@kernel
def classify(model: Model, trace: Any) -> int:
    n = trace.count
    if n < 10:
        return Fault.UNCLASSIFIED.value
    if trace.repeats >= 8:
        return Fault.FAILURE_DEAD.value
    mean = trace.sum / n
    spread = math.sqrt(max(trace.squares / n - mean * mean, 0.0))
    if spread > abs(mean):
        return Fault.FAILURE_RANDOM.value if spread > 20 else Fault.PRECISION_DEGRADATION.value
    rise = 12 * (trace.timed / n - mean * (n - 1) / 2) / n
    return Fault.DRIFT.value if rise / mean > 0.5 else Fault.BIAS.value
