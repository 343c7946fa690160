"""Medians and quantiles: for kernels, and for refits without most of the cost of a NumPy call."""

import math

import numpy as np

from pipeline.jit import kernel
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


@kernel
def select(values: Floats, count: int, rank: int) -> float:
    """Hoare's selection among the first `count` values. The larger ones end up after the rank."""
    low, high = 0, count - 1
    while low < high:
        pivot, i, j = values[rank], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        if j < rank:
            low = i
        if rank < i:
            high = j
    return float(values[rank])


@kernel
def select_quantile(values: Floats, count: int, share: float) -> float:
    """NumPy's quantile of the first `count` values, which are reordered."""
    place = (count - 1) * share
    low, high = select(values, count, int(place)), math.inf
    for k in range(int(place) + 1, count):
        high = min(high, values[k])
    return low + (high - low) * (place % 1) if place % 1 else low
