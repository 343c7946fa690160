"""The filter of Khodabakhsh et al. (2018) on a pair of tags, with its gain updated at each row.

The output y follows the input u as  y[k] = a · (y[k−1], …) + b · (u[k], u[k−1], …) + c.  The
state is the latest true outputs. An innovation can't tell which of the two tags is wrong.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pipeline.errors import UserError
from pipeline.spec import AssetSpec
from pipeline.types import Arrays, Floats, Mask, Records
from pipeline.witnesses.filters.settings import filter_problems
from pipeline.witnesses.interface import History, Job, Outside, Step
from pipeline.witnesses.ties import TOGETHER, blank_ties

ORDER = 2
FEWEST_ROWS = 100
LONGEST_GAP = 5.5  # periods, after which a filter starts again
A, B, C = slice(ORDER), slice(ORDER, 2 * ORDER + 1), 2 * ORDER + 1
Q, R = range(2)


class FilterState(NamedTuple):
    """Each array is by filters."""

    theta: Floats  # a, b and c; NaN until learned
    noise: Floats  # Q and R
    x: Floats  # NaN until it has started
    P: Floats
    inputs: Floats  # the last few, newest first


class FiltersWitness(Outside):
    def __init__(self, spec: AssetSpec) -> None:
        if problems := list(filter_problems(spec.filters, spec.tags)):
            raise UserError("\n".join(problems))
        names, count, filters = list(spec.tags), len(spec.filters), spec.filters.values()
        self._tags = np.array([[names.index(f.input), names.index(f.output)] for f in filters])
        self._unity = [each.unity_gain for each in filters]
        shapes = ((C + 1,), (2,), (ORDER,), (ORDER, ORDER), (ORDER,))
        self.state = FilterState(*(np.full((count, *shape), np.nan) for shape in shapes))
        self.ties = blank_ties(2 * count)

    def score(self, row: Records, step: Step, testimony: Records) -> None:
        theta, (u, y) = self.state.theta, row["value"][self._tags].T
        x, P = self._predict(u)
        innovation, variance = y - x[:, 0], P[:, 0, 0] + self.state.noise[:, R]
        with np.errstate(all="ignore"):
            gain = theta[:, B].sum(axis=1) / (1 - theta[:, A].sum(axis=1))
            expected = np.column_stack([u + innovation / gain, x[:, 0]])
            variances = np.column_stack([variance / gain**2, variance])
            scores = np.outer(innovation / np.sqrt(variance), [-1, 1])
        scores[:, 0] *= np.sign(gain)
        heard = np.isfinite(expected + variances) & (step.periods < LONGEST_GAP)
        ties = self.ties
        ties["tag"], ties["group"] = self._tags.ravel(), np.arange(len(ties)) // 2 + 1
        ties["expected"] = ties["variance"] = np.nan
        ties["expected"][:, TOGETHER] = np.where(heard, expected, np.nan).ravel()
        ties["variance"][:, TOGETHER] = np.where(heard, variances, np.nan).ravel()
        fresh = heard & row["fresh"][self._tags] & np.isfinite(scores)
        ties["sudden"][:, TOGETHER] = np.where(fresh, scores, 0.0).ravel()

    def learn(self, row: Records, step: Step) -> None:
        state, readings = self.state, row[self._tags]
        u, y = np.where(readings["trusted"], readings["value"], np.nan).T
        u = np.where(np.isnan(u), state.inputs[:, 0], u)
        x, P = self._predict(u)
        # With the input in doubt, the output is simply followed.
        P[~readings["trusted"][:, 0], 0, 0] *= 1e3
        # K = P Cᵀ (C P Cᵀ + R)⁻¹;  x ← x + K (y − C x);  P ← (I − K C) P
        K = P[:, :, 0] / (P[:, :1, 0] + state.noise[:, R, None]) * np.isfinite(y)[:, None]
        state.x[:] = x + K * np.nan_to_num(y - x[:, 0])[:, None]
        state.P[:] = P - K[:, :, None] * P[:, None, 0]
        state.inputs[:] = np.column_stack([u, state.inputs[:, :-1]])
        afresh = ~np.isfinite(state.x + state.P[:, 0]).all(axis=1) | (step.periods > LONGEST_GAP)
        state.x[afresh], state.inputs[afresh] = y[afresh, None], u[afresh, None]
        state.P[afresh] = 100 * np.eye(ORDER) * state.noise[afresh].sum(axis=1)[:, None, None]

    def fit(self, history: History) -> Job[Arrays]:
        models = []
        for tags, unity in zip(self._tags, self._unity, strict=True):
            models.append(_identify(history.values[:, tags], history.follows, unity))
            yield
        return {"models": np.array(models)}

    def adopt(self, learned: Arrays) -> None:
        models = learned["models"]
        known = np.isfinite(models).all(axis=1)
        self.state.theta[known], self.state.noise[known] = np.split(models[known], [C + 1], axis=1)

    def relearn(self, tags: list[int]) -> None:
        self.state.theta[np.isin(self._tags, tags).any(axis=1)] = np.nan

    def vouchers(self, tag: int) -> list[int]:
        return [int(other) for other in self._tags[:, ::-1][self._tags == tag]]

    def _predict(self, u: Floats) -> tuple[Floats, Floats]:
        """x ← F x + b u + c;  P ← F P Fᵀ + Q"""
        state = self.state
        F = np.tile(np.eye(ORDER, k=-1), (len(u), 1, 1))
        F[:, 0] = state.theta[:, A]
        x, P = np.einsum("nij,nj->ni", F, state.x), F @ state.P @ F.transpose(0, 2, 1)
        x[:, 0] += (state.theta[:, B] * np.column_stack([u, state.inputs])).sum(axis=1)
        x[:, 0] += state.theta[:, C]
        P[:, 0, 0] += state.noise[:, Q]
        return x, P


def _identify(pair: Floats, follows: Mask, unity_gain: bool) -> Floats:
    """Least squares: a, b, c, Q and R, or NaN if there are too few rows."""
    if len(pair) < FEWEST_ROWS:
        return np.full(C + 3, np.nan)
    u, y = (sliding_window_view(each, ORDER + 1)[:, ::-1] for each in pair.T)
    whole = np.isfinite(u + y).all(axis=1) & sliding_window_view(follows[1:], ORDER).all(axis=1)
    if whole.sum() < FEWEST_ROWS:
        return np.full(C + 3, np.nan)
    design, target = np.hstack([y[whole, 1:], u[whole]]), y[whole, 0]
    if unity_gain:  # Σa + Σb = 1 is met exactly by measuring every column from the first
        rest = np.linalg.lstsq(design[:, 1:] - design[:, :1], target - design[:, 0])[0]
        theta, offset = np.append(1 - rest.sum(), rest), 0.0
    else:
        theta = np.linalg.lstsq(design - design.mean(axis=0), target - target.mean())[0]
        offset = target.mean() - design.mean(axis=0) @ theta
    variance = np.mean((target - design @ theta - offset) ** 2) + 1e-18 * np.mean(target**2)
    # Least squares has taken the noise of past outputs into its error: Q holds it, and R is small.
    return np.array([*theta, offset, variance + 1e-300, 0.01 * variance])
