"""Describe a fault by numbers that are free of the tag's scale, offset and the fault's sign."""

import math

from pipeline.classify.trace import Trace
from pipeline.jit import kernel
from pipeline.types import Floats

FEATURES = 37
PARTS = 5  # of the fault's outline


@kernel
def _ratio(top: float, bottom: float) -> float:
    """The log of a ratio of sizes, each in sigmas, kept finite."""
    return min(max(math.log((top + 0.02) / (bottom + 0.02)), -8.0), 8.0)


@kernel
def _sum_until(trace: Trace, count: float) -> float:
    """The sum of the first `count` errors, read between the marks."""
    mark = int(count / trace.spacing)
    start = mark * trace.spacing
    if start + trace.spacing <= trace.count:
        slope = (trace.marks[mark + 1] - trace.marks[mark]) / trace.spacing
    else:
        slope = (trace.errors - trace.marks[mark]) / max(trace.count - start, 1.0)
    return float(trace.marks[mark] + slope * (count - start))


@kernel
def describe(trace: Trace, out: Floats) -> None:
    n = trace.count
    mean, level = trace.errors / n, trace.readings / n
    sign = math.copysign(1.0, mean)
    size = math.sqrt(trace.error_squares / n) + 1e-3
    scatter = math.sqrt(max(trace.error_squares / n - mean * mean, 0.0))
    swing = math.sqrt(max(trace.reading_squares / n - level * level, 0.0))
    # What a fitted line gains from the first reading to the last.
    rise = 12 * (trace.timed_errors / n - mean * (n - 1) / 2) / (n + 1)
    climb = 12 * (trace.timed_readings / n - level * (n - 1) / 2) / (n + 1)
    about_line = math.sqrt(max(scatter * scatter - rise * rise * (n + 1) / (n - 1) / 12, 0.0))
    jitter, stride = trace.error_changes / (n - 1), trace.reading_changes / (n - 1)
    usual_spread = math.sqrt(trace.variance) / trace.unit

    # How long, and how large
    out[0] = math.log(min(n, 1000.0))
    out[1] = _ratio(size, 1.0)
    out[2] = _ratio(trace.sigmas / n, 1.0)
    out[3] = _ratio(size, usual_spread)
    # Offset
    out[4] = abs(mean) / size
    out[5] = sign * trace.error_signs / n
    out[6] = _ratio(scatter, size)
    # Growth
    out[7] = sign * rise / size
    out[8] = math.asinh(sign * rise / (about_line + 0.02))
    out[9] = math.asinh(sign * climb / size)
    out[10] = sign * trace.rises / n
    out[11] = sign * trace.recent / size
    # Onset
    out[12] = sign * trace.first / size
    out[13] = math.asinh(sign * trace.first)
    out[14] = math.asinh(sign * trace.leap / size)
    out[15] = _ratio(abs(trace.leap), trace.stride / trace.unit)
    out[16] = sign * trace.before
    out[17] = sign * trace.earlier
    # Noise
    out[18] = _ratio(jitter, 1.0)
    out[19] = _ratio(jitter, trace.jitter)
    out[20] = _ratio(jitter, about_line)
    out[21] = _ratio(math.sqrt(trace.error_change_squares / (n - 1)), jitter)
    out[22] = _ratio(trace.highest - trace.lowest, scatter)
    out[23] = _ratio(stride, trace.stride / trace.unit)
    out[24] = _ratio(swing, usual_spread)
    # Whether the reading still follows the plant
    out[25] = _ratio(stride, trace.expected_changes / (n - 1))
    out[26] = _ratio(swing, scatter)
    out[27] = (trace.products / n - level * mean) / (swing * scatter + 1e-6)
    out[28] = trace.repeats / (n - 1)
    out[29] = trace.run / min(n - 1, trace.run + 20)
    out[30] = trace.resting
    out[31] = _ratio(usual_spread, 1.0)
    for part in range(PARTS):
        gained = _sum_until(trace, n * (part + 1) / PARTS) - _sum_until(trace, n * part / PARTS)
        out[32 + part] = sign * gained * PARTS / (n * size)
