"""NumPy's median and quantile of one vector, to the bit, without most of the cost of a call.

A refit takes thousands of them, on a few hundred values each.
"""

import math

import numpy as np

from pipeline.types import Floats


def median(values: Floats) -> float:
    ordered, middle = np.sort(values), len(values) // 2
    if not (len(values) and math.isfinite(ordered[-1])):
        return float(np.median(values))
    return float(
        ordered[middle] if len(values) % 2 else (ordered[middle - 1] + ordered[middle]) / 2
    )


def quantile(values: Floats, share: float) -> float:
    ordered, place = np.sort(values), (len(values) - 1) * share
    if not (0 <= place < len(values) - 1 and math.isfinite(ordered[-1])):
        return float(np.quantile(values, share))
    below, part = int(place), place % 1
    low, high = ordered[below : below + 2].tolist()
    return float(low + (high - low) * part if part < 0.5 else high - (high - low) * (1 - part))
