"""The Bell-Åström drum boiler, with loops on its pressure, power and level."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pipeline.equations.drum_boiler import COEFFICIENTS, DRUM_VOLUME, Triple, advance, level
from pipeline.jit import kernel
from sim_plant.plant import Floats, Plant, Records, Tag
from sim_plant.plants.blocks import clamp, lag, ramp

# Pressure, power and level at three of the model's published operating points.
_SETPOINTS = np.array([[118.8, 85.06, 0.32], [108.0, 66.65, 0.0], [97.2, 50.52, -0.32]])
_HOUSE_LOAD = 3.0  # MW left after a trip
_USUAL_FEED = 76.6  # kg/s
_JOLTS = (0.01, 0.02, 0.005)  # process noise on each state, per root second

_START = {
    "pressure": 118.8,
    "power": 85.06,
    "density": 470.8,
    "level": 0.32,
    "pressure_setpoint": 118.8,
    "power_setpoint": 85.06,
    "level_setpoint": 0.32,
    "fuel_trim": 0.0,
    "valve_trim": 0.0,
    "feed_trim": 0.0,
}
_STATE = np.dtype([(name, "f8") for name in _START])


@kernel
def _move_setpoints(s: Any, demand: Any, seconds: float) -> None:
    mode = demand.mode
    s.pressure_setpoint = ramp(s.pressure_setpoint, _SETPOINTS[mode, 0], 0.08, seconds)
    s.level_setpoint = ramp(s.level_setpoint, _SETPOINTS[mode, 2], 0.002, seconds)
    if demand.tripped:
        s.power_setpoint = lag(s.power_setpoint, _HOUSE_LOAD, 5.0, seconds)
    else:
        power = clamp(_SETPOINTS[mode, 1] * demand.load, _HOUSE_LOAD, 115.0)
        s.power_setpoint = ramp(s.power_setpoint, power, 0.4, seconds)


@kernel
def _control(s: Any, seconds: float) -> Triple:
    """Feed-forward from the nominal model, trimmed by three PI loops."""
    c = COEFFICIENTS
    head = s.pressure**1.125
    low_power = s.power_setpoint - s.power
    low_level = s.level_setpoint - s.level
    low_pressure = s.pressure_setpoint - s.pressure
    s.valve_trim = clamp(s.valve_trim + 1e-4 * low_power * seconds, -0.15, 0.15)
    s.feed_trim = clamp(s.feed_trim + 0.4 * clamp(low_level, -0.05, 0.05) * seconds, -50.0, 50.0)
    s.fuel_trim = clamp(s.fuel_trim + 1e-4 * low_pressure * seconds, -0.15, 0.15)

    valve = clamp((c[4] + c[5] * s.power_setpoint / head) / c[3] + s.valve_trim, 0.2, 1.0)
    steam = (c[7] * valve - c[8]) * s.pressure
    feedwater = clamp((steam + 150.0 * low_level + s.feed_trim) / c[6], 0.0, 1.0)
    heat = c[0] * valve * head + c[2] * feedwater + 0.02 * low_pressure + s.fuel_trim
    return clamp(heat / c[1], 0.0, 1.0), valve, feedwater


@kernel
def _run(
    state: Records, c: Floats, demand: Records, chance: Floats, seconds: float, truth: Floats
) -> None:
    s = state[0]
    root = math.sqrt(seconds)
    for k in range(len(demand)):
        _move_setpoints(s, demand[k], seconds)
        u = _control(s, seconds)
        x = (s.pressure, s.power, s.density)
        s.level = level(x, u, c)
        for column, value in enumerate((s.pressure, s.power, s.level, u[0], u[1], u[2])):
            truth[k, column] = value

        x = advance(x, u, c, seconds)
        lost = demand[k].leak * _USUAL_FEED * seconds  # kg of saturated water, and its heat
        s.pressure = clamp(x[0] - 0.001 * lost + _JOLTS[0] * root * chance[k, 0], 35.0, 200.0)
        s.power = x[1] + _JOLTS[1] * root * chance[k, 1]
        s.density = max(x[2] - lost / DRUM_VOLUME + _JOLTS[2] * root * chance[k, 2], 150.0)


@dataclass
class DrumBoiler:
    """Give other `coefficients` for a plant that differs from its model."""

    coefficients: Floats = field(default_factory=COEFFICIENTS.copy)
    disturbances: int = field(default=3, init=False)

    def __post_init__(self) -> None:
        self._state = np.array([tuple(_START.values())], _STATE)

    def advance(self, demand: Records, chance: Floats, seconds: float, truth: Floats) -> None:
        _run(self._state, self.coefficients, demand, chance, seconds, truth)


DRUM_BOILER = Plant(
    name="drum_boiler",
    title="160 MW drum boiler",
    period=5.0,
    tags=(
        Tag("pressure", "kg/cm2", 0.297, 0, 200, "Drum pressure"),
        Tag("power", "MW", 0.213, -10, 180, "Electrical output"),
        Tag("level", "m", 0.002, -2, 2, "Drum level"),
        Tag("fuel", "", 0, 0, 1, "Fuel valve", "output"),
        Tag("valve", "", 0, 0, 1, "Steam valve", "output"),
        Tag("feedwater", "", 0, 0, 1, "Feedwater valve", "output"),
    ),
    balances=(),
    modes=("high", "middle", "low"),
    places=("drum",),
    start=DrumBoiler,
    model="drum_boiler",
)
