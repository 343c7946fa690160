"""The pumping station with nothing declared: four weeks to fit, then four to judge."""

from functools import cache

import numpy as np
import pytest

from pipeline.engine import Pipeline
from pipeline.fitting import fit
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block, Fault, Status
from sim_plant.plant import DAY
from sim_plant.plants.pump_station import PUMP_STATION
from sim_plant.scenario import ProcessEvent, SensorFault
from sim_plant.simulation import simulate

pytestmark = pytest.mark.timeout(900)  # the first run compiles

NAMES = PUMP_STATION.tag_names
SPEC = AssetSpec(tags=dict.fromkeys(NAMES, TagSpec()))
ROWS = round(28 * DAY / PUMP_STATION.period)
ONSET, GROWTH = 30 * DAY, 26 * DAY


def known_failure(*values, reason):
    return pytest.param(*values, marks=pytest.mark.xfail(reason=reason, raises=AssertionError))


@cache
def model(seed):
    history = simulate(PUMP_STATION, ROWS, seed=seed)
    return fit(SPEC, Block.of(history.time, history.readings))[0]


def judged(*incidents, seed=0):
    run = simulate(PUMP_STATION, 2 * ROWS, *incidents, seed=seed)
    block = Block.of(run.time[ROWS:], run.readings[ROWS:])
    return Pipeline(SPEC, model=model(seed)).process(block), run.truth[ROWS:]


def alarms(results):
    return [(each.kind, each.tags) for each in results.findings if each.change == "raised"]


def replaced(results):
    return (results.status == Status.SUBSTITUTED) & (results.fault != Fault.SPIKE)


@pytest.mark.parametrize("seed", [0, 1])
def test_healthy_weeks_raise_no_alarm(seed):
    results, _ = judged(seed=seed)
    assert alarms(results) == []
    assert np.mean(results.status == Status.GOOD) > 0.99


@pytest.mark.parametrize("seed", [113, 115, 124])
def test_a_standby_pumps_first_run_with_no_model_is_one_process_alarm(seed):
    run = simulate(PUMP_STATION, ROWS, seed=seed)
    spec = AssetSpec(tags={t.name: TagSpec(unit=t.unit, role=t.role) for t in PUMP_STATION.tags})
    results = Pipeline(spec).process(Block.of(run.time, run.readings))
    assert [kind for kind, _ in alarms(results)] == ["process"]
    assert replaced(results).mean() < 0.001


@pytest.mark.parametrize("seed", [1, 6, 7])
def test_a_standby_pump_that_the_history_lacks_is_learned_in_its_first_run(seed):
    run = simulate(PUMP_STATION, 2 * ROWS, seed=seed)
    on_duty = run.truth[:, NAMES.index("run_a")] > 0.5
    swap = np.flatnonzero(on_duty[:-1] & ~on_duty[1:])[2] - 30
    kept = (on_duty & np.roll(on_duty, 40))[:swap]
    # The total would leap where the standby's weeks are cut out.
    readings = np.delete(run.readings, NAMES.index("total"), axis=1)
    tags = {t.name: TagSpec(role=t.role) for t in PUMP_STATION.tags if t.name != "total"}
    spec = AssetSpec(tags=tags)
    history = readings[:swap][kept][-3000:]
    learned, _ = fit(spec, Block.of(run.time[swap - 3000 : swap], history))
    later = Block.of(run.time[swap:], readings[swap:])
    results = Pipeline(spec, model=learned).process(later)
    assert [kind for kind, _ in alarms(results)] == ["process"]


@pytest.mark.parametrize(("meter", "size"), [("north", 12), ("south", 8)])
def test_a_creep_in_one_of_two_branches_that_share_every_sum_names_both(meter, size):
    results, _ = judged(SensorFault("drift", meter, ONSET, GROWTH, size))
    assert alarms(results) == [("sensor", ("north", "south"))]
    assert not replaced(results).any()


@pytest.mark.parametrize(("meter", "size"), [("inflow", 20), ("outflow", 20)])
def test_a_creep_of_five_percent_is_one_alarm_on_that_meter_and_is_replaced(meter, size):
    results, truth = judged(SensorFault("drift", meter, ONSET, GROWTH, size))
    assert alarms(results) == [("sensor", (meter,))]
    last_day = np.s_[-ROWS // 28 :, NAMES.index(meter)]
    assert replaced(results)[last_day].all()
    assert abs((results.value - truth)[last_day].mean()) < size / 5


@pytest.mark.parametrize(
    ("size", "seed"),
    [
        (0.1, 0),
        (0.3, 1),
        known_failure(0.3, 3, reason="a worn pump's restart is taken for a meter's step"),
    ],
)
def test_wear_is_never_replaced(size, seed):
    results, _ = judged(ProcessEvent("wear", ONSET, GROWTH, size), seed=seed)
    assert not replaced(results)[:, [NAMES.index("power_a"), NAMES.index("casing_a")]].any()


def test_a_stalled_total_is_named():
    results, _ = judged(SensorFault("dead", "total", ONSET))
    assert alarms(results) == [("sensor", ("total",))]
    assert results.fault[-1, NAMES.index("total")] == Fault.FAILURE_DEAD
