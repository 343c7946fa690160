"""The median and a linear solver, for kernels, which can't allocate."""

from pipeline.jit import kernel
from pipeline.types import Floats

MAD_TO_SIGMA = 1.4826


@kernel
def median(values: Floats, count: int) -> float:
    """The upper median of the first `count` values, which are reordered (Hoare's selection)."""
    middle, low, high = count // 2, 0, count - 1
    while low < high:
        pivot, i, j = values[middle], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        if j < middle:
            low = i
        if middle < i:
            high = j
    return float(values[middle])


@kernel
def solve(system: Floats, size: int) -> None:
    """Solve a positive definite system in place; column `size` holds the right side, then x."""
    for i in range(size):
        for j in range(size, i - 1, -1):
            system[i, j] /= system[i, i]
        for k in range(size):
            if k != i:
                for j in range(size, i - 1, -1):
                    system[k, j] -= system[k, i] * system[i, j]
