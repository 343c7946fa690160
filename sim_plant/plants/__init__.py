"""The plants, by name."""

from pipeline.errors import UserError
from sim_plant.plant import Plant
from sim_plant.plants.boiler_heat import HEATED_BOILER_HOUSE
from sim_plant.plants.boiler_house import BOILER_HOUSE
from sim_plant.plants.drum_boiler import DRUM_BOILER
from sim_plant.plants.flowsheets import COOLING_WATER, CRUDE_UNIT, WELL_FIELD
from sim_plant.plants.pump_station import PUMP_STATION

# These have no calendar: one hour is like the next, and only an event changes their mode.
TIMELESS_PLANTS = {
    plant.name: plant
    for plant in (DRUM_BOILER, BOILER_HOUSE, CRUDE_UNIT, WELL_FIELD, COOLING_WATER)
}
PLANTS = TIMELESS_PLANTS | {PUMP_STATION.name: PUMP_STATION}
# The same, with more tags after the usual ones.
HEATED_PLANTS = PLANTS | {HEATED_BOILER_HOUSE.name: HEATED_BOILER_HOUSE}


def plant_named(name: str, heat: bool = False) -> Plant:
    if name not in PLANTS:
        raise UserError(f"There is no plant {name!r}. Choose from: {', '.join(PLANTS)}.")
    return (HEATED_PLANTS if heat else PLANTS)[name]
