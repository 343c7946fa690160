"""True events and fault-free weeks on the simulator."""

from collections import Counter
from itertools import product

from msgspec.structs import replace

from benchmarks.simulated import spec_of, validate
from pipeline.engine import Pipeline
from pipeline.fitting import fit
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block, Results, Status
from sim_plant.plants import PLANTS, TIMELESS_PLANTS
from sim_plant.scenario import ProcessEvent
from sim_plant.simulation import Simulation

EVENT_SEEDS, WEEK_SEEDS = range(940, 960), range(1910, 1915)  # none of them was used for tuning
EVENTS = {
    "load step of 10 %": ProcessEvent("load_step"),
    "leak of 10 %": ProcessEvent("leak"),
    "leak of 3 %": ProcessEvent("leak", size=0.03),
    "trip": ProcessEvent("trip"),
}
HISTORY, BEFORE, DURING = 14_400, 100, 500  # rows
WEEK = 7 * 24 * 3600


def alarms(results: Results) -> Counter[str]:
    return Counter(finding.kind for finding in results.findings if finding.change == "raised")


def event_run(name: str, event: ProcessEvent, seed: int) -> Results:
    simulation, spec = Simulation(name, seed=seed), spec_of(PLANTS[name])
    history = simulation.run(HISTORY)
    model, _ = fit(spec, Block.of(history.time, history.readings))
    simulation.inject(replace(event, at=(HISTORY + BEFORE) * simulation.plant.period))
    run = simulation.run(BEFORE + DURING)
    return Pipeline(spec, model=model).process(Block.of(run.time, run.readings))


def events(seeds: int) -> None:
    print(
        "\n| Event | Runs | Most readings of a tag replaced | With a sensor alarm | Process alarm |"
    )
    for label, event in EVENTS.items():
        runs = [
            event_run(name, event, seed)
            for name, seed in product(TIMELESS_PLANTS, EVENT_SEEDS[: 4 * seeds])
        ]
        most = max((run.status[BEFORE:] == Status.SUBSTITUTED).sum(axis=0).max() for run in runs)
        sensor, process = (sum(kind in alarms(r) for r in runs) for kind in ("sensor", "process"))
        print(f"| {label} | {len(runs)} | {most} | {sensor} | {process} |", flush=True)


def weeks(seeds: int) -> None:
    print("\n| Plant | Alarms in each week: as declared | with nothing declared | Replaced, % |")
    for name, plant in TIMELESS_PLANTS.items():
        cells, replaced = [], 0.0
        for spec in (spec_of(plant), AssetSpec(tags=dict.fromkeys(plant.tag_names, TagSpec()))):
            counts = []
            for seed in WEEK_SEEDS[:seeds]:
                results = validate(spec, Simulation(name, seed=seed).run(int(WEEK / plant.period)))
                counts.append(str(alarms(results).total()))
                replaced = max(replaced, 100 * (results.status == Status.SUBSTITUTED).mean())
            cells.append(", ".join(counts))
        print(f"| {name} | {' | '.join(cells)} | {replaced:.3f} |", flush=True)
