import numpy as np
import pytest

from benchmarks.physics.detection import BEFORE, DURING, doubted, faulty_run, plant_off_by
from benchmarks.simulated import spec_of, validate
from pipeline.engine import Pipeline
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block, Status
from pipeline.witnesses.physics.settings import PhysicsSettings
from sim_plant.plants.drum_boiler import DRUM_BOILER
from sim_plant.scenario import ProcessEvent, SensorFault
from sim_plant.simulation import simulate

SPEC = spec_of(DRUM_BOILER, peers=False)
FAULTY = slice(BEFORE, BEFORE + DURING)


def raised(results):
    return [(each.kind, each.tags) for each in results.findings if each.change == "raised"]


@pytest.mark.parametrize("tags", [["pressure"], ["power"], ["level"], ["pressure", "level"]])
def test_a_bias_is_replaced_throughout_and_released_although_the_model_is_off(tags):
    run = faulty_run(tags, "bias", 0.05, seed=11, error=0.05)
    results, faulty = validate(SPEC, run), run.faults > 0
    assert (results.status[faulty] == Status.SUBSTITUTED).all()
    assert (results.status[~faulty] >= Status.SUSPECT).mean() < 0.003
    assert (np.abs(results.value - run.truth) < results.uncertainty)[faulty].mean() > 0.8
    assert sorted(raised(results)) == [("sensor", (tag,)) for tag in sorted(tags)]
    assert results.findings[-1].change == "cleared"


@pytest.mark.parametrize("method", ["stckf", "stf", "ukf"])
@pytest.mark.parametrize(("column", "tag"), [(0, "pressure"), (1, "power")])
def test_a_drift_is_pinned_on_its_own_sensor_before_it_is_half_grown(method, column, tag):
    physics = PhysicsSettings(model="drum_boiler", method=method)
    flags = doubted(faulty_run([tag], "drift", 0.05, seed=12), physics=physics)[FAULTY]
    assert flags[DURING // 2 :, column].all()
    assert flags[:, 1 - column].mean() < 0.02


def test_sigma_may_be_left_out():
    tags = {tag.name: TagSpec(role=tag.role) for tag in DRUM_BOILER.tags}
    spec = AssetSpec(tags=tags, physics=PhysicsSettings(model="drum_boiler"), peers=False)
    assert raised(validate(spec, faulty_run(["level"], "bias", 0.1, seed=13))) == [
        ("sensor", ("level",))
    ]


@pytest.mark.parametrize("size", [0.02, 0.1, 0.3])
def test_a_leak_is_one_process_alarm_that_stands_while_it_lasts(size):
    run = simulate(plant_off_by(0.05, 14), 1800, ProcessEvent("leak", 3000, 3000, size), seed=14)
    results = validate(SPEC, run)
    process = [each for each in results.findings if each.kind == "process"]
    assert [each.change for each in process] == ["raised", "cleared"]
    assert 3000 < process[0].time < 3300 and process[1].time > 6000
    assert (results.status[600:1200] == Status.SUBSTITUTED).sum() <= 6


def test_random_readings_are_not_taken_for_an_upset():
    run = simulate(DRUM_BOILER, 700, SensorFault("random", "level", 2000, 1000), seed=15)
    assert raised(validate(SPEC, run)) == [("sensor", ("level",))]


def test_inputs_that_move_between_samples_and_gaps_raise_nothing():
    events = ProcessEvent("trip", 2002, 1000), ProcessEvent("mode_change", 4001)
    run = simulate(DRUM_BOILER, 7000, *events, period=1, seed=16)
    rows = np.r_[0:3500:5, 4500:7000:5]
    readings = run.readings[rows]
    readings[100:102, 3] = readings[200:220, 4] = np.nan
    assert raised(Pipeline(SPEC).process(Block.of(run.time[rows], readings))) == []


def test_a_missing_input_does_not_release_a_standing_fault():
    run = faulty_run(["level"], "bias", 0.05, seed=17)
    run.readings[BEFORE + 50 : BEFORE + 52, 5] = np.nan
    assert (validate(SPEC, run).status[FAULTY, 2] >= Status.SUSPECT).all()
