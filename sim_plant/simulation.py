"""Run a plant, in one go or a few rows at a time, with the same result.

>>> from sim_plant.scenario import SensorFault
>>> run = simulate("cooling_water", 100, SensorFault("bias", "f2", at=60, size=8), seed=1)
>>> run.readings.shape, int(run.faults[:, 1].astype(bool).sum())
((100, 6), 40)
"""

import math
import zlib
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.errors import UserError
from sim_plant.operation import Operation
from sim_plant.plant import Floats, Plant
from sim_plant.plants import plant_named
from sim_plant.scenario import Incident, SensorFault, check
from sim_plant.sensors import Sensors

SHORTEST_PERIOD, LONGEST_PERIOD = 0.01, 3600.0
_STEPS_AT_ONCE = 100_000


class Run(NamedTuple):
    """Arrays of rows by tags, or of rows."""

    time: Floats  # seconds from the start
    readings: Floats  # NaN in a dropout
    truth: Floats
    faults: NDArray[np.uint8]  # 0, or the code of the pipeline's `Fault`
    events: NDArray[np.uint8]  # 0, or 1 + the position in `EVENT_KINDS`
    mode: NDArray[np.int64]  # the position in `Plant.modes`


class Simulation:
    """One seeded plant. With `load_changes`, its load ramps about twice an hour."""

    def __init__(
        self,
        plant: Plant | str,
        *,
        seed: int = 0,
        period: float | None = None,
        load_changes: bool = True,
    ) -> None:
        self.plant = plant_named(plant) if isinstance(plant, str) else plant
        self.period = float(self.plant.period if period is None else period)
        if not SHORTEST_PERIOD <= self.period <= LONGEST_PERIOD:
            raise UserError(
                f"The period must be from {SHORTEST_PERIOD:g} to {LONGEST_PERIOD:g} seconds."
            )
        self.rows = 0
        seeds = np.random.SeedSequence([seed, zlib.crc32(self.plant.name.encode())]).spawn(3)
        self._process = self.plant.start()
        self._chance = np.random.default_rng(seeds[0])
        self._sensors = Sensors(self.plant, self.period, seeds[1])
        self._operation = Operation(self.plant, self.period, seeds[2], load_changes)

    def inject(self, *incidents: Incident) -> None:
        """Plan faults and events. One whose time has passed starts with the next row."""
        for incident in incidents:
            check(incident, self.plant)
            if isinstance(incident, SensorFault):
                self._sensors.add(incident, self.rows)
            else:
                self._operation.add(incident, self.rows)

    def standing(self) -> list[Incident]:
        """The faults and events that touch the next row."""
        return [*self._sensors.standing(self.rows), *self._operation.standing(self.rows)]

    def clear(self, tag: str | None = None) -> None:
        """End one tag's standing faults, or with no tag every standing fault and event."""
        self._sensors.clear(self.rows, tag)
        if tag is None:
            self._operation.clear(self.rows)

    def run(self, rows: int) -> Run:
        """The next rows; at least one."""
        now = self.rows
        demand, events = self._operation.demand(now, rows)
        steps = math.ceil(self.period / self.plant.longest_step)
        truth = np.empty((rows, len(self.plant.tags)))
        at_once = _STEPS_AT_ONCE // steps
        for first in range(0, rows, at_once):
            part = np.repeat(demand[first : first + at_once], steps)
            chance = self._chance.standard_normal((len(part), self._process.disturbances))
            fine = np.empty((len(part), truth.shape[1]))
            self._process.advance(part, chance, self.period / steps, fine)
            truth[first : first + at_once] = fine[::steps]
        readings, faults = self._sensors.read(truth, now)
        self.rows += rows
        time = np.arange(now, now + rows, dtype=np.float64) * self.period
        return Run(time, readings, truth, faults, events, demand["mode"].copy())


def simulate(
    plant: Plant | str,
    rows: int,
    *incidents: Incident,
    seed: int = 0,
    period: float | None = None,
    load_changes: bool = True,
) -> Run:
    simulation = Simulation(plant, seed=seed, period=period, load_changes=load_changes)
    simulation.inject(*incidents)
    return simulation.run(rows)
