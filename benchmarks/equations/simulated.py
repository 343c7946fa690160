"""What heat balances add on the simulated boiler house: python -m benchmarks.equations.simulated"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

from agent.config import load_config
from pipeline.engine import Pipeline
from pipeline.fitting import fit
from pipeline.spec import AssetSpec
from pipeline.types import Arrays, Block, Finding
from sim_plant import describe
from sim_plant.plant import Plant
from sim_plant.plants.boiler_heat import HEATED_BOILER_HOUSE
from sim_plant.scenario import EVENT_KINDS, Incident, ProcessEvent, SensorFault
from sim_plant.simulation import simulate

PLANT, FIRST_SEED, ROWS, ONSET = HEATED_BOILER_HOUSE, 11, 2400, 600
DRIFTING = ("water", "spray", "steam", "fuel", "stack_temperature", "superheater_temperature")


def described(plant: Plant) -> AssetSpec:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "config.toml")).write_text(describe.asset(plant), "utf-8")
        return load_config(path, live=False).assets[plant.name].spec


def findings(spec: AssetSpec, model: Arrays, seed: int, *incidents: Incident) -> list[Finding]:
    run = simulate(PLANT, ROWS, *incidents, seed=seed)
    return Pipeline(spec, model=model).process(Block.of(run.time, run.readings)).findings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(FIRST_SEED, FIRST_SEED + parser.parse_args().seeds)
    history = simulate(PLANT, 4 * 3600)
    specs = [described(replace(PLANT, equipment="")), described(PLANT)]
    fitted = [(spec, fit(spec, Block.of(history.time, history.readings))[0]) for spec in specs]
    print("| A drift: rows until it is named alone | Mass balance | With heat |\n|---|---|---|")
    for tag in DRIFTING:
        drift, cells = SensorFault("drift", tag, at=ONSET, duration=ROWS - ONSET), []
        for spec, model in fitted:
            runs = (findings(spec, model, seed, drift) for seed in seeds)
            named = ([f"{f.time - ONSET:.0f}" for f in run if f.tags == (tag,)] for run in runs)
            cells.append(", ".join(each[0] if each else "never" for each in named))
        print(f"| {tag} | {' | '.join(cells)} |")
    print("\n| No faulty sensor: sensor alarms | Mass balance | With heat |\n|---|---|---|")
    for kind in (None, *EVENT_KINDS):
        events, cells = [ProcessEvent(kind, at=ONSET)] if kind else [], []
        for spec, model in fitted:
            every = (each for seed in seeds for each in findings(spec, model, seed, *events))
            cells.append(str(sum(f.kind == "sensor" and f.change == "raised" for f in every)))
        print(f"| {kind or 'load changes'} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
