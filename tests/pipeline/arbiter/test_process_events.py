import numpy as np
import pytest

from benchmarks.simulated import spec_of
from pipeline.engine import Pipeline
from pipeline.fitting import fit
from pipeline.types import Block
from sim_plant.scenario import ProcessEvent
from sim_plant.simulation import Simulation
from tests.support.synthetic import (
    HISTORY,
    block,
    judged,
    raised,
    readings,
    replaced,
    spec_for,
)


@pytest.mark.parametrize("plant", ["boiler_house", "crude_unit", "drum_boiler"])
@pytest.mark.parametrize("kind", ["load_step", "leak", "trip"])
def test_a_true_event_is_not_substituted_away(plant, kind):
    simulation = Simulation(plant, seed=7)
    spec, period = spec_of(simulation.plant), simulation.plant.period
    history = simulation.run(6000)
    model, _ = fit(spec, Block.of(history.time, history.readings))
    simulation.inject(ProcessEvent(kind, at=6100 * period, duration=300 * period))
    run = simulation.run(400)
    results = Pipeline(spec, model=model).process(Block.of(run.time, run.readings))

    assert replaced(results)[100:].sum(axis=0).max() <= 10
    assert not replaced(results)[150:].mean() > 0.002
    kinds = {alarm.kind for alarm in raised(results)}
    assert kinds <= {"process"} if kind == "load_step" else kinds == {"process"}


def test_a_true_step_with_no_other_witness_is_followed_after_two_readings():
    values = np.random.default_rng(0).normal(50, 1, (800, 1))
    values[500:] += 30
    results = Pipeline(spec_for(values)).process(block(values))
    assert replaced(results)[500:].sum() <= 2
    assert not results.findings


def test_a_shutdown_and_restart_are_followed():
    values = readings(1200)
    values[HISTORY + 300 : HISTORY + 700] = 0.0
    results = judged(values)
    assert replaced(results).sum() <= 6
    assert [alarm.kind for alarm in raised(results)] == ["process"]
    assert [n.kind for n in results.notices if n.kind != "mode"] == ["shutdown", "restart"]


def test_outside_the_known_range_the_model_is_doubted_first():
    values = readings(600)
    beyond = np.clip(np.arange(600) - 200, 0, 150) / 150
    values[HISTORY:] += np.outer(beyond, [40, 45, 50, 55, 60, 65]) + np.outer(beyond**2, [9, 0] * 3)
    results = judged(values)
    assert replaced(results).mean() < 0.005
    assert {alarm.kind for alarm in raised(results)} == {"process"}
