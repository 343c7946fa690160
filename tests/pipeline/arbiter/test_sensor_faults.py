import numpy as np
import pytest

from benchmarks.physics.detection import faulty_run
from benchmarks.simulated import spec_of, validate
from pipeline.engine import Pipeline
from pipeline.fitting import fit
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block, Fault, Status
from sim_plant.plants.drum_boiler import DRUM_BOILER
from sim_plant.simulation import Simulation
from tests.support.synthetic import (
    HISTORY,
    block,
    doubted,
    fitted,
    judged,
    raised,
    readings,
    replaced,
)

FAULT = slice(200, 300)


def test_a_healthy_plant_is_passed_on_unchanged():
    values = readings(5000)
    results = judged(values)
    good = results.status == Status.GOOD
    assert not results.findings
    assert good.mean() > 0.999
    assert np.array_equal(results.value[good], values[HISTORY:][good])


@pytest.mark.parametrize(
    ("fault", "corrupt"),
    [
        (Fault.BIAS, lambda x, rng: x + 4),
        (Fault.DRIFT, lambda x, rng: x + np.linspace(0, 8, len(x))),
        (Fault.PRECISION_DEGRADATION, lambda x, rng: x + rng.normal(0, 2, len(x))),
        (Fault.FAILURE_DEAD, lambda x, rng: np.full_like(x, x[0])),
        (Fault.FAILURE_RANDOM, lambda x, rng: rng.uniform(50, 150, len(x))),
    ],
)
def test_one_fault_is_one_alarm_on_one_tag(fault, corrupt):
    values = readings(600)
    true = values[HISTORY:, 2].copy()
    values[HISTORY:][FAULT, 2] = corrupt(true[FAULT], np.random.default_rng(1))
    results = judged(values)

    (alarm,) = raised(results)
    assert (alarm.kind, alarm.tags) == ("sensor", ("t2",))
    assert results.findings[-1].change == "cleared"
    assert results.fault[299, 2] == fault
    late = slice(250, 300)
    assert replaced(results)[late, 2].all()
    assert np.abs(results.value[late, 2] - true[late]).mean() < 0.5
    assert (np.abs(results.value[late, 2] - true[late]) < results.uncertainty[late, 2]).mean() > 0.9
    assert doubted(results)[late, [0, 1, 3, 4, 5]].sum() <= 1
    assert doubted(results)[330:, 2].sum() <= 1


def test_a_lone_tag_that_reads_at_random_is_doubted_and_not_replaced():
    rng = np.random.default_rng(0)
    values = rng.normal(50, 1, (HISTORY + 600, 1))
    values[HISTORY:][FAULT, 0] = rng.uniform(0, 100, 100)
    results = judged(values)
    assert len(raised(results)) == 1
    assert (results.status[230:300] == Status.SUSPECT).all()
    assert results.fault[299, 0] == Fault.FAILURE_RANDOM
    assert results.findings[-1].change == "cleared"


def test_two_faults_at_once_are_both_named():
    values = readings(600, tags=8)
    true = values[HISTORY:].copy()
    values[HISTORY:][FAULT, 1] += 5
    values[HISTORY:][FAULT, 4] -= 4
    results = judged(values)
    assert sorted(alarm.tags for alarm in raised(results)) == [("t1",), ("t4",)]
    assert np.abs(results.value - true)[205:300].mean(axis=0).max() < 0.5


def test_a_bias_is_never_learned():
    values = readings(5600)
    true = values[HISTORY:, 0].copy()
    values[HISTORY + 200 : HISTORY + 5200, 0] += 3
    results = judged(values)
    assert [alarm.tags for alarm in raised(results)] == [("t0",)]
    assert replaced(results)[200:5200, 0].all()
    assert abs((results.value[:, 0] - true)[4200:5200].mean()) < 0.3
    assert doubted(results)[5230:, 0].sum() <= 1  # recalibrated
    assert results.findings[-1].change == "cleared"


def test_a_bias_under_the_limit_is_doubted_with_no_alarm_and_no_substitute():
    values = readings(400)
    values[HISTORY:][200:240, 2] += 0.8
    results = judged(values, sensitivity=0.5)
    assert (results.status[215:240, 2] == Status.SUSPECT).mean() > 0.8
    assert replaced(results)[200:240].sum() <= 2
    assert not doubted(results)[215:240, [0, 1, 3, 4, 5]].any()
    assert not doubted(results)[280:, 2].any()
    assert not results.findings


def test_a_substitute_keeps_the_small_moves_that_only_the_biased_sensor_sees():
    values = readings(400)
    values[:, 2] += 0.4 * np.sin(np.arange(len(values)))
    true = values[HISTORY:][220:300, 2].copy()
    values[HISTORY:][FAULT, 2] += 6
    results = judged(values)
    assert replaced(results)[220:300, 2].all()
    assert (
        np.std(results.value[220:300, 2] - true) < np.std(results.expected[220:300, 2] - true) / 2
    )


def test_a_jump_of_the_whole_plant_does_not_shield_a_fault_that_comes_later():
    values = readings(400)
    values[HISTORY + 175 :] += (values[HISTORY + 175] - 100) * -1.5
    values[HISTORY:][FAULT, 2] += 6
    assert replaced(judged(values))[200:300, 2].mean() > 0.95


def test_a_brief_wild_excursion_does_not_colour_the_offset_that_it_leaves():
    values = readings(400)
    values[HISTORY:][200:204, 2] += [-40, -90, -70, -20]
    values[HISTORY:][204:260, 2] += 3
    (alarm,) = raised(judged(values))
    assert alarm.evidence.size == pytest.approx(3, abs=0.5)


def test_a_small_bias_that_was_there_from_the_start_is_named_within_thirty_rows():
    balances = ("t0 = t1 + t2", "t1 = t3", "t2 = t4", "t3 + t4 = t5")
    spec = AssetSpec(tags={f"t{k}": TagSpec(sigma=1) for k in range(6)}, balances=balances)
    named = 0
    for seed in range(40):
        values = np.random.default_rng(seed).normal([100, 64, 36, 64, 36, 100], 1, (30, 6))
        assert not Pipeline(spec).process(block(values)).findings
        values[:, 1] += 1.4
        alarms = raised(Pipeline(spec).process(block(values)))
        assert all(alarm.evidence.statistic > alarm.evidence.limit for alarm in alarms)
        named += [alarm.tags for alarm in alarms] == [("t1",)]
    assert named >= 24


def test_wander_within_the_noise_is_followed():
    values = readings(6000)
    values[HISTORY:, 3] += np.linspace(0, 0.4, 6000)
    results = judged(values)
    assert not results.findings
    assert doubted(results).mean() < 0.002


def test_one_balance_cannot_name_a_drifting_meter():
    rng = np.random.default_rng(0)
    values = rng.normal([30, 20, 50], 1, (900, 3))
    values[300:, 2] += np.linspace(0, 12, 600)
    tags = {name: TagSpec(sigma=1) for name in "abc"}
    results = Pipeline(AssetSpec(tags=tags, balances=("a + b = c",))).process(block(values))
    assert [alarm.tags for alarm in raised(results)] == [("a", "b", "c")]
    assert (results.status[-50:] == Status.SUSPECT).all()
    assert np.array_equal(results.value[-50:], values[-50:])


@pytest.mark.parametrize("swing", [0, 0.1])
@pytest.mark.parametrize("meter", range(6))
def test_a_network_names_any_meter_with_no_model(meter, swing):
    balances = ("t0 = t1 + t2", "t1 = t3", "t2 = t4", "t3 + t4 = t5")
    spec = AssetSpec(tags={f"t{k}": TagSpec(sigma=1) for k in range(6)}, balances=balances)
    true = np.outer(1 + swing * np.sin(np.arange(700) / 40), [100, 64, 36, 64, 36, 100])
    values = np.random.default_rng(meter).normal(true, 1)
    values[300:600, meter] += 8
    results = Pipeline(spec).process(block(values))
    assert [(alarm.kind, alarm.tags) for alarm in raised(results)] == [("sensor", (f"t{meter}",))]
    assert np.abs(results.value - true)[300:600, meter].mean() < 1
    assert results.findings[-1].change == "cleared"


def test_a_bias_is_replaced_throughout_though_its_first_reading_is_small():
    balances = ("t0 = t1 + t2", "t1 = t3", "t2 = t4", "t3 + t4 = t5")
    spec = AssetSpec(tags={f"t{k}": TagSpec(sigma=1) for k in range(6)}, balances=balances)
    values = np.random.default_rng(6).normal([100, 64, 36, 64, 36, 100], 1, (450, 6))
    values[301:, 1] += 8
    assert replaced(Pipeline(spec).process(block(values)))[305:, 1].all()


@pytest.mark.parametrize("seed", range(4))
def test_a_drift_that_first_ties_with_the_process_is_still_named(seed):
    run = faulty_run(["power"], "drift", 0.05, seed, error=0.05)
    results = validate(spec_of(DRUM_BOILER), run)
    assert [(alarm.kind, alarm.tags) for alarm in raised(results)] == [("sensor", ("power",))]
    assert replaced(results)[500:600, 1].all()


def test_a_fault_that_the_balances_confirm_stays_replaced_when_the_peers_grow_unsure():
    simulation = Simulation("cooling_water", seed=3)
    spec, history = spec_of(simulation.plant), simulation.run(8000)
    model, _ = fit(spec, Block.of(history.time, history.readings))
    run = simulation.run(600)
    run.readings[200:, 0] += 15
    results = Pipeline(spec, model=model).process(Block.of(run.time, run.readings))
    assert replaced(results)[200:, 0].mean() > 0.98


def test_a_coarse_balance_does_not_spoil_the_peers_estimate_of_a_small_flow():
    rng, load = np.random.default_rng(0), 1 + np.sin(np.arange(HISTORY + 400) / 90) / 10
    true = np.outer(load, [100, 97, 3, 40, 60])
    values = rng.normal(true, true[0] * 0.005)
    values[HISTORY + 100 :, 2] += 0.8
    results = judged(values, balances=("t0 = t1 + t2",))
    assert [(alarm.tags, alarm.fault) for alarm in raised(results)] == [(("t2",), "bias")]
    assert np.abs(results.value[100:, 2] - true[HISTORY + 100 :, 2]).max() < 0.1


def test_a_spike_that_chance_foretold_is_not_taken_for_a_leak():
    run = faulty_run(["level"], "sudden", 0.05, 2000, error=0.05)
    results = validate(spec_of(DRUM_BOILER), run)
    assert replaced(results)[run.faults > 0].all()
    assert not results.findings


def test_a_repaired_meter_is_not_accused_again_by_the_next_odd_reading():
    simulation = Simulation("boiler_house", seed=0)
    spec, history = spec_of(simulation.plant), simulation.run(14_400)
    model, _ = fit(spec, Block.of(history.time, history.readings))
    run = simulation.run(260)
    run.readings[18:98, 0] += 5
    results = Pipeline(spec, model=model).process(Block.of(run.time, run.readings))
    assert {finding.tags for finding in results.findings} == {("water",)}


def test_a_scaled_copy_is_not_a_second_witness():
    values = readings(500, tags=3)
    values[HISTORY:][FAULT, 0] += 4
    values[:, 1] = 3.6 * values[:, 0]
    results = judged(values)
    assert not replaced(results)[FAULT, 2].any()
    assert doubted(results)[210:300, :2].all()


def test_a_setpoint_informs_and_is_never_replaced():
    values = readings(500)
    values[HISTORY:][FAULT, 0] += 6
    values[HISTORY + 400, 0] += 50
    results = judged(values, tags={"t0": TagSpec(role="setpoint")})
    assert (results.status[:, 0] == Status.GOOD).all()


def test_sensitivity_trades_misses_for_alarms():
    values = readings(500)
    values[HISTORY:][FAULT, 2] += 0.9
    dull, keen = (judged(values, sensitivity=s) for s in (0.25, 3))
    assert not replaced(dull)[FAULT, 2].any()
    assert doubted(dull)[FAULT, 2].mean() < 0.5
    assert doubted(keen)[FAULT, 2].mean() > 0.8


def test_relearning_accepts_a_tag_as_it_reads():
    values = readings(1500)
    values[HISTORY + 100 :, 2] += 4
    pipeline = fitted(values)
    assert raised(pipeline.process(block(values[HISTORY : HISTORY + 300], HISTORY)))
    pipeline.relearn(["t2"])
    later = pipeline.process(block(values[HISTORY + 300 :], HISTORY + 300))
    assert [finding.change for finding in later.findings] == ["cleared"]
    assert doubted(later).mean() < 0.005


def test_a_tag_out_of_service_is_estimated_without_an_alarm():
    values = readings(300)
    true = values[HISTORY:, 1].copy()
    values[HISTORY:, 1] = 7.0
    pipeline = fitted(values)
    pipeline.set_in_service("t1", False)
    results = pipeline.process(block(values[HISTORY:], HISTORY))
    assert not results.findings
    assert replaced(results)[:, 1].all()
    assert np.abs(results.value[:, 1] - true).mean() < 0.5


def test_a_start_in_the_middle_of_a_load_change_raises_no_alarm():
    simulation = Simulation("crude_unit", seed=102)
    spec, history = spec_of(simulation.plant), simulation.run(14400)
    model = fit(spec, Block.of(history.time, history.readings))[0]
    start = simulation.run(150)
    assert not Pipeline(spec, model=model).process(Block.of(start.time, start.readings)).findings


@pytest.mark.parametrize("seed", range(3))
def test_the_first_reading_after_a_plain_bias_is_good(seed):
    run = faulty_run(["power"], "bias", 0.05, seed)
    status = validate(spec_of(DRUM_BOILER), run).status[:, 1]
    last = np.flatnonzero(run.faults[:, 1])[-1]
    assert status[last : last + 2].tolist() == [Status.SUBSTITUTED, Status.GOOD]
