"""Textbook statistics, each written once."""

import math

import numpy as np

from pipeline.jit import kernel
from pipeline.types import Floats

Z95 = 1.96
Z90 = 1.645


@kernel
def ewma(mean: float, value: float, memory: float) -> float:
    """Exponentially weighted moving average: m ← m + (x − m) / N"""
    return mean + (value - mean) / memory


@kernel
def cusum(total: float, increment: float, ceiling: float) -> float:
    """Page's cumulative sum, bounded so that it can also come down: S ← max(0, S + x)"""
    return min(max(total + increment, 0.0), ceiling)


@kernel
def student_deviance(square: float, freedom: float) -> float:
    """Twice the negative log likelihood of a squared score under Student's t: n ln(1 + z² / n)

    It is z² while z is small, and grows only slowly for the wild scores that real plants give.
    """
    return freedom * math.log1p(square / freedom)


@kernel
def log_likelihood_ratio(deviance: float, variance: float, error: float, spread: float) -> float:
    """One step of Wald's SPRT: a hypothesis with this deviance and variance against N(0, spread).

    ln Λ = ½ (e² / s + ln(s / v) − d)
    """
    return (error**2 / spread + math.log(spread / variance) - deviance) / 2


@kernel
def kalman_line(x: Floats, p: Floats, level: float, observed: float, noise: float) -> None:
    """Update a line x = (offset, slope), whose covariance is p = (p00, p01, p11).

    H = (1, level);  K = P Hᵀ / (H P Hᵀ + R);  x ← x + K (z − H x);  P ← P − K H P
    """
    h0, h1 = p[0] + p[1] * level, p[1] + p[2] * level
    s = h0 + h1 * level + noise
    innovation = observed - x[0] - x[1] * level
    x[0] += h0 / s * innovation
    x[1] += h1 / s * innovation
    p[0] = max(p[0] - h0 * h0 / s, 0.0)
    p[2] = max(p[2] - h1 * h1 / s, 0.0)
    bound = math.sqrt(p[0] * p[2])
    p[1] = min(max(p[1] - h0 * h1 / s, -bound), bound)


@kernel
def regress(
    covariance: Floats, terms: int, in_use: int, ridge: float, factor: Floats, weight: Floats
) -> float:
    """Regress variable 0 on those of the others whose bit is set, and give the variance left.

    By Cholesky: L Lᵀ w = c, which leaves c₀ − |L⁻¹ c|².
    """
    left = float(covariance[0, 0])
    for k in range(terms):
        pivot, target = covariance[k + 1, k + 1] * (1 + ridge), float(covariance[0, k + 1])
        for j in range(k):
            entry = float(covariance[k + 1, j + 1])
            for i in range(j):
                entry -= factor[k, i] * factor[j, i]
            factor[k, j] = entry / factor[j, j]
            pivot -= factor[k, j] ** 2
            target -= factor[k, j] * weight[j]
        # An infinite pivot gives a term no weight, here and in every later row.
        factor[k, k] = math.sqrt(pivot) if (in_use >> k) & 1 and pivot > 0 else np.inf
        weight[k] = target / factor[k, k]
        left -= weight[k] ** 2
    for k in range(terms - 1, -1, -1):
        for j in range(k + 1, terms):
            weight[k] -= factor[j, k] * weight[j]
        weight[k] /= factor[k, k]
    return left


@kernel
def parabola(value: float, low: float, high: float) -> float:
    """A square term across the learned range, which stays level beyond it."""
    return (min(max(value, low), high) - (low + high) / 2) ** 2 / (high - low)


def block_means(values: Floats, rows: int, least: float = 0.75) -> Floats:
    """Means over whole blocks of rows; NaN where less than a share `least` is known."""
    sums, counts = np.zeros((2, len(values) // rows, values.shape[1]))
    _add_up(np.ascontiguousarray(values, np.float64), rows, sums, counts)
    counts[counts < max(least * rows, 1)] = np.nan
    return sums / counts


def known_means(values: Floats) -> Floats:
    """Each column's mean without the NaNs; 0 if it has nothing else."""
    sums, counts = known_sums(values)
    return sums / np.maximum(counts, 1)


def known_sums(values: Floats) -> tuple[Floats, Floats]:
    """Each column's sum without the NaNs, and how many went into it."""
    sums, counts = np.zeros((2, 1, values.shape[1]))
    _add_up(np.ascontiguousarray(values, np.float64), len(values), sums, counts)
    return sums[0], counts[0]


@kernel
def _add_up(values: Floats, rows: int, sums: Floats, counts: Floats) -> None:
    for block in range(len(sums)):
        for row in range(block * rows, (block + 1) * rows):
            for column in range(values.shape[1]):
                known = math.isfinite(values[row, column])
                sums[block, column] += values[row, column] if known else 0.0
                counts[block, column] += known


def quantiles(values: Floats, shares: tuple[float, ...], fewest: int = 30) -> Floats:
    """By column, without the NaNs; far quicker than NumPy's nanquantile."""
    return sorted_quantiles(np.sort(values.T.copy()), shares, fewest)


def sorted_quantiles(ordered: Floats, shares: tuple[float, ...], fewest: int = 30) -> Floats:
    """The same, from the columns as sorted rows."""
    known = np.isfinite(ordered).sum(axis=1)
    ranks = np.rint(np.multiply.outer(shares, np.maximum(known - 1, 0))).astype(np.int64)
    return np.where(known >= fewest, ordered[np.arange(len(ordered)), ranks], np.nan)
