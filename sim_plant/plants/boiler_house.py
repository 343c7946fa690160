"""A refinery boiler: water + spray = steam, less what the drum stores on the way."""

from typing import Any

import numpy as np

from pipeline.jit import kernel
from sim_plant.plant import Floats, Plant, Records, Tag
from sim_plant.plants.blocks import clamp, lag, ramp, wander

# For each mode: steam (t/h), drum pressure (bar), steam temperature (°C), spray's share of steam.
_MODES = np.array([[60, 42, 420, 0.05], [52, 30, 380, 0.08], [64, 54, 455, 0.03]], float)
_TONNES_PER_MM = 0.008
_TONNES_PER_BAR = 0.05
_FULL_FEED = 100.0  # t/h with the valve wide open
_FUEL_PER_STEAM = 0.07

_START = {
    "swing": 0.0,  # of the users' demand, in standard deviations
    "heating_value": 0.0,  # of the fuel, likewise
    "demand": 60.0,
    "pressure_setpoint": 42.0,
    "spray_share": 0.05,
    "water": 57.0,
    "spray": 3.0,
    "draw": 57.0,  # saturated steam leaving the drum
    "firing": 57.0,  # as the steam that it will raise
    "boiling": 57.0,
    "level": 0.0,
    "pressure": 42.0,
    "temperature": 420.0,
    "feed_valve": 0.57,
    "feed_trim": 0.0,
    "firing_trim": 0.0,
}
_STATE = np.dtype([(name, "f8") for name in _START])


@kernel
def _control(s: Any, demand: Any, seconds: float) -> None:
    """Feedwater and fuel follow the demand at once, trimmed by level and pressure."""
    mode = demand.mode
    rise = ramp(s.pressure_setpoint, _MODES[mode, 1], 0.12, seconds) - s.pressure_setpoint
    s.pressure_setpoint += rise
    s.spray_share = lag(s.spray_share, _MODES[mode, 3], 40.0, seconds)
    if demand.tripped:
        s.demand = lag(s.demand, 0.0, 3.0, seconds)
    else:
        wanted = min(_MODES[mode, 0] * demand.load, 90.0) * (1 + 0.01 * s.swing)
        s.demand = ramp(s.demand, wanted, 1.0, seconds)

    low_pressure = s.pressure_setpoint - s.pressure
    if not demand.tripped:
        s.feed_trim = clamp(s.feed_trim - 4e-4 * s.level * seconds, -40.0, 40.0)
        s.firing_trim = clamp(s.firing_trim + 2e-3 * low_pressure * seconds, -20.0, 20.0)
    raised = s.demand * (1 - s.spray_share)
    s.feed_valve = clamp((raised - 0.2 * s.level + s.feed_trim) / _FULL_FEED, 0.0, 1.0)
    stored = rise / seconds * 3600 * _TONNES_PER_BAR
    firing = raised + stored + 1.5 * low_pressure + s.firing_trim
    s.firing = lag(s.firing, 0.0 if demand.tripped else clamp(firing, 0.0, 110.0), 3.0, seconds)


@kernel
def _respond(s: Any, demand: Any, seconds: float) -> None:
    hours = seconds / 3600
    leak = demand.leak * _MODES[0, 0]
    s.water = lag(s.water, s.feed_valve * _FULL_FEED, 3.0, seconds)
    s.spray = lag(s.spray, s.demand * s.spray_share, 8.0, seconds)
    s.draw = lag(s.draw, s.demand * (1 - s.spray_share), 20.0, seconds)
    s.boiling = lag(s.boiling, s.firing * (1 + 0.004 * s.heating_value), 20.0, seconds)
    s.level = clamp(s.level + (s.water - s.draw - leak) * hours / _TONNES_PER_MM, -380.0, 380.0)
    # Leaking water takes about a third of the heat that the same mass of steam would.
    surplus = s.boiling - s.draw - 0.3 * leak - 0.002 * s.pressure
    s.pressure = max(s.pressure + surplus * hours / _TONNES_PER_BAR, 1.0)
    superheated = _MODES[demand.mode, 2] + 0.3 * (s.firing - s.draw) + 0.2 * (s.draw - 57)
    target = _saturation(s.pressure) if demand.tripped else superheated
    s.temperature = lag(s.temperature, target, 300.0 if demand.tripped else 45.0, seconds)


@kernel
def _saturation(bar: float) -> float:
    """The boiling point in °C, within 2 °C from 10 to 100 bar."""
    return float(100.2 * bar**0.247)


@kernel
def _run(state: Records, demand: Records, chance: Floats, seconds: float, truth: Floats) -> None:
    s = state[0]
    for k in range(len(demand)):
        s.swing = wander(s.swing, chance[k, 0], 200.0, seconds)
        s.heating_value = wander(s.heating_value, chance[k, 1], 600.0, seconds)
        _control(s, demand[k], seconds)
        _respond(s, demand[k], seconds)
        steam = s.draw + s.spray
        values = (
            s.water,
            s.spray,
            steam,
            s.firing * _FUEL_PER_STEAM,
            s.level,
            s.pressure,
            _saturation(s.pressure),
            s.pressure - 5e-4 * steam**2,
            s.temperature,
            100 * s.feed_valve,
            s.pressure_setpoint,
        )
        for column, value in enumerate(values):
            truth[k, column] = value


class BoilerHouse:
    disturbances = 2

    def __init__(self) -> None:
        self._state = np.array([tuple(_START.values())], _STATE)

    def advance(self, demand: Records, chance: Floats, seconds: float, truth: Floats) -> None:
        _run(self._state, demand, chance, seconds, truth)


BOILER_HOUSE = Plant(
    name="boiler_house",
    title="Refinery boiler house",
    period=1.0,
    tags=(
        Tag("water", "t/h", 0.3, -5, 110, "Feedwater flow"),
        Tag("spray", "t/h", 0.05, -1, 12, "De-superheater spray flow"),
        Tag("steam", "t/h", 0.3, -5, 110, "Steam flow"),
        Tag("fuel", "t/h", 0.02, -0.5, 9, "Fuel gas flow"),
        Tag("drum_level", "mm", 1.0, -400, 400, "Drum level"),
        Tag("drum_pressure", "bar", 0.05, 0, 80, "Drum pressure"),
        Tag("drum_temperature", "degC", 0.2, 0, 350, "Drum temperature"),
        Tag("steam_pressure", "bar", 0.05, -5, 80, "Superheater outlet pressure"),
        Tag("steam_temperature", "degC", 0.5, 0, 550, "Superheater outlet temperature"),
        Tag("feed_valve", "%", 0, 0, 100, "Feedwater valve", "output"),
        Tag("pressure_setpoint", "bar", 0, 0, 80, "Drum pressure setpoint", "setpoint"),
    ),
    balances=("water + spray = steam",),
    modes=("high_pressure", "low_pressure", "very_high_pressure"),
    places=("drum",),
    start=BoilerHouse,
)
