"""Turn true values into readings: noise, then whatever faults stand."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sim_plant.plant import Floats, Plant
from sim_plant.scenario import SensorFault, rows_of

# A label's code and name are those of the pipeline's verdict on such a fault.
LABELS = {
    "spike": (1, "spike"),
    "bias": (2, "bias"),
    "drift": (3, "drift"),
    "precision_degradation": (4, "precision_degradation"),
    "dead": (5, "failure_dead"),
    "random": (6, "failure_random"),
    "dropout": (8, "missing"),
}
_USUAL_SIZE = 10  # sigmas
_DRIFT_SECONDS = 300


@dataclass
class _Standing:
    fault: SensorFault
    column: int
    first: int
    end: float
    seed: int
    anchor: float = math.nan  # the healthy reading just before it began
    rng: np.random.Generator | None = None


class Sensors:
    def __init__(self, plant: Plant, period: float, seed: np.random.SeedSequence) -> None:
        self._tags = plant.tags
        self._columns = {name: column for column, name in enumerate(plant.tag_names)}
        self._sigmas = np.array([tag.sigma for tag in plant.tags], float)
        self._period = period
        self._noise, self._seeds = map(np.random.default_rng, seed.spawn(2))
        self._faults: list[_Standing] = []
        self._last: Floats | None = None

    def add(self, fault: SensorFault, now: int) -> None:
        first, end = rows_of(fault, self._period, now)
        seed = int(self._seeds.integers(2**63))
        self._faults.append(_Standing(fault, self._columns[fault.tag], first, end, seed))

    def standing(self, now: int) -> list[SensorFault]:
        return [each.fault for each in self._faults if each.first <= now]

    def clear(self, now: int, tag: str | None) -> None:
        self._faults = [
            each for each in self._faults if each.first > now or tag not in (None, each.fault.tag)
        ]

    def read(self, truth: Floats, now: int) -> tuple[Floats, NDArray[np.uint8]]:
        """The readings and their labels, for rows that start at row `now`."""
        healthy = truth + self._sigmas * self._noise.standard_normal(truth.shape)
        before = healthy[0] if self._last is None else self._last
        readings, labels = healthy.copy(), np.zeros(truth.shape, np.uint8)
        end = now + len(truth)
        for each in self._faults:
            if each.first >= end:
                continue
            low, high = max(each.first - now, 0), int(min(each.end, end)) - now
            if each.first >= now:
                each.anchor = (healthy[low - 1] if low else before)[each.column]
            span = (slice(low, high), each.column)
            readings[span] = self._distort(each, readings[span], now + low - each.first)
            labels[span] = LABELS[each.fault.kind][0]
        self._faults = [each for each in self._faults if each.end > end]
        self._last = healthy[-1].copy()
        return readings, labels

    def _distort(self, each: _Standing, readings: Floats, age: int) -> Floats | float:
        fault, tag, rows = each.fault, self._tags[each.column], len(readings)
        usual = _USUAL_SIZE * (tag.sigma or 0.005 * (tag.high - tag.low))
        size = usual if fault.size is None else fault.size
        each.rng = each.rng or np.random.default_rng(each.seed)
        match fault.kind:
            case "spike" | "bias":
                return readings + size
            case "drift":
                seconds = (age + 1 + np.arange(rows)) * self._period
                return readings + size * seconds / (fault.duration or _DRIFT_SECONDS)
            case "precision_degradation":
                return readings + size * each.rng.standard_normal(rows)
            case "dead":
                return each.anchor if fault.size is None else fault.size
            case "random" if fault.size is None:
                return each.rng.uniform(tag.low, tag.high, rows)
            case "random":
                return each.anchor + size * each.rng.uniform(-1, 1, rows)
            case _:
                return math.nan
