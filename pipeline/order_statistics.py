"""NumPy's median and quantile, without most of the cost of a call.

A refit takes hundreds of them, on a few hundred values each.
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


def row_quantiles(values: Floats, shares: Floats | float) -> Floats:
    """Along the last axis, without the NaNs. Each row may have its own share."""
    ordered = np.sort(values).reshape(-1, values.shape[-1])
    last = values.shape[-1] - 1 - np.isnan(ordered).sum(axis=1)
    places, each = last * shares, np.arange(len(ordered))
    below = places.astype(np.int64)
    low, high = ordered[each, below], ordered[each, np.minimum(below + 1, last)]
    found: Floats = low + (high - low) * (places - below)
    return found.reshape(values.shape[:-1])
