import numpy as np
import pytest

from benchmarks.accuracy.events import event_run
from benchmarks.accuracy.new_install import findings
from benchmarks.physics.detection import plant_off_by
from benchmarks.simulated import spec_of, validate
from pipeline.engine import Pipeline
from pipeline.fitting import fit
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block
from sim_plant.plants import PLANTS
from sim_plant.scenario import ProcessEvent
from sim_plant.simulation import Simulation, simulate
from tests.support.synthetic import (
    HISTORY,
    block,
    fitted,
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

    assert replaced(results)[100:].sum(axis=0).max() <= 5
    assert not replaced(results)[150:].mean() > 0.002
    kinds = {alarm.kind for alarm in raised(results)}
    assert kinds <= {"process"} if kind == "load_step" else kinds == {"process"}


@pytest.mark.parametrize(
    ("plant", "kind", "size", "seed"),
    [
        ("boiler_house", "load_step", None, 213),  # peers accuse a flow that its balance clears
        ("boiler_house", "leak", None, 216),  # the blame wanders among the three meters
        ("boiler_house", "leak", None, 701),  # the fuel follows it, and so accuses the steam
        ("crude_unit", "load_step", None, 701),  # the feed jumps, and goes on rising
        ("crude_unit", "load_step", None, 703),  # its peers lag, while its balance closes
        ("crude_unit", "load_step", None, 704),  # the feed keeps a steady lead over its outflows
        ("crude_unit", "load_step", None, 721),  # one reading of a ramp surprises its own past
        ("cooling_water", "leak", None, 214),  # the peers see it before the balances do
        ("cooling_water", "leak", 0.03, 237),  # a long tie, and one odd reading
        ("crude_unit", "leak", None, 204),  # it starts with a load ramp
        ("crude_unit", "leak", 0.03, 243),  # an outflow happens to jump
        ("crude_unit", "leak", 0.03, 259),  # the feed was named for something else just before
        ("drum_boiler", "leak", 0.03, 253),  # leaving the level out hides the leak from the model
        ("well_field", "leak", 0.03, 225),  # two outflows drop at a stroke
        ("drum_boiler", "leak", None, 203),  # the level slides away
        ("crude_unit", "load_step", None, 821),  # the feed jumps, and rests for three rows
        ("well_field", "leak", 0.03, 831),  # one outflow drops well before the others show it
        ("well_field", "leak", 0.03, 747),  # one odd reading, long after the alarm
    ],
)
def test_events_that_look_most_like_a_sensor(plant, kind, size, seed):
    results = event_run(plant, ProcessEvent(kind, size=size), seed)
    assert replaced(results).sum(axis=0).max() <= 5
    assert {alarm.kind for alarm in raised(results)} == ({"process"} if kind == "leak" else set())


@pytest.mark.parametrize("seed", [743, 797])
def test_a_falling_level_that_noise_makes_a_step_of_is_replaced_only_at_first(seed):
    results = event_run("drum_boiler", ProcessEvent("leak"), seed)
    assert not replaced(results)[135:].sum(axis=0).max() > 1
    assert [alarm.kind for alarm in raised(results)] == ["process"]


def test_a_small_drum_leak_is_left_to_the_model_that_can_tell():
    leak = ProcessEvent("leak", 2000, 2000, 0.02)
    run = simulate(plant_off_by(0.05, 1002), 900, leak, seed=1002)
    results = validate(spec_of(PLANTS["drum_boiler"]), run)
    assert replaced(results).sum(axis=0).max() <= 5
    assert [alarm.kind for alarm in raised(results)] == ["process"]


def test_days_of_load_changes_raise_no_alarm_through_the_refits():
    run = simulate("boiler_house", 165_000, seed=304)
    assert not validate(spec_of(PLANTS["boiler_house"]), run).findings


def test_a_young_reference_does_not_repeat_a_false_alarm():
    run = simulate("drum_boiler", 40_000, seed=800)
    spec = AssetSpec(tags=dict.fromkeys(PLANTS["drum_boiler"].tag_names, TagSpec()))
    assert not [alarm for alarm in raised(validate(spec, run)) if alarm.time > run.time[5000]]


@pytest.mark.parametrize(
    "seed", [6, 22, 53, 63, 79, 97, 203, 270, 295, 1004, 1046, 1082, 2029, 2034]
)
def test_a_new_plants_first_hours_and_changes_of_load_raise_no_alarm(seed):
    run = simulate("crude_unit", 10_000, seed=seed)
    assert not findings("crude_unit", run.time, run.readings)


@pytest.mark.parametrize("seed", range(3))
def test_three_tags_of_a_large_asset_that_leave_together_are_one_process_alarm(seed):
    values = np.random.default_rng(seed).normal(50, 1, (HISTORY + 700, 50))
    values[HISTORY + 100 :, :3] += np.minimum(np.arange(600)[:, None] / 5, 20)
    (alarm,) = raised(judged(values))
    assert (alarm.kind, alarm.tags) == ("process", ("t0", "t1", "t2"))


def undeclared(plant, event, seed, history):
    """The pipeline and its results, with no balances and with a fit on so many rows."""
    run = simulate(plant, 18_000, event, seed=seed)
    spec = AssetSpec(tags={t.name: TagSpec(unit=t.unit, role=t.role) for t in PLANTS[plant].tags})
    past = Block.of(run.time[:history], run.readings[:history])
    pipeline = Pipeline(spec, model=fit(spec, past)[0] if history else None)
    return pipeline, pipeline.process(Block.of(run.time[history:], run.readings[history:]))


@pytest.mark.parametrize("history", [0, 8000])
@pytest.mark.parametrize("seed", [0, 3, 4])
@pytest.mark.parametrize("plant", ["crude_unit", "well_field"])
def test_a_mode_that_was_never_seen_gets_no_sensor_blamed(plant, seed, history):
    _, results = undeclared(plant, ProcessEvent("mode_change", 9000, 6000), seed, history)
    assert {alarm.kind for alarm in raised(results)} <= {"process"}
    assert replaced(results).sum(axis=0).max() <= 30


@pytest.mark.parametrize("history", [0, 8000])
def test_a_first_trip_gets_no_sensor_blamed_and_costs_no_learned_sum(history):
    pipeline, results = undeclared("boiler_house", ProcessEvent("trip", 9000, 1500), 0, history)
    assert {alarm.kind for alarm in raised(results)} <= {"process"}
    assert pipeline.witnesses["sums"].written() == ("water + spray = steam",)


def test_moving_a_setpoint_gets_no_sensor_blamed():
    there_and_back = [ProcessEvent("mode_change", at, 1500) for at in (3000, 6000)]
    run = simulate("boiler_house", 8000, *there_and_back, seed=1002)
    results = validate(spec_of(PLANTS["boiler_house"]), run)
    assert not raised(results)
    assert replaced(results).sum(axis=0).max() <= 8


def test_a_setpoint_that_never_rests_hides_no_fault():
    values = readings(1000)
    values[HISTORY + 800 :, 2] += 4
    results = judged(values, tags={"t0": TagSpec(role="setpoint")})
    assert [alarm.tags for alarm in raised(results)] == [("t2",)]
    assert replaced(results)[800:, 2].all()


def test_a_range_once_seen_is_not_forgotten_at_the_next_refit():
    values = readings(9000)
    values[HISTORY : HISTORY + 8000] = 100 + (values[HISTORY : HISTORY + 8000] - 100) / 10
    pipeline = fitted(values)
    known = pipeline.arbiter.norms["high"].copy()
    pipeline.learner.reservoir.forget(list(range(6)))
    pipeline.process(block(values[HISTORY : HISTORY + 8000], HISTORY))
    assert (pipeline.arbiter.norms["high"] < known).all()
    assert (pipeline.arbiter.norms["high"] - 100 > 0.7 * (known - 100)).all()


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


@pytest.mark.parametrize(
    ("plant", "rows", "seed"), [("crude_unit", 17_000, 912), ("drum_boiler", 33_600, 913)]
)
def test_a_chance_spike_opens_no_case(plant, rows, seed):
    results = validate(spec_of(PLANTS[plant]), Simulation(plant, seed=seed).run(rows))
    assert not results.findings
    assert replaced(results)[-140:].sum() <= 3
