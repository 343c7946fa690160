"""Running statistics of one tag: how it behaves when healthy, and how since a fault began."""

import math
from typing import Any

import numpy as np

from pipeline.jit import kernel

Trace = Any  # one TRACE record

MARKS = 16
STUCK = 30  # repeats
LONG_MEMORY, SHORT_MEMORY = 5000, 50  # readings

# An error is the reading minus its expected value. Healthy errors are in units of their own
# sigma; everything in a fault is in units of `unit`, so no statistic depends on the tag's scale.
HEALTHY = (
    "watched",  # readings
    "mean",
    "variance",  # of the readings
    "resting",  # recent share of readings that repeated the one before
    "stride",  # recent mean size of a change in the reading
    "jitter",  # recent mean size of a change in the error
    "before",  # mean of the last two or three errors
    "earlier",  # mean of the last ten or so
    "last_error",
    "last_reading",
)
FAULTY = (
    "count",
    "unit",  # sigma at the onset
    "origin",  # the first reading
    "leap",  # how far it was from the one before
    "first",  # the first error
    "recent",  # mean of the last few errors
    "lowest",
    "highest",
    "previous_error",
    "previous_reading",
    "run",  # repeats of the reading, in a row
    # Sums
    "repeats",
    "sigmas",
    "errors",
    "error_squares",
    "timed_errors",
    "error_signs",
    "rises",  # +1 for an error above the mean of those before it, and -1 below
    "error_changes",
    "error_change_squares",
    "readings",
    "reading_squares",
    "timed_readings",
    "products",  # of reading and error
    "reading_changes",
    "expected_changes",
    "spacing",  # readings between marks
    "verdict",
)
TRACE = np.dtype(
    [
        *((name, "f8") for name in HEALTHY + FAULTY),
        ("marks", "f8", (MARKS,)),  # the sum of errors at even spacing: the fault's outline
    ]
)


@kernel
def watch(trace: Trace, reading: float, expected: float, sigma: float) -> None:
    """Take in a trusted reading. `expected` may be NaN."""
    trace.watched += 1
    gain, distance = 1 / min(trace.watched, LONG_MEMORY), reading - trace.mean
    trace.mean += gain * distance
    trace.variance += gain * (distance * (reading - trace.mean) - trace.variance)
    gain = max(gain, 1 / SHORT_MEMORY)
    if trace.watched > 1:
        trace.resting += max(gain, 0.1) * ((reading == trace.last_reading) - trace.resting)
        trace.stride += gain * (abs(reading - trace.last_reading) - trace.stride)
    trace.last_reading = reading
    error = (reading - expected) / sigma
    if math.isfinite(error):
        error = min(max(error, -8.0), 8.0)
        trace.jitter += gain * (abs(error - trace.last_error) - trace.jitter)
        trace.before += 0.4 * (error - trace.before)
        trace.earlier += 0.1 * (error - trace.earlier)
        trace.last_error = error


@kernel
def begin(trace: Trace) -> None:
    """Forget the last fault, and keep what is known of the healthy tag."""
    trace.count = trace.run = trace.repeats = trace.sigmas = trace.verdict = 0.0
    trace.errors = trace.error_squares = trace.timed_errors = trace.error_signs = trace.rises = 0.0
    trace.readings = trace.reading_squares = trace.timed_readings = trace.products = 0.0
    trace.error_changes = trace.error_change_squares = 0.0
    trace.reading_changes = trace.expected_changes = 0.0


@kernel
def record(trace: Trace, reading: float, expected: float, sigma: float) -> None:
    """Take in a reading of the fault. `sigma` is a healthy one's spread about `expected`."""
    if not (sigma > 0 and math.isfinite(reading - expected + sigma)):
        return
    if trace.run >= STUCK and (reading - trace.origin) / trace.unit != trace.previous_reading:
        begin(trace)  # it has come unstuck, and whatever ails it now is another fault
    if trace.count == 0:
        trace.unit, trace.origin, trace.spacing = sigma, reading, 1.0
    error = min(max((reading - expected) / trace.unit, -1e9), 1e9)
    level = min(max((reading - trace.origin) / trace.unit, -1e9), 1e9)
    if trace.count == 0:
        trace.leap = (reading - trace.last_reading) / sigma if trace.watched else error
        trace.first = trace.recent = trace.lowest = trace.highest = error
    else:
        moved, changed = level - trace.previous_reading, error - trace.previous_error
        trace.run = trace.run + 1 if moved == 0 else 0.0
        trace.repeats += moved == 0
        trace.reading_changes += abs(moved)
        trace.expected_changes += abs(moved - changed)
        trace.error_changes += abs(changed)
        trace.error_change_squares += changed * changed
        trace.rises += math.copysign(1.0, error * trace.count - trace.errors)
    trace.previous_reading, trace.previous_error = level, error
    trace.recent += 0.3 * (error - trace.recent)
    trace.lowest, trace.highest = min(trace.lowest, error), max(trace.highest, error)
    trace.sigmas += sigma / trace.unit
    trace.errors += error
    trace.error_squares += error * error
    trace.timed_errors += error * trace.count
    trace.error_signs += math.copysign(1.0, error)
    trace.readings += level
    trace.reading_squares += level * level
    trace.timed_readings += level * trace.count
    trace.products += level * error
    trace.count += 1
    if trace.count == MARKS * trace.spacing:
        for i in range(MARKS // 2):
            trace.marks[i] = trace.marks[2 * i]
        trace.spacing *= 2
    if trace.count % trace.spacing == 0:
        trace.marks[int(trace.count / trace.spacing)] = trace.errors
