"""A large error is heard again, on the mean readings since the plant last moved.

It drags a row's solution to where the equations have other slopes, and there it may look like a
neighbour's. So the mean is solved without each suspect in turn, and heard from the best solution.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pipeline.reconciliation.linearised import Errors
from pipeline.reconciliation.solver import Solver, Unsolved
from pipeline.types import Floats, Indices, Mask
from pipeline.witnesses.equations.hearing import MOST_SUSPECTS, TIE

LARGE = 3.0  # deviations of one reading; smaller errors don't bend the equations
MOVED = 4.5  # deviations from its mean, by which one reading ends a steady stretch
LONGEST = 256  # rows that a mean remembers
SETTLED_ROWS = 32  # of a stretch that is worth hearing whenever it began; and between trials
MOST_VALUES = 2000  # that are solved for in one trial, which bounds its time
# Rows of the stretch; those that it had at its last trial; and rows on end with a large error.
ROWS, TRIED, DOUBTED = range(3)


class Review(NamedTuple):
    mean: Floats  # by variable
    counts: Indices
    suspects: Indices  # from the last trial, likeliest first; -1 for none, or for several
    points: Floats  # the solution without each

    @classmethod
    def none(cls, variables: int) -> "Review":
        counts, suspects = np.zeros(3, np.int64), np.zeros(MOST_SUSPECTS, np.int64)
        return cls(np.zeros(variables), counts, suspects, np.zeros((MOST_SUSPECTS, variables)))

    def extended(self, values: Floats, variance: Floats, doubted: bool) -> "Review":
        """With one more row."""
        rows, tried, before = self.counts.tolist()
        near = (values - self.mean) ** 2 * rows < MOVED**2 * variance * (rows + 1)
        if rows and (near | np.isnan(values)).all():
            mean = self.mean + (values - self.mean) / min(rows + 1, LONGEST)
        else:
            mean, rows, tried = values, 0, 0
        return self._replace(mean=mean, counts=np.array([rows + 1, tried, (before + 1) * doubted]))

    @property
    def rows(self) -> int:
        return min(int(self.counts[ROWS]), LONGEST)

    @property
    def applies(self) -> bool:
        """A short stretch knows less of an old error than the moving averages do."""
        affordable = MOST_SUSPECTS * len(self.mean) <= MOST_VALUES
        return affordable and bool(0 < min(self.counts[DOUBTED] / 2, SETTLED_ROWS) <= self.rows)

    @property
    def trial_due(self) -> bool:
        rows, tried, _ = self.counts.tolist()
        return bool(rows - tried >= min(tried / 2, SETTLED_ROWS))

    def tried(
        self, solver: Solver, y: Floats, errors: Errors, x: Floats, out: Mask, order: Indices
    ) -> "Review":
        """Leave out those that are `out` already, or else any one of these others."""
        choices = [(-1, out)] * int(out.sum() > 1)
        choices += [(each, np.arange(len(x)) == each) for each in order[: MOST_VALUES // len(x)]]
        for search in (False, True):  # fresh starts are slow, so they are the last resort
            found, fits = [], False
            for suspect, absent in choices:
                fewer = errors._replace(variance=np.where(absent, np.inf, errors.variance))
                with suppress(Unsolved):
                    rest = solver.solve(np.where(absent, np.nan, y), fewer, x, search)
                    found.append((rest.chi2 + TIE * absent.sum(), suspect, rest.x))
                    fits |= rest.fits
            if fits:
                break
        suspects, points = np.full(MOST_SUSPECTS, -1), np.full(self.points.shape, np.nan)
        for place, (_, suspect, point) in enumerate(sorted(found)[:MOST_SUSPECTS]):
            suspects[place], points[place] = suspect, point
        return Review(self.mean, self.counts[[ROWS, ROWS, DOUBTED]], suspects, points)

    def signatures(self, h: Floats, y: Floats, variance: Floats) -> Floats:
        """H, with each suspect's column along the chord to its solution, not along the tangent."""
        bent = h.copy()
        for suspect, point in zip(self.suspects, self.points, strict=True):
            error = y[suspect] - point[suspect]
            if suspect >= 0 and error**2 > LARGE**2 * variance[suspect]:
                bent[:, :, suspect] += h @ (point - self.points[0]) / error
        return bent
