"""The equations linearised at one point, for one choice of what is measured."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pipeline.reconciliation import algebra
from pipeline.reconciliation.algebra import CHECK, TERM
from pipeline.types import Floats, Indices, Mask

NO_PAIRS = np.zeros((0, 2), np.int64)


class Errors(NamedTuple):
    """The covariance V of the readings' errors. What is not measured has infinite variance."""

    variance: Floats
    pairs: Indices = NO_PAIRS  # each both ways round
    shared: Floats = np.zeros(0)

    def weigh(self, rows: Floats) -> Floats:
        """rows · V, with zeros for what is not measured."""
        measured = self.variance < np.inf
        weighed = rows * np.where(measured, self.variance, 0.0)
        if len(self.shared):
            shared = self.shared * measured[self.pairs].all(axis=1)
            np.add.at(weighed.T, self.pairs[:, 0], (rows[:, self.pairs[:, 1]] * shared).T)
        return weighed


class Spread(NamedTuple):
    """How the readings' errors reach the results. Names are the variables, then the terms."""

    errors: Errors
    h: Floats  # independent checks of unit variance, by variables
    derived: Indices  # the names that are not measured
    t: Floats  # how they follow the measured values; NaN if they are unobservable

    def variances(self, names: int) -> Floats:
        """The diagonal of T (V − V Hᵀ H V) Tᵀ."""
        hv, variances = self.errors.weigh(self.h), np.empty(names)
        variances[: hv.shape[1]] = self.errors.variance - np.einsum("ij,ij->j", hv, hv)
        if len(self.derived):
            gained = self.t @ hv.T
            prior = np.einsum("ij,ij->i", self.errors.weigh(self.t), self.t)
            variances[self.derived] = prior - np.einsum("ij,ij->i", gained, gained)
        return np.maximum(variances, 0.0)

    def following(self) -> Floats:
        """T for all names, measured or not."""
        variables = self.h.shape[1]
        rows = np.eye(max(variables, self.derived.max(initial=0) + 1), variables)
        rows[self.derived] = self.t
        return rows

    def gains(self, names: Indices) -> Floats:
        """How these results move with each reading: T (I − V Hᵀ H)."""
        rows = self.following()[names]
        gains: Floats = rows - (self.errors.weigh(rows) @ self.h.T) @ self.h
        return gains

    def redundant(self) -> Mask:
        measured = self.errors.variance < np.inf
        share = (self.h**2).sum(axis=0) * np.where(measured, self.errors.variance, 0.0)
        redundant: Mask = share > 1e-12
        return redundant


class Linearised:
    """Work space, so that a row allocates little."""

    def __init__(self, equations: int, terms: int, variables: int) -> None:
        rows = equations + terms
        self._fresh_roles = np.repeat([CHECK, TERM], [equations, terms])
        self._terms = np.ones(terms, np.bool_)
        self.roles = self._fresh_roles.copy()
        self.reduced = np.zeros((rows, variables + 1))
        self._upper, self._columns, self._work = _work_space(rows, variables)

    def forget_dependence(self) -> None:
        self.roles[:] = self._fresh_roles

    def reduce(self, matrix: Floats, x: Floats, y: Floats, errors: Errors) -> None:
        """Equations once found to be dependent stay out: off the solutions they seem not to be."""
        algebra.eliminate(matrix, x, y, errors.variance, self.roles, self.reduced, self._work)
        algebra.factorise(self.reduced, self.roles, *errors, self._upper, self._columns, self._work)

    def target(self, x: Floats, y: Floats, errors: Errors) -> Floats:
        target = np.empty(len(x))
        algebra.advance(self.reduced, self.roles, self._upper, *errors, x, y, target, self._work)
        return target

    def spread(self, errors: Errors) -> Spread:
        variables = len(errors.variance)
        h = np.empty((len(self.roles), variables))
        count = algebra.whiten(self.reduced, self.roles, self._upper, h, self._work)
        derived = np.concatenate((errors.variance == np.inf, self._terms)).nonzero()[0]
        t = np.empty((len(derived), variables))
        algebra.sensitivities(self.reduced, self.roles, errors.variance, t)
        return Spread(errors, h[:count], derived, t)

    def checks(self) -> Floats:
        """G: the independent equations that are left among the measured names."""
        checks: Floats = self.reduced[self.roles == CHECK, :-1]
        return checks


def whitened(checks: Floats, errors: Sequence[Errors]) -> Floats:
    """H for each of these other Vs. A check that has become dependent gives a row of zeros."""
    every = np.empty((len(errors), *checks.shape))
    upper, columns, work = _work_space(*checks.shape)
    for place, (each, h) in enumerate(zip(errors, every, strict=True)):
        ratio = each.variance / errors[0].variance
        if place and not len(each.shared) and np.ptp(ratio) < 1e-12 * ratio[0]:
            np.divide(every[0], np.sqrt(ratio[0]), out=h)  # H goes as one over the root of V
            continue
        roles = np.full(len(checks), CHECK)
        algebra.factorise(checks, roles, *each, upper, columns, work)
        h[algebra.whiten(checks, roles, upper, h, work) :] = 0.0
    return every


def _work_space(rows: int, variables: int) -> tuple[Floats, Floats, Floats]:
    return np.zeros((rows, rows)), np.zeros((variables, rows)), np.zeros((3, max(rows, variables)))
