"""Pipeline replay speed on the crude unit, with every default witness and its refits.

python -m benchmarks.replay
"""

import time

from benchmarks.simulated import spec_of
from pipeline.engine import Pipeline, warm_up
from pipeline.fitting import fit
from pipeline.types import Block
from sim_plant.simulation import Simulation

HISTORY, ROWS, BLOCK = 14_400, 300_000, 4096
PAPER = 100_000  # values a second, in Khodabakhsh et al. (2018)


def main() -> None:
    simulation = Simulation("crude_unit", seed=100)
    spec = spec_of(simulation.plant)
    warm_up(spec)
    history, run = simulation.run(HISTORY), simulation.run(ROWS)
    model, _ = fit(spec, Block.of(history.time, history.readings))
    for start, pipeline in (("a model", Pipeline(spec, model=model)), ("nothing", Pipeline(spec))):
        began = time.process_time()
        for at in range(0, ROWS, BLOCK):
            pipeline.process(Block.of(run.time[at : at + BLOCK], run.readings[at : at + BLOCK]))
        rate = run.readings.size / (time.process_time() - began)
        print(
            f"From {start}: {rate:,.0f} values a CPU second, {rate / PAPER:.1f} times the paper's"
        )


if __name__ == "__main__":
    main()
