"""One node's history, and the small statistics that its fits share."""

from typing import NamedTuple

import numpy as np

from pipeline.jit import kernel
from pipeline.order_statistics import median, quantile
from pipeline.types import Floats, Mask, Records
from pipeline.witnesses.balances.holdup import recall
from pipeline.witnesses.balances.state import RATES, SCALES, VIEWS

BLOCK = 32  # rows whose mean counts as one observation
SETTLING = 40  # rows after a break in which the memory is still wrong


class Series(NamedTuple):
    sides: Floats  # rows by (inflow, minus outflow), bridged over missing readings
    imbalance: Floats  # NaN where a reading is missing
    follows: Mask
    usable: Mask

    @classmethod
    def of(cls, sides: Floats, constant: float, follows: Mask) -> "Series":
        imbalance = sides.sum(axis=1) + constant
        bridged = np.zeros((len(sides), 2))
        rows = np.arange(len(sides))
        for side in range(2):
            if (known := np.isfinite(sides[:, side])).any():
                bridged[:, side] = np.interp(rows, rows[known], sides[known, side])
        # Breaks that come often are missed rows, which the live memory also runs through.
        breaks = np.flatnonzero(~follows)
        follows = follows.copy()
        follows[breaks[1:][np.diff(breaks) < SETTLING]] = True
        return cls(bridged, imbalance, follows, np.isfinite(imbalance))

    @property
    def load(self) -> Floats:
        return (self.sides[:, 0] - self.sides[:, 1]) / 2

    def settled(self) -> Mask:
        """The usable rows with an unbroken past, which a model of storage needs."""
        rows = np.arange(len(self.usable))
        seen = np.maximum.accumulate(np.where(self.usable, rows, -1))
        breaks = ~self.follows | (rows - seen > 3)
        settled: Mask = rows - np.maximum.accumulate(np.where(breaks, rows, 0)) >= SETTLING
        return settled & self.usable

    def residuals(self, model: Records, memories: Floats) -> Floats:
        """Rows by views: what the model leaves unexplained."""
        stored = memories.reshape(len(memories), -1) @ model["taps"].reshape(VIEWS, -1).T
        scaled = self.sides @ (model["gain"] - 1).T
        unexplained: Floats = self.imbalance[:, None] + scaled - model["offset"] - stored
        return unexplained


def signatures(model: Records) -> Floats:
    """Views by scales by sides: the share of a step on one side that each scale sees in time."""
    rows = round(1.25 / RATES[-1]) + 1
    shares = np.empty((VIEWS, SCALES, 2))
    for side in range(2):
        sides = np.zeros((rows, 3))
        sides[1:, side] = 1.0
        step = Series.of(sides, 0.0, np.ones(rows, bool))
        response = step.residuals(model, recall(model, step.sides, step.follows)[0])
        for k, rate in enumerate(RATES):
            weights = (1 - rate) ** np.arange(round(1.25 / rate))[::-1]
            shares[:, k, side] = weights @ response[1 : len(weights) + 1] / weights.sum()
    shares += model["offset"][:, None, None]
    return shares


def smooth(values: Floats, rate: float) -> Floats:
    """The moving average down each column, from zero, passing over NaN."""
    columns = np.array(values[:, None] if values.ndim == 1 else values, order="C")
    _smooth(columns, rate)
    return columns.reshape(values.shape)


@kernel
def _smooth(columns: Floats, rate: float) -> None:
    for column in range(columns.shape[1]):
        average = 0.0
        for row in range(len(columns)):
            if not np.isnan(columns[row, column]):
                average += rate * (columns[row, column] - average)
                columns[row, column] = average


def block_means(values: Floats, length: int = BLOCK) -> Floats:
    blocks = len(values) // length
    means: Floats = values[: blocks * length].reshape(blocks, length, *values.shape[1:]).mean(1)
    return means


def spread(values: Floats) -> float:
    """The standard deviation about zero, unmoved by a wild tenth."""
    sizes = np.abs(values)
    kept = sizes[sizes <= 2.5 * quantile(sizes, 0.9)]
    return float(np.sqrt(np.mean(kept**2)))


def huber_weights(errors: Floats) -> Floats:
    limit = 2 * 1.4826 * median(np.abs(errors)) + 1e-300
    weights: Floats = limit / np.maximum(np.abs(errors), limit)
    return weights


def error_variance(errors: Floats) -> float:
    """A regression's error variance, made larger as far as the errors follow each other."""
    total = float(errors @ errors)
    if total == 0:
        return 0.0
    following = np.clip(errors[1:] @ errors[:-1] / total, 0.0, 0.9)
    return float(total / max(len(errors) - 4, 1) * (1 + following) / (1 - following))
