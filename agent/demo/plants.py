"""The demo's plants: what the agent learns of them beforehand, and how they keep its pace."""

import asyncio
from collections import deque
from pathlib import Path

from agent import compiling
from agent.config import Config, load_config
from agent.payloads import AlarmEvent
from agent.replay.model import Learned, save_model
from pipeline.fitting import fit
from pipeline.types import Block, Floats, Results
from sim_plant import describe
from sim_plant.live import LivePlants
from sim_plant.plants import plant_named
from sim_plant.simulation import Simulation

BOILER, CRUDE = "boiler_house", "crude_unit"
PERIOD = 0.1  # between frames, each of which is one second in the plants
HISTORY_ROWS = 4 * 3600
KPIS = f"""
[assets.{BOILER}.kpis]
steam_per_fuel = {{ expression = "mean(steam / fuel, 5)", unit = "t/t" }}
spray_share = {{ expression = "100 * spray / steam", unit = "%" }}

[assets.{CRUDE}.kpis]
diesel_yield = {{ expression = "mean(100 * (f12 + f13) / f1, 5)", unit = "%" }}
"""


def learn(folder: Path) -> list[Simulation]:
    """Run the plants for some hours and fit a model to that, as `tagwarden fit` would."""
    simulations = [Simulation(plant_named(name, heat=True), period=1.0) for name in (BOILER, CRUDE)]
    described = folder / "assets.toml"
    described.write_text("".join(describe.asset(each.plant) for each in simulations), "utf-8")
    assets = load_config(described, live=False).assets
    model = {}
    for simulation in simulations:
        name, history = simulation.plant.name, simulation.run(HISTORY_ROWS)
        spec = assets[name].spec
        model[name] = Learned(spec, fit(spec, Block.of(history.time * PERIOD, history.readings))[0])
        compiling.load(compiling.groups_for([spec]))  # now, while Ctrl-C can still stop it
    save_model(folder / "model", model)
    return simulations


def configure(folder: Path, plants: LivePlants, name: str) -> Config:
    path = folder / "config.toml"
    agent = f'[agent]\nname = "{name}"\nperiod = {PERIOD}\nmodel = "model"\n\n'
    path.write_text(agent + plants.config(over_modbus=[BOILER]) + KPIS, "utf-8")
    return load_config(path)


class Pacer:
    """An output that moves the plants on after each frame, so a slow machine only slows the show.

    It also notes the true values behind each message, which the agent never sees.
    """

    def __init__(self, plants: LivePlants) -> None:
        self._plants = plants
        self._truths: deque[tuple[str, int, Floats]] = deque(maxlen=1000)
        self._framed: set[str] = set()
        self._all_framed = asyncio.Event()

    def truth(self, asset: str, seq: int) -> dict[str, float]:
        tags = self._plants.simulations[asset].plant.tag_names
        rows = (row for name, at, row in reversed(self._truths) if (name, at) == (asset, seq))
        return dict(zip(tags, next(rows, ()), strict=False))

    def frame(self, asset: str, seq: int, results: Results, kpis: Floats) -> None:
        self._truths.append((asset, seq, self._plants.latest[asset].truth[0]))
        self._framed.add(asset)
        if self._framed == self._plants.simulations.keys():
            self._all_framed.set()

    def alarm(self, event: AlarmEvent) -> None:
        pass

    async def run(self) -> None:
        while True:
            await self._all_framed.wait()
            self._all_framed.clear()
            self._framed.clear()
            await self._plants.step()
