"""`good` is a claim, time heals nothing, and a verdict depends on the readings alone."""

import numpy as np
import pytest

from benchmarks.accuracy.invariance import changed_by, eventful
from pipeline.engine import Pipeline
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block, Status
from tests.support.synthetic import (
    HISTORY,
    block,
    doubted,
    fitted,
    judged,
    raised,
    readings,
    replaced,
    spec_for,
)


def test_repeated_wild_ramps_are_each_alarmed_and_never_good():
    values, starts = readings(4000), range(200, 3800, 600)
    for start in starts:
        values[HISTORY + start : HISTORY + start + 300, 4] += np.linspace(0, 500, 300)
    results = judged(values)
    assert [alarm.tags for alarm in raised(results)] == [("t4",)] * len(starts)
    assert all(doubted(results)[start + 10 : start + 300, 4].all() for start in starts)
    assert replaced(results)[:, [0, 1, 2, 3, 5]].mean() < 0.003


def test_sensors_that_die_one_by_one_are_never_good_again():
    values = readings(3000)
    for tag in range(6):
        rise = np.clip(np.arange(3000) - 300 * (tag + 1), 0, 150)
        values[HISTORY:, tag] += rise
    results = judged(values)
    assert {alarm.tags for alarm in raised(results)} >= {(f"t{tag}",) for tag in range(6)}
    assert not (results.status[values[HISTORY:] > 160] == Status.GOOD).any()


@pytest.mark.parametrize(("creep", "runaway"), [(400, 900), (700, 1500)])
def test_a_creep_with_gaps_that_runs_away_is_never_good_again(creep, runaway):
    values, rows = readings(3000, tags=3), np.arange(3000)
    error = rows / creep + np.minimum(2 ** ((rows - runaway) / 30), 300)
    values[HISTORY:, 2] += np.where(rows % 17, error, np.nan)
    results = judged(values)
    assert [alarm.tags for alarm in raised(results)] == [("t2",)]
    assert doubted(results)[(error > 1.5) & (rows % 17 > 0), 2].all()


def test_a_meter_that_is_wrong_only_under_load_is_not_released_at_rest():
    rng = np.random.default_rng(0)
    load = np.maximum(np.sin(np.arange(HISTORY + 3000) / 60) + 0.5, 0)
    values = rng.normal(np.outer(load, [50, 31, 77, 120]), 0.2)
    values[HISTORY + 100 : HISTORY + 2000, 1] *= 1.2
    results = judged(values)
    (alarm,) = raised(results)
    assert alarm.tags == ("t1",)
    assert results.findings[-1].change == "cleared"
    assert results.findings[-1].time > HISTORY + 2000
    assert doubted(results)[2400:, 1].mean() < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_a_meter_that_is_wrong_only_while_its_pump_runs_is_one_alarm(seed):
    values = readings(3000, seed=seed)
    running = np.arange(len(values)) // 300 % 2 == 0
    values[:, 3:] *= running[:, None]
    values[HISTORY + 100 :, 4] *= 1.2
    results = judged(values)
    assert [each.tags for each in raised(results)] == [("t4",)]
    assert "cleared" not in {each.change for each in results.findings}
    assert doubted(results)[100:, 4][running[HISTORY + 100 :]].mean() > 0.99
    assert doubted(results)[100:, 4][~running[HISTORY + 100 :]].mean() < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_an_error_that_passes_through_zero_is_not_over(seed):
    values = readings(1200, seed=seed)
    values[HISTORY + 100 :, 2] += 5 * np.cos(np.arange(1100) / 25)
    results = judged(values)
    assert [each.tags for each in raised(results)] == [("t2",)]
    assert "cleared" not in {each.change for each in results.findings}
    assert doubted(results)[100:, 2][np.abs(np.cos(np.arange(1100) / 25)) > 0.5].all()


def test_a_sensor_that_reads_at_random_is_not_mended_by_coming_to_rest_far_away():
    values, rng = readings(1500), np.random.default_rng(0)
    values[HISTORY + 100 : HISTORY + 300, 2] = rng.uniform(0, 200, 200)
    values[HISTORY + 300 :, 2] = rng.normal(2, 0.1, 1200)
    results = judged(values)
    assert len(raised(results)) == 1
    assert doubted(results)[300:, 2].all()


def test_a_noisy_sensor_is_not_mended_by_settling_at_a_wrong_level():
    values, rng = readings(1000), np.random.default_rng(0)
    values[HISTORY + 100 : HISTORY + 300, 2] += rng.normal(0, 3, 200)
    values[HISTORY + 300 :, 2] += 5
    results = judged(values)
    assert [each.tags for each in raised(results)] == [("t2",)]
    assert doubted(results)[300:, 2].all()


@pytest.mark.parametrize("seed", range(4))
def test_noise_while_the_tracker_catches_up_leaves_it_no_false_level(seed):
    values, rng = readings(900, seed=seed), np.random.default_rng(seed)
    values[HISTORY + 100 : HISTORY + 116, 2] += rng.normal(0, 8, 16)
    pipeline = fitted(values)
    pipeline.process(block(values[HISTORY : HISTORY + 100], HISTORY))
    pipeline.arbiter.verdicts["settling"][2] = 16
    results = pipeline.process(block(values[HISTORY + 100 :], HISTORY + 100))
    assert doubted(results)[100:, 2].mean() < 0.02
    assert not pipeline.standing()


@pytest.mark.parametrize("seed", range(3))
def test_a_bias_on_an_idle_line_is_seen_to_end(seed):
    values = readings(1500, seed=seed)
    stopped = np.arange(len(values)) // 1500 % 2 == 0
    values[stopped, 3:] = np.random.default_rng(seed).normal(0, 0.2, (stopped.sum(), 3))
    values[HISTORY + 200 : HISTORY + 400, 4] += 30
    results = judged(values)
    assert [each.tags for each in raised(results)] == [("t4",)]
    assert results.findings[-1].change == "cleared"
    assert results.findings[-1].time < HISTORY + 440


def test_a_proven_fault_outlasts_a_freeze():
    values = readings(900)
    values[HISTORY + 100 :, 2] += 3
    values[HISTORY + 300 : HISTORY + 500, 2] = values[HISTORY + 299, 2]
    results = judged(values)
    assert len(raised(results)) == 1
    assert doubted(results)[520:, 2].all()


def test_an_upset_that_fades_teaches_nothing_about_a_tag_that_left_its_peers():
    values = readings(3000)
    values[HISTORY + 200 : HISTORY + 320] += np.outer(np.hanning(120), [9, -8, 7, -9, 8, -7])
    values[HISTORY + 220 :, 2] += np.minimum(np.arange(2780) / 10, 6)
    results = judged(values)
    assert (results.status[-2000:, 2] != Status.GOOD).all()


def test_a_steady_tag_that_leaves_its_history_is_one_low_alarm():
    values = readings(600)
    values[:, 5] = np.random.default_rng(0).normal(32, 0.5, len(values))
    values[HISTORY + 200 :, 5] -= 1.2
    results = judged(values)
    (alarm,) = raised(results)
    assert (alarm.tags, alarm.severity, alarm.evidence.reason) == (("t5",), "low", "cannot_tell")
    assert (results.status[260:, 5] == Status.SUSPECT).all()
    assert not results.checked[:, 5].any()


def test_a_season_is_no_news():
    values = readings(6000)
    values[:, 5] = 10 + np.sin(np.arange(len(values)) / 46) + np.arange(len(values)) ** 2 / 4e6
    assert not judged(values).findings


@pytest.mark.parametrize("change", ["name", "order", "unit"])
def test_verdicts_depend_on_the_readings_alone(change):
    changed, flagged = changed_by(change, *eventful("boiler_house", 6000, seed=0))
    assert flagged > 200
    assert changed <= (change != "name") * 0.02 * flagged


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_the_tags_does_not_decide_a_wild_run(seed):
    values, rng = readings(-1000, seed=seed), np.random.default_rng(seed)
    for start in range(500, 1900, 100):  # wild moves of the plant, and faults that end together
        if start % 300:
            values[start : start + 20, rng.choice(6, 2, replace=False)] += 4
        else:
            values[start : start + 5] += 300
    values *= np.arange(1, 7)  # so that no two pass for duplicates
    plain, mirrored = (
        Pipeline(spec_for(values)).process(block(values[:, ::way])) for way in (1, -1)
    )
    assert doubted(plain).sum() > 200
    assert np.array_equal(plain.status, mirrored.status[:, ::-1])
    assert np.allclose(plain.expected, mirrored.expected[:, ::-1], atol=1e-3, equal_nan=True)


def test_no_value_is_reconciled_or_substituted_outside_its_limits():
    tags = {"fw": TagSpec(sigma=1), "spray": TagSpec(sigma=1, min=0), "steam": TagSpec(sigma=1)}
    pipeline = Pipeline(AssetSpec(tags=tags, balances=("fw + spray = steam",)))
    results = pipeline.process(block(np.array([[101, 0.1, 100], [101, np.nan, 100]])))
    assert results.reconciled == pytest.approx(np.array([[100.5, 0, 100.5]] * 2), abs=1e-4)
    assert results.value[1, 1] == 0


def test_meters_within_their_accuracy_are_reconciled_with_no_alarm():
    tags = dict.fromkeys("xy", TagSpec(sigma=1, accuracy=2))
    values = np.tile([100.8, 99.6], (500, 1))
    results = Pipeline(AssetSpec(tags=tags, balances=("x = y",))).process(block(values))
    assert not results.findings
    assert results.reconciled == pytest.approx(np.full((500, 2), 100.2))


def test_a_tag_is_unchecked_until_it_can_be_checked_and_the_notice_says_how_many():
    values = readings(0)[:700]
    values[:, 5] = np.random.default_rng(0).normal(size=700)
    spec = AssetSpec(tags={f"t{k}": TagSpec() for k in range(6)})
    results = Pipeline(spec).process(Block.of(np.arange(700.0), values))
    assert "5 of 6 tags can be checked" in results.notices[0].message
    assert not (results.status[:, 5] == Status.GOOD).any()
    assert (results.status[400:, :5] == Status.GOOD).mean() > 0.99
