"""Minimise (y − x)ᵀ V⁻¹ (y − x) where the equations hold, within bounds, by Gauss-Newton."""

from collections.abc import Iterator, Sequence
from importlib import import_module
from itertools import islice
from typing import NamedTuple

import numpy as np

from pipeline.expressions.syntax import STEAM, shorten
from pipeline.reconciliation import start
from pipeline.reconciliation.algebra import DEPENDENT, TERM, is_closed, stride
from pipeline.reconciliation.linearised import Errors, Linearised, Spread
from pipeline.reconciliation.system import System
from pipeline.reconciliation.tape import Tape
from pipeline.types import Floats

SETTLED = 2e-3  # deviations: no measured value moves further in the last step
COLLAPSED = 1e-6  # of an unmeasured name's `start`
BETTER = 4.0  # χ², by which a fresh start must win for the last row's valley to be left
MOST_STEPS = 50
MOST_HALVINGS = 24  # of steps that leave the domain, in one descent
SEARCH_ROWS = 16
MOST_STARTS = 3  # that lead to a point where the equations hold


class Solution(NamedTuple):
    x: Floats  # the variables; those that are unobservable are at some value that fits
    values: Floats  # the variables, then the terms; NaN if unobservable
    variances: Floats
    chi2: float
    dof: int
    spread: Spread

    @property
    def fits(self) -> bool:
        """Sound readings fail this about once in a thousand rows (Wilson and Hilferty)."""
        variance = 2 / (9 * max(self.dof, 1))
        return bool(self.chi2 <= max(self.dof, 1) * (1 - variance + 3.1 * variance**0.5) ** 3)


class Unsolved(Exception):
    """The row has no solution that can be vouched for. The message says why."""


def is_search_due(failures: float) -> bool:
    """A plant that is shut down fails row after row, so then it is searched only now and then."""
    return failures % SEARCH_ROWS == 0


class Solver:
    """It keeps nothing from row to row: the caller gives the last solution."""

    def __init__(self, system: System) -> None:
        self.system, self._equations = system, len(system.equations)
        self.tape = Tape([*system.equations, *system.terms.values()], system.variables)
        self.linearised = Linearised(self._equations, len(system.terms), len(system.variables))
        self.usual = start.usual_values(system, self.tape)
        self._bounds = np.repeat([[-np.inf], [np.inf]], len(system.variables), axis=1)
        for place, name in enumerate(system.tags):
            tag = system.spec.tags[name]
            self._bounds[0, place] = -np.inf if tag.min is None else tag.min
            self._bounds[1, place] = np.inf if tag.max is None else tag.max
        guessed = np.isin(system.variables, list(system.spec.reconciliation.start))
        self._negligible = np.where(guessed, COLLAPSED * np.abs(self.usual), 0.0)
        if np.isfinite(self._bounds).any():
            import_module("scipy.optimize")  # now, so that no row has to wait for it
        self._strayed = ""  # why the last point that had no value had none

    def solve(self, y: Floats, errors: Errors, last: Floats, search: bool = True) -> Solution:
        """`y` is NaN where the variance is infinite. `last` is an earlier `x`, or NaN.

        A warm start stays in its valley. If it fails or fits poorly, `search` tries fresh starts.
        """
        self._strayed = ""
        with np.errstate(all="ignore"):
            warm = self._from(last, y, errors) if last[0] == last[0] else None
            if warm and warm.fits and not self._has_collapsed(warm):
                return warm
            best, afresh = warm, last * np.nan if warm else last
            if last[0] == last[0]:
                tries = 0 if not search else 1 if warm else 3
            else:
                tries = start.GUESSES if search else 1
            if warm and not tries:
                return warm
            bar = warm.chi2 - BETTER if warm and not self._has_collapsed(warm) else np.inf
            for x in islice(self._starts(y, errors, afresh, tries), MOST_STARTS):
                cold = self._from(x, y, errors)
                if cold and cold.chi2 < bar and not self._has_collapsed(cold):
                    return cold
                if best := best or cold:
                    break
            if best and (best := self._from(best.x, y, errors)):
                return best
        raise Unsolved(self._strayed or "the equations did not converge")

    def relinearise(self, x: Floats, errors: Errors, without: Sequence[int] = ()) -> None:
        """At a point where the equations hold, and at which the tape stands."""
        self.linearised.forget_dependence()
        self.linearised.roles[list(without)] = DEPENDENT
        self.linearised.reduce(self.tape.matrix, x, x, errors)

    def _starts(self, y: Floats, errors: Errors, last: Floats, tries: int) -> Iterator[Floats]:
        """Points where the equations hold. Fitting the unmeasured names first may zero them."""
        guided = not np.isnan(self.usual)[np.isnan(y)].any()
        for attempt, guess in enumerate(islice(start.guesses(y, self.usual, last), tries)):
            for near in (True, False) if guided and attempt < 2 else (False,):
                if not self._evaluate(guess):
                    break
                x = start.project(self.tape, self._equations, guess, errors.variance, near)
                if x is not None:
                    yield x

    def _has_collapsed(self, solution: Solution) -> bool:
        """Flows of zero meet any balance of components, and a warm start never leaves them."""
        return bool((np.abs(solution.x) < self._negligible).any())

    def _evaluate(self, x: Floats) -> bool:
        if (row := self.tape.evaluate(x)) >= self._equations:
            return True
        if not self._strayed:
            step, text = self.tape.culprit(row), shorten(self.system.texts[row][1])
            what = "is outside the steam tables" if step.operation in STEAM else "has no value"
            self._strayed = f'{step.operation} {what} at column {step.column} of "{text}"'
        return False

    def _from(self, x: Floats, y: Floats, errors: Errors) -> Solution | None:
        """Which equations are dependent is decided where they hold: at the start, and the end."""
        linear, matrix, variance = self.linearised, self.tape.matrix, errors.variance
        if not self._evaluate(x):
            return None
        linear.forget_dependence()
        share, before, decided, halvings = 1.0, np.inf, True, 0
        for _ in range(MOST_STEPS):
            linear.reduce(matrix, x, y, errors)
            target = linear.target(x, y, errors)
            length, crossed = stride(x, target, variance, self._bounds)
            if crossed and length < np.inf:
                target = self._bounded(target, linear.spread(errors))
                length = stride(x, target, variance, self._bounds)[0]
            if not length < np.inf:
                return None
            if length < SETTLED and is_closed(matrix, x, variance, linear.roles, DEPENDENT):
                if not is_closed(matrix, x, variance, linear.roles, TERM) and decided:
                    return None
                if decided or DEPENDENT not in linear.roles.tolist():
                    return self._solution(x, y, errors)
                linear.forget_dependence()
                decided = True
                continue
            # With large adjustments the steps may swing to and fro.
            share = max(share / 2, 0.1) if length > max(0.9 * before, SETTLED) else share
            step = target - x if share == 1 or length < SETTLED else share * (target - x)
            while not self._evaluate(moved := x + step):
                step, halvings = step / 2, halvings + 1
                if halvings > MOST_HALVINGS:
                    return None
            x, before, decided = moved, length, False
        return None

    def _bounded(self, target: Floats, spread: Spread) -> Floats:
        """The nearest solution within the bounds, from the dual: a non-negative least squares."""
        low, high = self._bounds
        gains, weigh, moved = spread.following()[: len(target)], spread.errors.weigh, target
        observable, signs = gains[:, 0] == gains[:, 0], np.zeros(len(target))
        gains[~observable] = 0.0
        while (crossed := ((moved < low) | (moved > high)) & observable & (signs == 0)).any():
            signs += crossed * np.copysign(1.0, low - moved)  # +1 for a lower bound
            held = signs.nonzero()[0]
            sign, rows = signs[held, None], weigh(gains[held])
            pulls = gains @ ((rows - weigh(rows @ spread.h.T @ spread.h)) * sign).T
            gaps = (np.where(signs > 0, low, high) - target)[held] * sign[:, 0]
            moved = target + pulls @ _forces(pulls[held] * sign, gaps)
        return np.where(observable, np.minimum(np.maximum(moved, low), high), target)

    def _solution(self, x: Floats, y: Floats, errors: Errors) -> Solution:
        spread = self.linearised.spread(errors)
        values = np.concatenate((x, self.tape.matrix[self._equations :, -1]))
        variances = spread.variances(len(values))
        values += 0 * variances  # NaN where they are
        variances += 0 * values
        return Solution(x, values, variances, _chi2(y - x, errors), len(spread.h), spread)


def _forces(gram: Floats, gaps: Floats) -> Floats:
    """The multipliers of the bounds that have been crossed; NaN if they can't all be met."""
    if len(gaps) == 1:
        forces: Floats = gaps / gram[0]
        return forces
    from scipy.optimize import nnls

    scale = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    try:
        root = np.linalg.cholesky(gram / np.outer(scale, scale) + 1e-12 * np.eye(len(gaps)))
        forces = nnls(root.T, np.linalg.solve(root, gaps / scale))[0] / scale
    except (ValueError, RuntimeError, np.linalg.LinAlgError):
        return gaps * np.nan
    return forces


def _chi2(adjustments: Floats, errors: Errors) -> float:
    measured = errors.variance < np.inf
    squares = adjustments**2 / errors.variance
    if not len(errors.shared):
        return float(squares[measured].sum())
    linked = np.intersect1d(errors.pairs, measured.nonzero()[0])
    measured[linked] = False
    covariance = errors.weigh(1.0 * (linked[:, None] == np.arange(len(measured))))[:, linked]
    joint = adjustments[linked] @ np.linalg.solve(covariance, adjustments[linked])
    return float(squares[measured].sum() + joint)
