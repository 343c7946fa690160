"""How many verdicts change with an asset's name, the order of its tags, or their units.

python -m benchmarks.accuracy.invariance [TABLE.csv ...]
"""

import sys
from pathlib import Path

import numpy as np

from benchmarks.accuracy.__main__ import recorded
from pipeline.engine import Pipeline
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block, Status
from sim_plant.plants import PLANTS
from sim_plant.simulation import simulate

CHANGES = ("name", "order", "unit")


def eventful(name: str, rows: int, seed: int) -> tuple[list[str], Block]:
    """A simulated run with a bias, a ramp or some noise on one sensor after another."""
    run, rng = simulate(name, rows, seed=seed), np.random.default_rng(seed)
    sigmas = np.array([tag.sigma for tag in PLANTS[name].tags])
    for turn, start in enumerate(range(2500, rows - 100, 300)):
        tag = rng.choice(np.flatnonzero(sigmas))
        shape = (np.ones(80), np.linspace(0, 2, 80), rng.normal(0, 0.6, 80))[turn % 3]
        run.readings[start : start + 80, tag] += 15 * sigmas[tag] * shape
    return list(PLANTS[name].tag_names), Block.of(run.time, run.readings)


def changed_by(change: str, tags: list[str], block: Block) -> tuple[int, int]:
    """With no model: the verdicts that change, and the readings that were flagged."""
    order = np.arange(len(tags))[:: -1 if change == "order" else 1]

    def statuses(name: str, order: list[int], scale: float) -> list[np.uint8]:
        spec = AssetSpec(tags={tags[place]: TagSpec() for place in order})
        rows = Block(block.time, scale * block.values[:, order], block.quality[:, order])
        return list(Pipeline(spec, name).process(rows).status[:, np.argsort(order)])

    plain = np.array(statuses("boiler", sorted(order), 1.0))
    other = np.array(statuses("unit1", list(order), 2.20462 if change == "unit" else 1.0))
    return int((plain != other).sum()), int((plain >= Status.SUSPECT).sum())


if __name__ == "__main__":
    tables = {Path(path).stem: recorded(Path(path)) for path in sys.argv[1:]}
    print(f"| Plant | Flagged | Changed by {' | '.join(CHANGES)} |")
    for label, table in (tables or {name: eventful(name, 12_000, 900) for name in PLANTS}).items():
        counts = [changed_by(change, *table) for change in CHANGES]
        print(f"| {label} | {counts[0][1]} | {' | '.join(str(count[0]) for count in counts)} |")
