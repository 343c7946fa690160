"""What a new user sees: no model, no balances, and only the roles that `init` writes.

python -m benchmarks.accuracy.new_install
"""

from itertools import product

from pipeline.engine import Pipeline
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block, Finding, Floats
from sim_plant.plants import PLANTS
from sim_plant.simulation import simulate

SEEDS = range(3000, 3050)  # none of them was used for tuning
FLOWS = {"boiler_house": ("water", "steam"), "crude_unit": ("f1", "f3", "f4")}
STARTS, LENGTH, SHARE = (600, 900), 60, 0.05  # two biases on one tag, in rows of a second


def findings(name: str, time: Floats, readings: Floats) -> list[Finding]:
    tags = {tag.name: TagSpec(unit=tag.unit, role=tag.role) for tag in PLANTS[name].tags}
    return Pipeline(AssetSpec(tags=tags)).process(Block.of(time, readings)).findings


def early_biases(name: str, seeds: range = SEEDS) -> tuple[int, int, int]:
    """The biases added, those alarmed on their tag, and all other alarms."""
    added = alarmed = others = 0
    for tag, seed in product(FLOWS[name], seeds):
        run, column = simulate(name, 1200, seed=seed), PLANTS[name].tag_names.index(tag)
        for start in STARTS:
            error = (-1) ** seed * SHARE * run.truth[start, column]
            run.readings[start : start + LENGTH, column] += error
        raised = [f for f in findings(name, run.time, run.readings) if f.change == "raised"]
        ours = [f.time - run.time[0] for f in raised if (f.kind, f.tags) == ("sensor", (tag,))]
        found = sum(any(0 <= time - start <= LENGTH for time in ours) for start in STARTS)
        added, alarmed, others = added + len(STARTS), alarmed + found, others + len(raised) - found
    return added, alarmed, others


def quiet_hours(name: str, hours: int = 4, seeds: range = SEEDS) -> int:
    runs = (simulate(name, int(hours * 3600 / PLANTS[name].period), seed=seed) for seed in seeds)
    return sum(f.change == "raised" for r in runs for f in findings(name, r.time, r.readings))


if __name__ == "__main__":
    print("| Plant | Early biases | Alarmed | Other alarms | Alarms in 50 quiet runs of 4 hours |")
    for plant in FLOWS:
        print(f"| {plant} | {' | '.join(map(str, early_biases(plant)))} | {quiet_hours(plant)} |")
