"""What is known of each variable before a row is solved: a reading, and how far it may be off."""

from typing import NamedTuple

import numpy as np

from pipeline.reconciliation.linearised import Errors
from pipeline.reconciliation.solver import Solution
from pipeline.reconciliation.system import System
from pipeline.spec import fixed_and_share
from pipeline.statistics import Z95
from pipeline.types import Floats, Mask
from pipeline.witnesses.balances.closing import GUESSED_NOISE
from pipeline.witnesses.interface import Step

DAY = 86_400.0
LEAST_READING = 0.01  # of the highest so far: a share of a reading of zero is not certainty
LONGEST_STEP = 5.5  # periods, across which a rate can be taken


class MeterState(NamedTuple):
    noise: Floats  # by tag, as learned; NaN until then
    peak: Floats
    previous: Floats  # the last trusted reading of each tag that has a rate
    constants: Floats
    covariance: Floats  # of the constants, from noise and drift
    leaning: Floats  # constants by tags: how a lasting error of each tag has moved them


class Readings(NamedTuple):
    """By variable. An unmeasured name has NaN and infinite noise."""

    values: Floats
    noise: Floats  # the variance that averages away
    lasting: Floats  # and the one that doesn't
    known: Mask  # the noise is given or learned, not guessed


class Meters:
    """A constant is one more reading: its estimate so far, which each row then improves."""

    def __init__(self, system: System) -> None:
        tags, settings = [system.spec.tags[n] for n in system.tags], system.spec.reconciliation
        self._sigma = np.array([fixed_and_share(tag.sigma) for tag in tags]).reshape(-1, 2).T
        accuracy = np.array([fixed_and_share(tag.accuracy) for tag in tags]).reshape(-1, 2)
        self._accuracy = accuracy.T / Z95
        self.given, self.rated = self._sigma.any(axis=0), self._accuracy.any(axis=0)
        self._moving = np.array([system.tags.index(name) for name in system.rates], np.int64)
        ends = np.cumsum([len(tags), len(system.rates), len(system.constants)]).tolist()
        self.tags, self.rates = slice(ends[0]), slice(*ends[:2])
        self.constants, self._count = slice(*ends[1:]), len(system.variables)
        priors = [(each.start, each.spread, each.drift) for each in settings.constants.values()]
        start, self._spread, self._drift = np.array(priors).reshape(-1, 3).T
        linked = [
            (system.tags.index(first), system.tags.index(second), correlation)
            for one, other, correlation in settings.correlations
            for first, second in ((one, other), (other, one))
            if first in system.tags and second in system.tags
        ]
        self._correlations = np.array([each[2] for each in linked])
        self._between = ~np.eye(len(start), dtype=np.bool_)
        pairs = np.array([each[:2] for each in linked], np.int64).reshape(-1, 2)
        self._pairs = np.vstack([pairs, np.argwhere(self._between) + ends[1]])
        self.state = MeterState(
            np.full(len(tags), np.nan),
            np.zeros(len(tags)),
            np.full(len(self._moving), np.nan),
            start.copy(),
            np.diag(self._spread**2),
            np.zeros((len(start), len(tags))),
        )

    def read(self, values: Floats, step: Step, lent: Floats | None = None) -> Readings:
        """As in VDI 2048, an accuracy is a 95 % limit, and alone it is enough to weigh by."""
        state, count = self.state, self._count
        size = np.fmax(np.abs(values), LEAST_READING * state.peak)
        guessed = GUESSED_NOISE * np.fmax(size, state.peak) * ~self.rated
        learned = state.noise
        if lent is not None:  # it may be a guess too
            learned = np.where(self.rated & np.isnan(learned), np.nan, lent)
        sigma = np.where(np.isnan(learned), guessed, learned)
        sigma = np.where(self.given, self._sigma[0] + self._sigma[1] * size, sigma)
        read = Readings(
            np.full(count, np.nan), np.full(count, np.inf), np.zeros(count), np.ones(count, bool)
        )
        read.values[self.tags], read.known[self.tags] = values, self.given | (learned > 0)
        read.noise[self.tags] = np.maximum(sigma, 1e-8 * size + 1e-12) ** 2
        read.lasting[self.tags] = (self._accuracy[0] + self._accuracy[1] * size) ** 2
        if len(self._moving):
            rates = (values[self._moving] - state.previous) / step.seconds
            read.values[self.rates] = rates if step.periods < LONGEST_STEP else np.nan
            read.noise[self.rates] = 2 * read.noise[self._moving] / step.seconds**2
            read.known[self.rates] = read.known[self._moving]
        if len(state.constants):
            read.values[self.constants], read.noise[self.constants] = state.constants, 0.0
            read.lasting[self.constants] = np.diag(self._doubt(read.lasting))
        return read

    def usable(self, read: Readings, trusted: Mask) -> Mask:
        """By variable, from the tags that are trusted."""
        usable = np.isfinite(read.values)
        usable[self.tags] &= trusted
        usable[self.rates] &= trusted[self._moving]
        return usable

    def errors(self, variance: Floats, lasting: Floats) -> Errors:
        if not len(self._pairs):
            return Errors(variance)
        first, second = self._pairs[: len(self._correlations)].T
        shared = self._correlations * np.sqrt(variance[first] * variance[second])
        shared = np.concatenate((shared, self._doubt(lasting)[self._between]))
        return Errors(variance, self._pairs, np.where(np.isfinite(shared), shared, 0.0))

    def move_on(self, read: Readings, usable: Mask, step: Step) -> None:
        state, values = self.state, np.where(usable, read.values, np.nan)[self.tags]
        np.fmax(state.peak, np.abs(values), out=state.peak)
        state.previous[:] = values[self._moving]
        if len(state.constants):
            state.covariance[:] += np.diag(self._drift**2 * step.seconds / DAY)

    def improve_constants(self, read: Readings, solution: Solution) -> Floats:
        """Give how far they moved. Schmidt's filter: the meters' lasting errors never average."""
        state, part = self.state, self.constants
        prior, gains = self._doubt(read.lasting), solution.spread.gains(np.r_[part])
        share = np.linalg.solve(prior, state.covariance).T
        move: Floats = share @ (solution.x[part] - state.constants)
        left = state.covariance - share @ (prior - gains[:, part] @ prior) @ share.T
        state.constants[:] += move
        state.covariance[:] = (left + left.T) / 2 + np.diag(1e-9 * np.diag(prior))
        leaning = gains[:, part] @ state.leaning + gains[:, self.tags]
        state.leaning[:] += share @ (leaning - state.leaning)
        return move

    def doubt_constants(self) -> None:
        self.state.covariance[:] = np.diag(self._spread**2)

    def _doubt(self, lasting: Floats) -> Floats:
        leaning = self.state.leaning
        doubt: Floats = self.state.covariance + leaning * lasting[self.tags] @ leaning.T
        return doubt
