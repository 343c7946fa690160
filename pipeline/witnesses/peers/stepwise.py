"""Forward selection for many targets at once."""

import numpy as np

from pipeline.types import Floats, Indices

NONE = -1  # in place of a term


class Stepwise:
    """A regression for each target column, which takes in terms by pivoted Cholesky.

    The correlations are horizons by columns by columns. A target has the same terms at each.
    """

    def __init__(self, correlations: Floats, targets: Indices, ridge: float, most: int) -> None:
        self._rows, self._targets, self._ridge = correlations.swapaxes(0, 1), targets, ridge
        self._each, self._steps = np.arange(len(targets)), 0
        self._shared = self._rows[targets]
        self._left = np.tile(np.diagonal(correlations, axis1=1, axis2=2), (len(targets), 1, 1))
        self._factor = np.empty((len(targets), len(correlations), most, len(self._rows)))

    def unexplained(self) -> Floats:
        """The target's variance that is left, by target and horizon."""
        return self._left[self._each, :, self._targets]

    def gains(self) -> Floats:
        """How much of that each column would explain."""
        return self._shared**2 / (self._left + self._ridge)

    def take(self, terms: Indices) -> None:
        each, factor = self._each, self._factor[:, :, : self._steps]
        new = self._rows[terms]
        new -= (factor[each, :, :, terms][:, :, None] @ factor)[:, :, 0]
        pivots = self._left[each, :, terms] + self._ridge
        new *= ((terms != NONE)[:, None] / np.sqrt(pivots))[..., None]
        self._factor[:, :, self._steps] = new
        self._left = np.maximum(self._left - new**2, 0)
        self._shared -= new * new[each, :, self._targets, None]
        self._steps += 1


def packed(terms: Indices) -> Indices:
    """Each row with its `NONE`s moved to the end, and no column that holds nothing else."""
    terms = np.take_along_axis(terms, np.argsort(terms == NONE, axis=1, kind="stable"), axis=1)
    return terms[:, (terms != NONE).any(axis=0)]
