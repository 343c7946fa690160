"""Many small regressions at once, each given by a covariance matrix."""

import numpy as np

from pipeline.types import Floats, Indices

NONE = -1  # in place of a term


class Stepwise:
    """Regressions that take in one term at a time, by pivoted Cholesky.

    The covariances are regressions by horizons by columns by columns. A regression takes the same
    terms at all of its horizons.
    """

    def __init__(
        self, covariances: Floats, targets: Indices, ridge: Floats | float, most: int
    ) -> None:
        self._covariances, self._targets, self._ridge = covariances, targets, ridge
        self._each, self._steps = np.arange(len(targets)), 0
        self._left = np.diagonal(covariances, axis1=2, axis2=3).copy()
        self._shared = covariances[self._each, :, targets]
        self._factor = np.empty((*covariances.shape[:2], most, covariances.shape[2]))

    def unexplained(self) -> Floats:
        """The target's variance that is left, by regression and horizon."""
        return self._left[self._each, :, self._targets]

    def gains(self) -> Floats:
        """How much of that each column would explain."""
        return self._shared**2 / (self._left + self._ridge)

    def take(self, terms: Indices) -> None:
        each, factor = self._each, self._factor[:, :, : self._steps]
        new = self._covariances[each, :, terms]
        new -= (factor[each, :, :, terms][:, :, None] @ factor)[:, :, 0]
        pivots = (self._left + self._ridge)[each, :, terms]
        new *= ((terms != NONE)[:, None] / np.sqrt(pivots))[..., None]
        self._factor[:, :, self._steps] = new
        self._left = np.maximum(self._left - new**2, 0)
        self._shared -= new * new[each, :, self._targets, None]
        self._steps += 1


def packed(terms: Indices) -> Indices:
    """Each row with its `NONE`s moved to the end, and no column that holds nothing else."""
    terms = np.take_along_axis(terms, np.argsort(terms == NONE, axis=1, kind="stable"), axis=1)
    return terms[:, (terms != NONE).any(axis=0)]


def residual_weights(covariances: Floats, ridge: float) -> Floats:
    """The weights that turn column 0 and its terms into a residual: 1, then minus the slopes."""
    among = covariances[..., 1:, 1:]
    steadied = among + np.eye(among.shape[-1]) * (ridge * among + 1e-60)
    weights = np.ones(covariances.shape[:-1])
    weights[..., 1:] = -np.linalg.solve(steadied, covariances[..., 1:, :1])[..., 0]
    return weights
