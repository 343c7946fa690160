import msgspec
import numpy as np
import pytest

from pipeline.engine import Pipeline
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block, Status
from tests.support.split_feed import CREEP, HISTORY, RUN, TAGS, SplitFeed
from tests.support.synthetic import doubted, raised, replaced

LATE = slice(-RUN // 5, None)


def test_a_healthy_plant_is_quiet_and_its_sums_are_learned():
    plant = SplitFeed()
    results = plant.judged()
    assert not results.findings
    assert results.checked.mean() > 0.99
    assert len(plant.survey.suggested_balances) == 4


@pytest.mark.parametrize("period", [1.0, 3600.0])
@pytest.mark.parametrize(("tag", "sign"), [("inlet", 1), ("north", -1), ("south_out", 1)])
def test_a_creeping_flow_is_one_alarm_and_is_replaced(tag, sign, period):
    plant, place = SplitFeed(1, period).add(tag, sign * 0.05 * CREEP), TAGS.index(tag)
    results = plant.judged()
    (alarm,) = raised(results)
    assert (alarm.kind, alarm.tags, alarm.fault) == ("sensor", (tag,), "drift")
    assert alarm.evidence.reason == "crept"
    assert 0.05 * CREEP[np.searchsorted(results.time, alarm.time)] < 0.02
    assert results.findings[-1].change != "cleared"
    error = np.abs(results.value[:, place] - plant.truth[HISTORY:, place])
    assert error[LATE].mean() < 0.01 * plant.truth[:, place].mean()
    assert (error <= results.uncertainty[:, place]).mean() > 0.9
    assert np.delete(doubted(results)[LATE], place, axis=1).mean() < 0.005


def test_a_live_start_finds_it_too():
    plant = SplitFeed(2).add("south", 0.05 * CREEP)
    results = Pipeline(AssetSpec(tags=dict.fromkeys(TAGS, TagSpec()))).process(plant.block(0))
    assert [alarm.tags for alarm in raised(results)] == [("south",)]


def test_wear_is_passed_on_and_said_to_be_the_sensor_or_the_equipment():
    results = SplitFeed(3).add("power", 0.1 * CREEP).judged()
    (alarm,) = raised(results)
    assert (alarm.tags, alarm.evidence.reason) == (("power",), "sensor_or_equipment")
    assert "equipment" in alarm.message
    assert (results.status[LATE, TAGS.index("power")] == Status.SUSPECT).mean() > 0.99


def test_two_drifts_at_once():
    results = SplitFeed(4).add("north", 0.05 * CREEP).add("power", -0.1 * CREEP).judged()
    assert sorted(alarm.tags for alarm in raised(results)) == [("north",), ("power",)]


@pytest.mark.parametrize(("tag", "size"), [("north", 0.05), ("power", 0.1), ("power", 0.015)])
def test_a_recalibration_is_noticed_and_not_taken_for_a_fault(tag, size):
    results = SplitFeed(5).add(tag, size * CREEP * (np.arange(RUN) < 8000)).judged()
    assert all(alarm.time < results.time[8000] for alarm in raised(results))
    assert len(raised(results)) == [f.change for f in results.findings].count("cleared")
    assert replaced(results)[8020:].mean() < 0.002
    assert doubted(results)[8200:].mean() < 0.005


def test_relearning_ends_a_drift_for_good():
    plant = SplitFeed(6).add("power", 0.1 * np.minimum(2 * CREEP, 1))
    pipeline = plant.fitted()
    assert raised(pipeline.process(plant.block(HISTORY, HISTORY + 5000)))
    pipeline.relearn(["power"])
    later = pipeline.process(plant.block(HISTORY + 5000))
    assert [finding.change for finding in later.findings] == ["cleared"]


def test_offset_and_rate_are_kept():
    plant = SplitFeed(7).add("power", np.linspace(0, 0.1, RUN))
    pipeline, size = plant.fitted(), 0.1 * plant.truth[:, TAGS.index("power")].mean()
    pipeline.process(plant.block())
    found = pipeline.calibration("power")
    assert found.offset == pytest.approx(size, rel=0.1)
    assert abs(found.drift_per_day - size / (RUN * 300 / 86400)) < found.drift_uncertainty
    assert (
        abs(pipeline.calibration("north").offset) < pipeline.calibration("north").offset_uncertainty
    )


def test_a_gap_within_accuracy_is_no_fault():
    plant = SplitFeed(8).add("north", 0.025 * CREEP)
    assert raised(plant.judged())
    results = plant.judged(north=TagSpec(accuracy="3%"))
    assert not results.findings
    assert (results.uncertainty[:, 1] >= 0.029 * results.value[:, 1]).mean() > 0.99


@pytest.mark.parametrize("percent", [1, 3])
def test_a_tolerance_says_when_to_alarm(percent):
    results = SplitFeed(9).add("north", 0.05 * CREEP).judged(north=TagSpec(tolerance=f"{percent}%"))
    (alarm,) = raised(results)
    assert 5 * CREEP[np.searchsorted(results.time, alarm.time)] == pytest.approx(percent, abs=0.6)


def test_a_meter_that_was_relearned_is_named_when_it_drifts_on():
    error = np.interp(np.arange(RUN), [300, 1500, 2200, 3700], [0, 0.05, 0.05, 0.15])
    plant = SplitFeed(9).add("north", error)
    pipeline = plant.fitted()
    assert raised(pipeline.process(plant.block(HISTORY, HISTORY + 1700)))
    pipeline.relearn(["north"])
    assert not raised(pipeline.process(plant.block(HISTORY + 1700, HISTORY + 2200)))
    (alarm,) = raised(pipeline.process(plant.block(HISTORY + 2200, HISTORY + 3700)))
    assert (alarm.kind, alarm.tags) == ("sensor", ("north",))


def test_a_leak_in_a_learned_sum_is_a_process_alarm():
    plant = SplitFeed(10)
    lost = 0.1 * np.minimum(np.arange(RUN - 500) / 20, 1)
    plant.values[HISTORY + 500 :, 1:6] *= 1 - lost[:, None]
    results = plant.fitted().process(plant.block(HISTORY, HISTORY + 2000))
    assert {alarm.kind for alarm in raised(results)} == {"process"}
    assert replaced(results).sum(axis=0).max() <= 8


def test_a_standing_fault_and_its_alarm_outlast_an_added_tag():
    plant = SplitFeed(11).add("north", 0.05 * np.minimum(2 * CREEP, 1))
    pipeline = plant.fitted()
    (alarm,) = raised(pipeline.process(plant.block(HISTORY, HISTORY + 5000)))
    spec = msgspec.structs.replace(plant.spec, tags={"new": TagSpec()} | plant.spec.tags)
    wider, rest = Pipeline(spec, model=pipeline.snapshot()), plant.block(HISTORY + 5000)
    results = wider.process(Block.of(rest.time, np.pad(rest.values, ((0, 0), (1, 0)))))
    assert [finding.key for finding in wider.standing()] == [alarm.key]
    assert not raised(results)
    assert replaced(results)[:, 2].mean() > 0.99


@pytest.mark.parametrize("slow", [False, True])
def test_half_as_much_again_as_fit_promises_is_found_nine_times_in_ten(slow):
    found = []
    for place, tag in enumerate((*TAGS, "north")):
        plant = SplitFeed(20 + place)
        pipeline, column = plant.fitted(), TAGS.index(tag)
        promised = plant.survey.capabilities[column]
        size = (-1) ** place * 1.5 * (promised.smallest_drift if slow else promised.smallest_bias)
        plant.values[HISTORY:, column] += size * (CREEP if slow else np.arange(RUN) > 300)
        results = pipeline.process(plant.block(HISTORY, None if slow else HISTORY + 1500))
        found.append(any(tag in alarm.tags for alarm in raised(results)))
    assert sum(found) >= 9
