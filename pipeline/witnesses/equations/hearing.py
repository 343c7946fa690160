"""The measurement test of each variable at each time scale, and who is explained away by whom."""

from typing import NamedTuple

import numpy as np

from pipeline.types import Floats, Indices, Mask
from pipeline.witnesses.balances.kernels import SEARCH

LOUD = 3.0  # score from which a variable is supposed faulty, to see what is then left
TIE = 14.0  # least lead in squared score; chance gives a wrong one this much once in 10,000 looks
MOST_SUSPECTS = 4
WEAKEST = 30.0  # of its own deviation: a vaguer estimate of a variable is no check on it


class Tests(NamedTuple):
    """Scales by variables, with NaN where the others can't tell."""

    size: Floats  # the estimated error
    variance: Floats
    blamed: Floats  # for the variables left out: errors that explain all they can, never NaN

    def scores(self) -> Floats:
        """Of this row alone, and of the best longer scale."""
        with np.errstate(invalid="ignore"):
            signed = np.where(self.variance > 0, self.size / np.sqrt(self.variance), 0.0)
        longer = signed[1:][np.abs(signed[1:]).argmax(axis=0), np.arange(signed.shape[1])]
        return np.array([signed[0], np.sign(longer) * np.sqrt(np.maximum(longer**2 - SEARCH, 0))])

    def loudness(self) -> Floats:
        loudness: Floats = np.abs(self.scores()).max(axis=0)
        return loudness


class Tie(NamedTuple):
    members: Indices
    tests: Tests  # with all of them trusted


def seen_by(h: Floats, errors: Floats) -> Floats:
    """The checks' residuals, for errors that are scales by variables."""
    return (h @ errors[:, :, None])[:, :, 0]


class Hearing:
    def __init__(self, h: Floats, residual: Floats, variance: Floats) -> None:
        """`h` is scales by checks by variables, and `residual` scales by checks."""
        self._h, self._residual = h, residual[:, :, None]
        self._pull = (self._residual.mT @ h)[:, 0]
        self._weight = np.einsum("kij,kij->kj", h, h)
        self._variance = variance

    def of(self, errors: Floats) -> "Hearing":
        return Hearing(self._h, seen_by(self._h, errors), self._variance)

    def without(self, out: Mask) -> Tests:
        """Test each variable against all the others but these."""
        pull, weight, blamed = self._pull, self._weight, np.zeros(self._weight.shape)
        absent = (out & (weight[0] > 0)).nonzero()[0]
        if len(absent):
            length = np.sqrt(weight[:, absent] + 1e-300)
            # Their errors could show along the columns of `basis`, so those tell nothing more.
            basis, sizes, mixes = np.linalg.svd(self._h[:, :, absent] / length[:, None], False)
            kept = (sizes > 1e-6 * sizes[:, :1])[:, None]
            basis, mixes = basis * kept, mixes.mT * kept
            inverse = mixes / np.where(kept, sizes[:, None], 1.0)
            along, shown = basis.mT @ self._h, basis.mT @ self._residual
            blamed[:, absent] = (inverse @ shown)[:, :, 0] / length
            pull, weight = pull - (shown.mT @ along)[:, 0], weight - (along**2).sum(axis=1)
        variance = 1 / np.where(weight > 1e-10 * self._weight, weight, np.nan)
        size = pull * variance
        if len(absent):
            alone = (mixes**2).sum(axis=2) > 1 - 1e-6
            variance[:, absent] = np.where(alone, (inverse**2).sum(axis=2) / length**2, np.nan)
            size[:, absent] = blamed[:, absent]
        variance[:, ~(variance[0] < WEAKEST**2 * self._variance)] = np.nan
        return Tests(size + 0 * variance, variance, blamed)

    def isolate(self, out: Mask, tests: Tests, heard: Mask) -> tuple[Tests, list[Tie]]:
        """Leave out the loudest until all are quiet, then see who could take each one's place.

        `tests` are those without `out`. Only a variable that is `heard` can be suspected.
        """
        suspected, tests = self._eliminate(out, tests, heard)
        loudness = tests.loudness() * heard
        if (suspected != out).any() and (out & heard).any():
            # A tag that was wrongly distrusted needs a second suspect, where the right one doesn't.
            others, afresh = self._eliminate(out & ~heard, self.without(out & ~heard), heard)
            if (others & heard).sum() < (suspected & (loudness > LOUD)).sum():
                suspected, tests, loudness = others, afresh, afresh.loudness() * heard
        ties, free = [], ~suspected
        order = np.argsort(-loudness * suspected, kind="stable")[: 2 * MOST_SUSPECTS]
        for suspect in order[suspected[order] & (loudness[order] > LOUD)]:
            together = self.without(suspected & (np.arange(len(out)) != suspect))
            rivals = together.loudness() * heard
            members = free & (rivals**2 > max(rivals[suspect] ** 2 - TIE, 0.0))
            if members.any():
                free &= ~members
                ties.append(Tie(np.array([suspect, *members.nonzero()[0]]), together))
        return tests, ties

    def _eliminate(self, out: Mask, tests: Tests, heard: Mask) -> tuple[Mask, Tests]:
        suspected, loudness = out, tests.loudness() * heard
        for _ in range(MOST_SUSPECTS):
            next_one = (loudness * ~suspected).argmax()
            if suspected[next_one] or loudness[next_one] < LOUD:
                break
            wider = suspected | (np.arange(len(out)) == next_one)
            after = (trial := self.without(wider)).loudness() * heard
            # Chance must not blur a plain case, by adding a tag that looks much like its suspect.
            blurred = suspected & (loudness**2 > 2 * TIE) & (after < loudness / 2)
            if loudness[next_one] ** 2 < 2 * TIE and blurred.any():
                break
            suspected, tests, loudness = wider, trial, after
        return suspected, tests
