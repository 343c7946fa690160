"""A bounded sample of an asset's trusted history, to refit from."""

import math
from typing import NamedTuple

import numpy as np

from pipeline.jit import kernel
from pipeline.statistics import known_means
from pipeline.types import Floats, Indices, Records
from pipeline.witnesses.interface import History

RUN_ROWS = 128
RUNS = 16
NEWEST_KEPT = 6  # runs; the older ones are kept for their variety


class Runs(NamedTuple):
    values: Records  # runs by rows by tags, less `origin`, in single precision
    follows: Records
    order: Records  # when each run came; 0 for an empty place
    centres: Records  # each run's mean
    origin: Floats


def from_origin(values: Floats, origin: Floats) -> Floats:
    """The values less each tag's origin, which its first readings set."""
    if (unset := np.isnan(origin)).any():
        np.copyto(origin, np.fmin.reduce(values), where=unset)
    return values - origin


class Reservoir:
    """Keeps runs of consecutive rows. When full, it drops the old run most like another."""

    def __init__(self, tags: int) -> None:
        self.state = Runs(
            np.zeros((RUNS, RUN_ROWS, tags), np.float32),
            np.zeros((RUNS, RUN_ROWS), np.bool_),
            np.zeros(RUNS, np.int64),
            np.zeros((RUNS, tags), np.float32),
            np.full(tags, np.nan),
        )

    def add(self, values: Floats, follows: Records) -> None:
        runs, place = self.state, self._place()
        values = from_origin(values, runs.origin)
        runs.values[place], runs.follows[place] = values, follows
        runs.centres[place] = known_means(values)
        runs.order[place] = runs.order.max() + 1

    def fill(self, history: History) -> None:
        """Take in all of a history, ending with its last row."""
        short = -len(history.values) % RUN_ROWS
        values = np.pad(history.values, ((short, 0), (0, 0)), constant_values=np.nan)
        follows = np.pad(history.follows, (short, 0))
        for start in range(0, len(values), RUN_ROWS):
            self.add(values[start : start + RUN_ROWS], follows[start : start + RUN_ROWS])

    def forget(self, tags: list[int]) -> None:
        self.state.values[:, :, tags] = self.state.origin[tags] = np.nan

    def history(self, period: float) -> History:
        runs = self.state
        places = np.argsort(runs.order)[np.count_nonzero(runs.order == 0) :]
        follows = runs.follows[places]
        follows[:, 0] &= np.diff(runs.order[places], prepend=-1) == 1
        values = runs.values[places].reshape(-1, len(runs.origin)) + runs.origin
        return History(values, follows.ravel(), period)

    def _place(self) -> int:
        order = self.state.order
        if not order.all():
            return int(order.argmin())
        centres = self.state.centres
        return _most_like_another(centres, order.argsort(), np.empty(centres.shape[1]))


@kernel
def _most_like_another(centres: Records, oldest_first: Indices, weights: Floats) -> int:
    """The old run that is nearest to any other, in each tag's spread. Of two, the older."""
    for tag in range(len(weights)):
        total = squares = 0.0
        for run in range(RUNS):
            total += centres[run, tag]
        for run in range(RUNS):
            squares += (centres[run, tag] - total / RUNS) ** 2
        weights[tag] = 1 / (squares + 1e-60)
    chosen, least = oldest_first[0], math.inf
    for age in range(RUNS - NEWEST_KEPT):
        for younger in range(age + 1, RUNS):
            run, other, distance = oldest_first[age], oldest_first[younger], 0.0
            for tag in range(len(weights)):
                distance += (
                    weights[tag] * (centres[run, tag] - np.float64(centres[other, tag])) ** 2
                )
            if distance < least:
                chosen, least = run, distance
    return int(chosen)
