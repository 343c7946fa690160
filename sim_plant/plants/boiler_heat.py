"""The boiler house with the temperatures that its heat balances need, true to IAPWS-IF97."""

from dataclasses import replace

import numpy as np
from seuif97 import ph, pt, px

from sim_plant.plant import Floats, Records, Tag
from sim_plant.plants.boiler_house import BOILER_HOUSE, BoilerHouse

_T, _H = 1, 4  # the library's numbers for temperature and enthalpy; it takes MPa
_FEED_BAR, _FEED_TEMPERATURE = 70.0, 130.0
_GAS_PER_FUEL, _GAS_CP = 19.0, 1.15  # kg/kg, and kJ/(kg K)
_ECONOMISER = 0.6  # effectiveness
_TRICKLE = 1e-6  # t/h, so that a tripped plant divides by no zero

_EQUIPMENT = f"""
[assets.boiler_house.streams]
raised = {{ p = "steam_pressure", t = "superheater_temperature", fluid = "steam" }}
spray = {{ flow = "spray", p = {_FEED_BAR}, t = "feed_temperature" }}
steam = {{ flow = "steam", p = "steam_pressure", t = "steam_temperature", fluid = "steam" }}
feed = {{ flow = "water", p = {_FEED_BAR}, t = "feed_temperature" }}
warmed = {{ flow = "water", p = {_FEED_BAR}, t = "economiser_temperature" }}
gas = {{ flow = "flue_gas", t = "gas_temperature", cp = {_GAS_CP} }}
stack = {{ flow = "flue_gas", t = "stack_temperature", cp = {_GAS_CP} }}

[assets.boiler_house.equipment]
attemperator = {{ kind = "attemperator", inlets = ["raised", "spray"], outlets = ["steam"] }}
economiser = {{ kind = "exchanger", hot = ["gas", "stack"], cold = ["feed", "warmed"] }}
drum = {{ kind = "saturated", p = "drum_pressure", t = "drum_temperature" }}

[assets.boiler_house.reconciliation]
terms.flue_gas = "{_GAS_PER_FUEL} * kg_s(fuel)"
units.flue_gas = "kg/s"
"""


class HeatedBoilerHouse(BoilerHouse):
    def advance(self, demand: Records, chance: Floats, seconds: float, truth: Floats) -> None:
        usual = np.empty((len(demand), len(BOILER_HOUSE.tags)))
        super().advance(demand, chance, seconds, usual)
        truth[:] = [_with_heat(*row) for row in usual.tolist()]


def _with_heat(*usual: float) -> tuple[float, ...]:
    water, spray, steam, fuel, level, drum, _, pressure, temperature, *controls = usual
    feed, p = pt(_FEED_BAR / 10, _FEED_TEMPERATURE, _H), max(pressure, 0.5) / 10
    temperature = max(temperature, px(p, 1.0, _T) + 0.1)
    leaving = pt(p, temperature, _H)
    raised = leaving + min(spray / (steam - spray + _TRICKLE), 0.2) * (leaving - feed)
    gas = _FEED_TEMPERATURE + 60.0 * fuel
    capacity = _GAS_PER_FUEL * _GAS_CP * fuel
    heat = _ECONOMISER * min(capacity, 2.5 * water) * (gas - _FEED_TEMPERATURE)
    return (
        *(water, spray, steam, fuel, level, drum, px(drum / 10, 0.0, _T), pressure, temperature),
        *controls,
        _FEED_TEMPERATURE,
        ph(_FEED_BAR / 10, feed + heat / (water + _TRICKLE), _T),
        ph(p, raised, _T),
        gas,
        gas - heat / (capacity + _TRICKLE),
    )


HEATED_BOILER_HOUSE = replace(
    BOILER_HOUSE,
    tags=(
        *BOILER_HOUSE.tags,
        Tag("feed_temperature", "degC", 0.2, 0, 250, "Feedwater and spray temperature"),
        Tag("economiser_temperature", "degC", 0.2, 0, 350, "Economiser outlet temperature"),
        Tag("superheater_temperature", "degC", 0.5, 0, 700, "Steam temperature before the spray"),
        Tag("gas_temperature", "degC", 0.5, 0, 700, "Flue gas before the economiser"),
        Tag("stack_temperature", "degC", 0.5, 0, 500, "Flue gas after the economiser"),
    ),
    equipment=_EQUIPMENT,
    start=HeatedBoilerHouse,
)
