"""One node's history, and the small statistics that its fits share."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from pipeline.jit import kernel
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
    settled: Mask  # the usable rows with an unbroken past, which a model of storage needs
    load: Floats

    @classmethod
    def of(cls, sides: Floats, constant: float, follows: Mask) -> "Series":
        imbalance = sides.sum(axis=1) + constant
        bridged, usable = sides[:, :2].copy(), np.isfinite(imbalance)
        for side in () if usable.all() else bridged.T:
            known = np.flatnonzero(np.isfinite(side))
            side[:] = np.interp(np.arange(len(side)), known, side[known]) if len(known) else 0.0
        # Breaks that come often are missed rows, which the live memory also runs through.
        breaks = np.flatnonzero(~follows)
        follows = follows.copy()
        follows[breaks[1:][np.diff(breaks) < SETTLING]] = True
        load = (bridged[:, 0] - bridged[:, 1]) / 2
        return cls(bridged, imbalance, follows, usable, _settled(usable, follows), load)

    def residuals(self, model: Records, memories: Floats) -> Floats:
        """Rows by views: what the model leaves unexplained."""
        stored = memories.reshape(len(memories), -1) @ model["taps"].reshape(VIEWS, -1).T
        scaled = self.sides @ (model["gain"] - 1).T
        unexplained: Floats = self.imbalance[:, None] + scaled - model["offset"] - stored
        return unexplained


def _settled(usable: Mask, follows: Mask) -> Mask:
    rows = np.arange(len(usable))
    seen = np.maximum.accumulate(np.where(usable, rows, -1))
    breaks = ~follows | (rows - seen > 3)
    settled: Mask = rows - np.maximum.accumulate(np.where(breaks, rows, 0)) >= SETTLING
    return settled & usable


def signatures(model: Records) -> Floats:
    """Views by scales by sides: the share of a step on one side that each scale sees in time."""
    shares = np.empty((VIEWS, SCALES, 2))
    if not model["dynamic"]:
        shares[:] = model["gain"][:, None]
        return shares
    for side in range(2):
        step, weights = _step_on(side)
        response = step.residuals(model, recall(model, step.sides, step.follows)[0])
        shares[:, :, side] = (weights @ response).T + model["offset"][:, None]
    return shares


@cache
def _step_on(side: int) -> tuple[Series, Floats]:
    """A unit step after the first row, and the weight that each scale gives to each row."""
    rows = round(1.25 / RATES[-1]) + 1
    sides, weights = np.zeros((rows, 3)), np.zeros((SCALES, rows))
    sides[1:, side] = 1.0
    for k, rate in enumerate(RATES):
        fading = (1 - rate) ** np.arange(round(1.25 / rate))[::-1]
        weights[k, 1 : len(fading) + 1] = fading / fading.sum()
    return Series.of(sides, 0.0, np.ones(rows, bool)), weights


def smooth(values: Floats, rate: float) -> Floats:
    """The moving average along each series (by rows), from zero, passing over NaN."""
    series = np.array(values, order="C")
    _smooth(series, rate)
    return series


@kernel
def _smooth(series: Floats, rate: float) -> None:
    for each in range(len(series)):
        average = 0.0
        for row in range(series.shape[1]):
            if not math.isnan(series[each, row]):
                series[each, row] = average = (1 - rate) * average + rate * series[each, row]


def block_means(values: Floats, length: int = BLOCK) -> Floats:
    blocks = len(values) // length
    means: Floats = values[: blocks * length].reshape(blocks, length, *values.shape[1:]).mean(1)
    return means
