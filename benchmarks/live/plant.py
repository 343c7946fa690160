"""A refinery made of crude units: 17 balanced flows and three more instruments each."""

from pathlib import Path

import numpy as np

from agent.config import load_config
from agent.replay.model import Learned, save_model
from pipeline.types import Block, Floats
from sim_plant.plants import PLANTS
from sim_plant.simulation import simulate

UNIT = PLANTS["crude_unit"]
SIGMAS = {tag.name: tag.sigma for tag in UNIT.tags} | {
    "heater": 0.5,
    "pressure": 0.02,
    "level": 0.3,
}
WIDTH = len(SIGMAS)
SEED, HISTORY = 1, 4096  # a model of so many rows is refitted within an hour
SPACING = 1000.0  # between numbered tags, each of which reads its number times this
CHAOS_PERIOD = 0.1
NOT_A_READ = "not a read:"  # how the server logs any request that might change it
_STAMPS = 999_999  # hundredths of a second, after which they repeat


def stamped(numbers: Floats, moment: float) -> Floats:
    """Numbered tags' readings, whose third to eighth decimals tell when they were made."""
    noise = np.random.default_rng([round(100 * moment), int(numbers[0])]).normal(size=len(numbers))
    return SPACING * numbers + noise.round(2) + (round(100 * moment) % _STAMPS + 1) * 1e-8


def stamp_of(reading: float, not_after: float) -> float | None:
    """When a reading was made, or None if it doesn't tell."""
    if not (stamp := round(reading * 1e8) % 1_000_000):
        return None
    latest = round(100 * not_after) + 100
    return (latest - (latest - stamp + 1) % _STAMPS) / 100


def readings(rows: int) -> Floats:
    run = simulate(UNIT.name, rows, seed=SEED)
    load = run.truth[:, :1] / run.truth[0, 0]
    noise = np.random.default_rng(SEED).normal(0, list(SIGMAS.values())[-3:], (rows, 3))
    return np.hstack([run.readings, load * [40, 1.5, 10] + [320, 1, 45] + noise])


def node(number: int) -> str:
    return f"ns=2;s=Refinery.PV{number:06d}"


def header(period: float, broker: int, server: int, model: bool = False) -> str:
    learned = 'model = "unit.model"' if model else ""
    return (
        f"[agent]\nperiod = {period}\n{learned}\n[mqtt]\nport = {broker}\n"
        f'[sources.dcs]\nurl = "opc.tcp://127.0.0.1:{server}"\nsecurity = "none"\n'
    )


def units(count: int) -> str:
    lines = []
    for unit in range(count):
        lines += [
            f"[assets.unit{unit}]",
            f"balances = {list(UNIT.balances)}",
            f"[assets.unit{unit}.tags]",
        ]
        lines += [
            f'{tag} = {{ source = "dcs", node = "{node(number)}", sigma = {sigma} }}'
            for number, (tag, sigma) in enumerate(SIGMAS.items(), unit * WIDTH)
        ]
    return "\n".join(lines) + "\n"


def write_model(config: Path) -> None:
    """Fit the rows before those that are served. Every unit starts from this model."""
    from pipeline.fitting import fit

    spec = load_config(config).assets["unit0"].spec
    history = readings(HISTORY)
    arrays, _ = fit(spec, Block.of(np.arange(len(history), dtype=float), history))
    save_model(config.with_name("unit.model"), {"unit0": Learned(spec, arrays)})
