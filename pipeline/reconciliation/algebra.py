"""The linear algebra of one Gauss-Newton step. Matrices are dense, but zeros cost next to nothing.

With v the adjustments (reading minus value) and V their covariance, the linearised equations are
J_m v − J_u δ = w. Eliminating the unmeasured steps δ leaves G v = w, so v = V Gᵀ (G V Gᵀ)⁻¹ w.
V is its diagonal, and a list of `pairs` with the covariance `shared`, each both ways round.
"""

import math

from pipeline.jit import kernel
from pipeline.types import Floats, Indices

CHECK, DEPENDENT, TERM = -1, -2, -3  # a row's role, unless it is the column that it solves for
CANCELLED = 1e-8  # of an entry: what is left of it is rounding
DEPENDENCE = 1e-12  # of a row's variance, left once the rows above it are taken out
CLOSED, CLOSED_NOISE = 1e-9, 1e-7  # of an equation's terms, and of their noise
SIZE, SOLUTION = range(2)


@kernel
def is_closed(matrix: Floats, x: Floats, variance: Floats, roles: Indices, skipped: int) -> bool:
    """Whether the equations hold, but for those whose role is `skipped` or lower."""
    for i in range(len(roles)):
        if roles[i] <= skipped:
            continue
        allowed = 0.0
        for j in range(len(x)):
            if matrix[i, j] != 0:
                noise = math.sqrt(variance[j]) if variance[j] < math.inf else 1e-3
                allowed += abs(matrix[i, j]) * (CLOSED * abs(x[j]) + CLOSED_NOISE * noise)
        if not abs(matrix[i, len(x)]) <= allowed:
            return False
    return True


@kernel
def eliminate(
    matrix: Floats,
    x: Floats,
    y: Floats,
    variance: Floats,
    roles: Indices,
    reduced: Floats,
    work: Floats,
) -> None:
    """Gauss-Jordan on the columns of infinite variance. The last column of `reduced` is w."""
    n = len(x)
    for i in range(len(roles)):
        size, w = 1e-300, matrix[i, n]
        for j in range(n):
            reduced[i, j] = slope = matrix[i, j]
            if slope != 0:
                size += abs(slope) * (abs(x[j]) + 1e-6)
                w += slope * (y[j] - x[j]) if variance[j] < math.inf else 0.0
        reduced[i, n], work[SIZE, i] = w, size
        roles[i] = min(roles[i], CHECK)
    for j in range(n):
        if variance[j] < math.inf:
            continue
        pivot, largest = -1, 0.0
        for i in range(len(roles)):
            if roles[i] == CHECK and abs(reduced[i, j]) > largest * work[SIZE, i]:
                pivot, largest = i, abs(reduced[i, j]) / work[SIZE, i]
        if pivot >= 0:
            roles[pivot] = j
            _clear_column(reduced, pivot, j)


@kernel
def _clear_column(reduced: Floats, pivot: int, column: int) -> None:
    source, n = reduced[pivot], reduced.shape[1] - 1
    divisor = source[column]
    for j in range(n + 1):
        source[j] /= divisor
    for i in range(len(reduced)):
        row, multiple = reduced[i], reduced[i, column]
        if multiple != 0 and i != pivot:
            for j in range(n):
                left = row[j] - multiple * source[j]
                row[j] = 0.0 if abs(left) < CANCELLED * abs(row[j]) else left
            row[n] -= multiple * source[n]


@kernel
def factorise(
    g: Floats,
    roles: Indices,
    variance: Floats,
    pairs: Indices,
    shared: Floats,
    upper: Floats,
    work: Floats,
) -> None:
    """G V Gᵀ = UᵀU over the rows that check, marking each that follows from those above it."""
    m = len(roles)
    for i in range(m):
        for k in range(i, m if roles[i] == CHECK else i):
            upper[i, k] = 0.0
    for entry in range(len(variance) + len(shared)):
        first = second = entry
        if entry < len(variance):
            covariance = variance[entry]
        else:
            pair = entry - len(variance)
            first, second, covariance = pairs[pair, 0], pairs[pair, 1], shared[pair]
        if not (variance[first] < math.inf and variance[second] < math.inf):
            continue
        column, last = work[SOLUTION], 0
        for k in range(m):
            column[k] = g[k, second] if roles[k] == CHECK else 0.0
            last = k + 1 if column[k] != 0 else last
        for i in range(last):
            if roles[i] == CHECK and g[i, first] != 0:
                _add(upper[i], g[i, first] * covariance, column, i, last)
    for i in range(m):
        work[SIZE, i] = upper[i, i]
    for i in range(m):
        if roles[i] == CHECK and not upper[i, i] > DEPENDENCE * work[SIZE, i]:
            roles[i] = DEPENDENT
        if roles[i] != CHECK:
            continue
        root, last = math.sqrt(upper[i, i]), i
        for k in range(i, m):
            upper[i, k] /= root
            last = k + 1 if upper[i, k] != 0 else last
        for k in range(i + 1, last):
            if upper[i, k] != 0:
                _add(upper[k], -upper[i, k], upper[i], k, last)


@kernel
def _add(target: Floats, multiple: float, source: Floats, start: int, end: int) -> None:
    into, added = target[start:end], source[start:end]
    for j in range(len(into)):
        into[j] += multiple * added[j]


@kernel
def whiten(g: Floats, roles: Indices, upper: Floats, h: Floats) -> int:
    """H = U⁻ᵀ G, whose rows are independent checks of unit variance. Gives how many."""
    count, n = 0, h.shape[1]
    for i in range(len(roles)):
        if roles[i] != CHECK:
            continue
        row, above = h[count], 0
        for j in range(n):
            row[j] = g[i, j]
        for k in range(i):
            if roles[k] == CHECK:
                if upper[k, i] != 0:
                    _add(row, -upper[k, i], h[above], 0, n)
                above += 1
        for j in range(n):
            row[j] /= upper[i, i]
        count += 1
    return count


@kernel
def advance(
    reduced: Floats,
    roles: Indices,
    upper: Floats,
    variance: Floats,
    pairs: Indices,
    shared: Floats,
    x: Floats,
    y: Floats,
    target: Floats,
    work: Floats,
) -> None:
    """Write the solution of the linearised problem. What nothing determines stays where it is."""
    m, n, multipliers, pull = len(roles), len(x), work[SOLUTION], work[SIZE]
    for i in range(m):
        multipliers[i] = reduced[i, n] if roles[i] == CHECK else 0.0
    for i in range(m):
        if roles[i] == CHECK:
            multipliers[i] /= upper[i, i]
            _add(multipliers, -multipliers[i], upper[i], i + 1, m)
    for j in range(n):
        pull[j] = 0.0
    for i in range(m - 1, -1, -1):
        total = multipliers[i]
        for k in range(i + 1, m if roles[i] == CHECK else 0):
            total -= upper[i, k] * multipliers[k]
        multipliers[i] = total / upper[i, i] if roles[i] == CHECK else 0.0
        if roles[i] == CHECK:
            _add(pull, multipliers[i], reduced[i], 0, n)
    for j in range(n):
        target[j] = y[j] - variance[j] * pull[j] if variance[j] < math.inf else x[j]
    for pair in range(len(shared)):
        first, second = pairs[pair, 0], pairs[pair, 1]
        if variance[first] < math.inf and variance[second] < math.inf:
            target[first] -= shared[pair] * pull[second]
    for i in range(m):
        if roles[i] >= 0:
            step = -reduced[i, n]
            for j in range(n):
                if reduced[i, j] != 0 and variance[j] < math.inf:
                    step += reduced[i, j] * (y[j] - target[j])
            target[roles[i]] += step


@kernel
def stride(x: Floats, target: Floats, variance: Floats, bounds: Floats) -> tuple[float, bool]:
    """The longest move of a measured value, in deviations, and whether any bound is crossed."""
    longest, crossed = 0.0, False
    for j in range(len(x)):
        move = abs(target[j] - x[j]) / math.sqrt(variance[j])
        longest = max(longest, move) if math.isfinite(move) else math.inf
        crossed |= not bounds[0, j] <= target[j] <= bounds[1, j]
    return longest, crossed


@kernel
def sensitivities(reduced: Floats, roles: Indices, variance: Floats, t: Floats) -> None:
    """How each name follows the measured values, a row of T for each; NaN if it is unobservable.

    T has the unmeasured variables, in order, and then the terms.
    """
    n, place = len(variance), 0
    for name in range(n + len(roles)):
        row, sign = name - n, 1.0
        if name < n:
            if variance[name] < math.inf:
                continue
            row, sign = -1, -1.0
            for i in range(len(roles)):
                row = i if roles[i] == name else row
        elif roles[row] != TERM:
            continue
        observable = row >= 0
        for j in range(n if observable else 0):
            measured = variance[j] < math.inf
            t[place, j] = sign * reduced[row, j] if measured else 0.0
            observable &= measured or j == name or reduced[row, j] == 0
        for j in range(0 if observable else n):
            t[place, j] = math.nan
        place += 1
