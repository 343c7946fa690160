"""The page's controls for faults and upsets. Only the demo serves them."""

from collections.abc import Mapping
from typing import Literal

import msgspec
from aiohttp import web

from agent.demo.plants import PERIOD
from agent.demo.screen import Screen
from agent.web.server import reply
from pipeline.errors import UserError
from sim_plant.plant import Plant
from sim_plant.scenario import FAULT_KINDS, FaultKind, Incident, ProcessEvent, SensorFault
from sim_plant.simulation import Simulation

EVENTS = {
    "leak": ProcessEvent("leak"),
    "load_step": ProcessEvent("load_step", duration=30 / PERIOD),
    "trip": ProcessEvent("trip"),
}


class Wish(msgspec.Struct, forbid_unknown_fields=True):
    kind: FaultKind | Literal["slow_drift", "leak", "load_step", "trip", "repair"]
    asset: str
    tag: str


class Choices(msgspec.Struct):
    tags: dict[str, list[str]]
    faults: list[str]
    events: list[str]
    standing: list[str]


class Controls:
    def __init__(self, simulations: Mapping[str, Simulation], screen: Screen) -> None:
        self._simulations = simulations
        self._screen = screen
        self.routes = [web.get("/api/demo", self._choices), web.post("/api/demo", self._grant)]

    async def _choices(self, request: web.Request) -> web.Response:
        plants = self._simulations.items()
        tags = {
            name: [tag.name for tag in each.plant.tags if tag.role == "sensor"]
            for name, each in plants
        }
        standing = [_words(name, one) for name, each in plants for one in each.standing()]
        return reply(Choices(tags, [*FAULT_KINDS, "slow_drift"], list(EVENTS), standing))

    async def _grant(self, request: web.Request) -> web.Response:
        wish = msgspec.json.decode(await request.read(), type=Wish)
        if wish.kind == "repair":
            for simulation in self._simulations.values():
                simulation.clear()
            headline, detail = "Repaired", "Every fault and upset has ended."
        else:
            headline, detail = "Injected", self._inject(wish)
        self._screen.plant(headline, detail)
        return reply({"message": f"{headline}. {detail}"})

    def _inject(self, wish: Wish) -> str:
        if (simulation := self._simulations.get(wish.asset)) is None:
            raise UserError(f"There is no plant named {wish.asset!r}.")
        incident = EVENTS.get(wish.kind) or _fault(wish, simulation.plant)
        words = _words(wish.asset, incident)
        if words in (_words(wish.asset, one) for one in simulation.standing()):
            raise UserError(f"There is already a {words}.")
        simulation.inject(incident)
        return f"A {words}."


def _fault(wish: Wish, plant: Plant) -> SensorFault:
    if wish.kind == "slow_drift":  # a tenth of the usual pace
        noise = {tag.name: tag.sigma or None for tag in plant.tags}
        return SensorFault("drift", wish.tag, size=noise.get(wish.tag))
    return msgspec.convert({"kind": wish.kind, "tag": wish.tag}, SensorFault)


def _words(plant: str, incident: Incident) -> str:
    kind = incident.kind.replace("_", " ")
    if isinstance(incident, SensorFault):
        return f"{kind} fault on {plant} / {incident.tag}"
    return f"{kind} in {plant}"
