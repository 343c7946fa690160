"""Robust least squares, by Huber's weights."""

import numpy as np

from pipeline.jit import kernel
from pipeline.order_statistics import median, select_quantile
from pipeline.statistics import regress
from pipeline.types import Floats

LIMIT = 2 * 1.4826  # times the median error: two standard deviations
ROUNDS = 4
STEADYING = 1e-12  # of a feature's own size, for those that follow from the others


def ridge(features: Floats, target: Floats, start: Floats, penalty: float) -> Floats:
    """The coefficients of features by rows, pulled toward `start` by `penalty` a row."""
    series, change = np.array([target - start @ features, *features]), np.zeros(len(start))
    gram, factor = np.empty((2, len(series), len(series)))
    weights, spare = np.ones((2, len(target)))
    for turn in range(ROUNDS):
        if turn:
            _reweigh(series, change, weights, spare)
        np.matmul(series * weights, series.T, out=gram)
        _solve(gram, penalty * weights.sum(), factor, change)
    return np.asarray(start + change, float)


def regression(features: Floats, target: Floats) -> tuple[Floats, Floats]:
    """The coefficients, and their standard errors."""
    found, gram = ridge(features, target, np.zeros(len(features)), 0.0), features @ features.T
    inverse = np.linalg.inv(gram + np.diag(STEADYING * gram.diagonal() + 1e-200))
    return found, np.sqrt(error_variance(target - found @ features) * inverse.diagonal())


def error_variance(errors: Floats) -> float:
    """A regression's error variance, made larger as far as the errors follow each other."""
    limit = LIMIT * median(np.abs(errors))
    errors = np.minimum(np.maximum(errors, -limit), limit)
    total = float(errors @ errors)
    if total == 0:
        return 0.0
    following = min(max(float(errors[1:] @ errors[:-1]) / total, 0.0), 0.9)
    return float(total / max(len(errors) - 4, 1) * (1 + following) / (1 - following))


@kernel
def _reweigh(series: Floats, slopes: Floats, weights: Floats, spare: Floats) -> None:
    """The series are the target, then the features."""
    for row in range(len(weights)):
        error = series[0, row]
        for k in range(len(slopes)):
            error -= slopes[k] * series[k + 1, row]
        weights[row] = spare[row] = abs(error)
    limit = LIMIT * select_quantile(spare, len(spare), 0.5) + 1e-300
    for row in range(len(weights)):
        weights[row] = limit / max(weights[row], limit)


@kernel
def _solve(gram: Floats, penalty: float, factor: Floats, slopes: Floats) -> None:
    for k in range(1, len(gram)):
        gram[k, k] += penalty
    regress(gram, len(slopes), (1 << len(slopes)) - 1, STEADYING, factor, slopes)
