"""A pumping station with a calendar: days, seasons, a weekly change of pump, and wear."""

import math
from typing import Any

import numpy as np

from pipeline.jit import kernel
from sim_plant.plant import DAY, Floats, Plant, Records, Tag
from sim_plant.plants.blocks import lag, wander

_YEAR = 365 * DAY
_USUAL_FLOW = 400.0  # m3/h
_LIFTS = np.array([4.0, 5.5])  # bar at no flow, in each mode
_EFFICIENCIES = np.array([0.78, 0.75])
_IDLE_POWER = 8.0  # kW that a running pump draws at no flow
_DUTY_SECONDS, _FIRST_CHANGE = 7 * DAY, 3 * DAY + 10 * 3600
_CALIBRATION_FROM, _CALIBRATION_SECONDS = 6 * 3600, 900
_STANDARD = 2.0  # mg/l in the solution that the analyser is calibrated on
_ROLLOVER = 1e6  # m3

_START = {
    "clock": 0.0,  # seconds since the new year
    "swing": 0.0,  # of the town's demand, in standard deviations
    "split": 0.0,  # of the flow between the filters, likewise
    "weather": 0.0,  # likewise
    "residual": 0.0,  # of chlorine, likewise
    "inflow": _USUAL_FLOW,
    "north": 0.6 * _USUAL_FLOW,
    "south": 0.4 * _USUAL_FLOW,
    "outflow": _USUAL_FLOW,
    "total": 250_000.0,
    "lift": 4.0,
    "pressure": 5.0,
    "ambient": 0.0,
    "chlorine": 0.9,
    "calibrating": 0.0,
}
_STATE = np.dtype([(name, "f8") for name in _START])
_PUMP = np.dtype([("running", "f8"), ("power", "f8"), ("warming", "f8")])


@kernel
def _cycle(clock: float, length: float, peak: float) -> float:
    return math.cos(math.tau * (clock - peak) / length)


@kernel
def _flow(s: Any, demand: Any, season: float, seconds: float) -> None:
    """The town draws most in the morning and in summer, through two filters side by side."""
    habit = 1 + 0.15 * math.sin(math.tau * s.clock / DAY) + 0.05 * (1 + season)
    wanted = _USUAL_FLOW * demand.load * habit * (1 + 0.01 * s.swing)
    s.inflow = lag(s.inflow, 0.0 if demand.tripped else wanted, 5.0, seconds)
    leak = demand.leak * _USUAL_FLOW
    filtered = max(s.inflow - leak * (demand.place == 0), 0.0)
    s.north = filtered * (0.6 + 0.01 * s.split)
    s.south = filtered - s.north
    s.outflow = max(filtered - leak * (demand.place == 1), 0.0)
    s.total = (s.total + s.outflow * seconds / 3600) % _ROLLOVER
    s.lift = lag(s.lift, _LIFTS[demand.mode], 40.0, seconds)
    s.pressure = s.lift + (s.inflow / _USUAL_FLOW) ** 2


@kernel
def _pump(s: Any, pumps: Records, demand: Any, seconds: float) -> None:
    """The duty pump does all the work. A worn one draws more for it, and runs warmer."""
    duty = math.floor((s.clock - _FIRST_CHANGE) / _DUTY_SECONDS + 1) % len(pumps)
    for number in range(len(pumps)):
        pump = pumps[number]
        pump.running = number == duty and not demand.tripped
        sound = _IDLE_POWER + s.inflow * s.pressure / 36 / _EFFICIENCIES[number]
        pump.power = pump.running * sound * (1 + demand.wear[number])
        pump.warming = lag(pump.warming, 0.3 * pump.power, 1800.0, seconds)


@kernel
def _analyse(s: Any, season: float) -> None:
    """Less chlorine lasts in warm water. Once a day the cell is filled with a standard."""
    s.calibrating = 0 <= s.clock % DAY - _CALIBRATION_FROM < _CALIBRATION_SECONDS
    s.chlorine = _STANDARD if s.calibrating else 0.8 - 0.1 * season + 0.04 * s.residual


@kernel
def _run(
    state: Records, pumps: Records, demand: Records, chance: Floats, seconds: float, truth: Floats
) -> None:
    s, a, b = state[0], pumps[0], pumps[1]
    for k in range(len(demand)):
        s.swing = wander(s.swing, chance[k, 0], 600.0, seconds)
        s.split = wander(s.split, chance[k, 1], 6 * 3600.0, seconds)
        s.weather = wander(s.weather, chance[k, 2], 3 * DAY, seconds)
        s.residual = wander(s.residual, chance[k, 3], 2 * 3600.0, seconds)
        season = _cycle(s.clock, _YEAR, 200 * DAY)
        s.ambient = 14 + 9 * season + 4 * _cycle(s.clock, DAY, 15 * 3600.0) + 2.5 * s.weather
        _flow(s, demand[k], season, seconds)
        _pump(s, pumps, demand[k], seconds)
        _analyse(s, season)
        values = (
            s.inflow,
            s.north,
            s.south,
            s.outflow,
            math.floor(100 * s.total) / 100,
            s.pressure,
            a.running,
            b.running,
            a.power,
            b.power,
            s.ambient + a.warming,
            s.ambient + b.warming,
            s.ambient,
            s.chlorine,
            s.calibrating,
        )
        for column, value in enumerate(values):
            truth[k, column] = value
        s.clock += seconds


class PumpStation:
    disturbances = 4

    def __init__(self) -> None:
        self._state = np.array([tuple(_START.values())], _STATE)
        self._pumps = np.array([(1, 79, 24), (0, 0, 0)], _PUMP)

    def advance(self, demand: Records, chance: Floats, seconds: float, truth: Floats) -> None:
        _run(self._state, self._pumps, demand, chance, seconds, truth)


PUMP_STATION = Plant(
    name="pump_station",
    title="Water pumping station",
    period=300.0,
    longest_step=60.0,
    tags=(
        Tag("inflow", "m3/h", 2.0, -20, 900, "Flow from the pumps"),
        Tag("north", "m3/h", 1.2, -12, 600, "Flow through the north filter"),
        Tag("south", "m3/h", 0.8, -8, 400, "Flow through the south filter"),
        Tag("outflow", "m3/h", 2.0, -20, 900, "Flow to the town"),
        Tag("total", "m3", 0, 0, _ROLLOVER, "Water delivered", kind="total"),
        Tag("pressure", "bar", 0.02, 0, 16, "Discharge pressure"),
        Tag("run_a", "", 0, 0, 1, "Pump A is running", kind="state"),
        Tag("run_b", "", 0, 0, 1, "Pump B is running", kind="state"),
        Tag("power_a", "kW", 0.4, -5, 400, "Pump A power"),
        Tag("power_b", "kW", 0.4, -5, 400, "Pump B power"),
        Tag("casing_a", "degC", 0.2, -30, 150, "Pump A casing temperature"),
        Tag("casing_b", "degC", 0.2, -30, 150, "Pump B casing temperature"),
        Tag("ambient", "degC", 0.1, -30, 60, "Pump hall temperature"),
        Tag("chlorine", "mg/l", 0.01, 0, 5, "Free chlorine", ignore_when="calibrating"),
        Tag("calibrating", "", 0, 0, 1, "The analyser is being calibrated", kind="state"),
    ),
    balances=("inflow = north + south", "north + south = outflow"),
    modes=("low_reservoir", "high_reservoir"),
    places=("splitter", "mixer"),
    machines=("pump_a", "pump_b"),
    start=PumpStation,
)
