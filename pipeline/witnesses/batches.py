"""Cut a refit's work into batches: wide enough to spread the cost of a NumPy call, yet brief."""

from collections.abc import Iterator

CELLS = 100_000  # numbers in a batch's arrays, which then take a millisecond or two


def batches(count: int, cells_each: int) -> Iterator[slice]:
    size = max(CELLS // max(cells_each, 1), 1)
    return (slice(start, start + size) for start in range(0, count, size))


def even_edges(count: int, parts: int) -> list[int]:
    """The edges of nearly equal parts, the longer ones first."""
    return [k * (count // parts) + min(k, count % parts) for k in range(parts + 1)]
