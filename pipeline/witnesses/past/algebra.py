"""The median and a linear solver, for kernels, which can't allocate."""

from pipeline.jit import kernel
from pipeline.order_statistics import select
from pipeline.types import Floats

MAD_TO_SIGMA = 1.4826


@kernel
def median(values: Floats, count: int) -> float:
    """The upper median of the first `count` values, which are reordered."""
    return select(values, count, count // 2)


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
