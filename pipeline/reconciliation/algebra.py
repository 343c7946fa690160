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
SIZE, SOLUTION, ENDS = range(3)  # rows of `work`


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
    columns: Floats,
    work: Floats,
) -> None:
    """G V Gᵀ = UᵀU over the rows that check, marking each that follows from those above it."""
    m, n, multiples = len(roles), len(variance), work[SOLUTION]
    ends, column_ends = work[ENDS], work[SIZE]
    for j in range(n):
        columns[j, :] = column_ends[j] = 0.0
    for i in range(m):
        for j in range(n if roles[i] == CHECK else 0):
            if g[i, j] != 0:
                columns[j, i], column_ends[j] = g[i, j], i + 1
    for i in range(m):
        row = upper[i]
        row[:] = 0.0
        if roles[i] != CHECK:
            continue
        for j in range(n):
            multiples[j] = g[i, j] * variance[j] if variance[j] < math.inf else 0.0
        for pair in range(len(shared)):
            first, second = pairs[pair, 0], pairs[pair, 1]
            if variance[first] < math.inf and variance[second] < math.inf:
                multiples[second] += g[i, first] * shared[pair]
        _add_rows(row, multiples[:n], columns, i, column_ends)
        whole = row[i]
        for k in range(i):
            multiples[k] = -upper[k, i]
        _add_rows(row, multiples[:i], upper, i, ends)
        if not row[i] > DEPENDENCE * whole:
            roles[i] = DEPENDENT
        scale = 1 / math.sqrt(row[i])
        for k in range(i, m):
            row[k] = row[k] * scale if roles[i] == roles[k] == CHECK else 0.0
        ends[i] = _end_of(row)


@kernel
def _add(target: Floats, multiple: float, source: Floats, start: int, end: int) -> None:
    into, added = target[start:end], source[start:end]
    for j in range(len(into)):
        into[j] += multiple * added[j]


@kernel
def _add_rows(target: Floats, multiples: Floats, rows: Floats, start: int, ends: Floats) -> None:
    """Add a multiple of each row, from `start` to its last zeros. Four at once save on memory."""
    p = q = r = s = held = end = 0
    for k in range(len(multiples)):
        if multiples[k] == 0:
            continue
        p, q, r, s, held, end = q, r, s, k, held + 1, max(end, int(ends[k]))
        if held == 4:
            a, b, c, d = multiples[p], multiples[q], multiples[r], multiples[s]
            into, first, second = target[start:end], rows[p, start:end], rows[q, start:end]
            third, fourth = rows[r, start:end], rows[s, start:end]
            for j in range(len(into)):
                into[j] += a * first[j] + b * second[j] + c * third[j] + d * fourth[j]
            held = end = 0
    for _ in range(held):
        _add(target, multiples[s], rows[s], start, end)
        s, r = r, q


@kernel
def _end_of(row: Floats) -> int:
    """Where its last zeros begin."""
    end = len(row)
    while end and row[end - 1] == 0:
        end -= 1
    return end


@kernel
def whiten(g: Floats, roles: Indices, upper: Floats, h: Floats, work: Floats) -> int:
    """H = U⁻ᵀ G, whose rows are independent checks of unit variance. Gives how many."""
    count, multiples, ends = 0, work[SOLUTION], work[ENDS]
    for i in range(len(roles)):
        if roles[i] != CHECK:
            continue
        row, above, scale = h[count], 0, 1 / upper[i, i]
        for j in range(len(row)):
            row[j] = scale * g[i, j]
        for k in range(i):
            multiples[above] = -scale * upper[k, i]
            above += roles[k] == CHECK
        _add_rows(row, multiples[:count], h, 0, ends)
        ends[count] = _end_of(row)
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
