import numpy as np
import pytest

from pipeline.engine import Pipeline
from pipeline.spec import TagSpec
from pipeline.types import Block, Fault, Quality, Status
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

ROWS = 2000


def noise(seed=0):
    return np.random.default_rng(seed).normal(50, 1, ROWS)


def alone(series, **settings):
    return Pipeline(spec_for(series[:, None], **settings)).process(block(series[:, None]))


@pytest.mark.parametrize(
    "series",
    [
        pytest.param(np.repeat([40.0, 42, 45, 41], ROWS // 4), id="setpoint"),
        pytest.param(np.minimum(np.arange(ROWS), 300.0), id="setpoint that ramps and holds"),
        pytest.param(np.where(np.arange(ROWS) < 800, noise(), 0), id="shut line"),
        pytest.param(np.round(noise() / 4), id="coarse"),
        pytest.param(np.repeat(noise()[:40], 50), id="slow analyser"),
    ],
)
def test_a_tag_that_rests_by_nature_is_not_called_frozen(series):
    results = alone(series)
    assert not (results.fault == Fault.FAILURE_DEAD).any()
    assert not results.findings


def test_a_frozen_signal_is_found_with_most_samples_missing():
    series = noise()
    series[1000:] = series[1000]
    series[np.random.default_rng(1).random(ROWS) < 0.7] = np.nan
    results = alone(series)
    present = np.isfinite(series) & (np.arange(ROWS) > 1100)
    assert (results.fault[present, 0] == Fault.FAILURE_DEAD).all()
    assert [alarm.fault for alarm in raised(results)] == ["failure_dead"]


def test_a_held_value_is_no_evidence_of_a_freeze():
    values, quality = noise()[:, None], np.zeros((ROWS, 1), np.uint8)
    values[1000:], quality[1001:] = values[1000], Quality.HELD
    results = Pipeline(spec_for(values)).process(Block(np.arange(ROWS) * 1.0, values, quality))
    assert (results.status[1001:] == Status.GOOD).all()


def test_with_no_support_values_are_not_invented_for_long():
    series = noise()
    series[1000:] = np.nan
    results = alone(series)
    assert results.status[1000:1003, 0].tolist() == [Status.SUBSTITUTED] * 2 + [Status.BAD]
    assert np.isnan(results.value[1002:]).all()
    assert [alarm.fault for alarm in raised(results)] == ["missing"]


@pytest.mark.parametrize("wild", [101.0, 3.4e38, -1.0])
def test_a_reading_out_of_range_is_kept_as_raw_and_never_used(wild):
    series = noise()
    series[1000:1010] = wild
    results = alone(series, tags={"t0": TagSpec(min=0, max=100)})
    assert (results.fault[1000:1010] == Fault.OUT_OF_RANGE).all()
    assert (results.raw[1000:1010] == wild).all()
    assert np.nanmax(np.abs(results.value - 50)) < 6
    assert not doubted(results)[1010:1100].any()


def test_when_one_tag_disappears_the_others_are_still_judged():
    values = readings(500)
    values[HISTORY + 50 :, 0] = np.nan
    values[HISTORY + 200 : HISTORY + 300, 3] += 5
    results = judged(values)
    assert replaced(results)[205:300, 3].all()
    assert [alarm.tags for alarm in raised(results)] == [("t0",), ("t3",)]


def test_tags_that_vanish_together_share_an_alarm_and_a_lost_source_raises_none():
    values = readings(200)
    for quality, alarms in [(Quality.BAD, 1), (Quality.OFFLINE, 0)]:
        rest = block(values[HISTORY:], HISTORY)
        rest.quality[50:] = quality
        results = fitted(values).process(rest)
        assert len(raised(results)) == alarms
        assert (results.status[52:] == Status.BAD).all()


def test_odd_times_raise_no_alarm():
    values = readings(1500)
    rows = np.r_[0:300, 700:1500]  # a long gap
    time = HISTORY + rows + np.random.default_rng(0).uniform(-0.4, 0.4, len(rows))
    time[100], time[150] = time[99], time[140]
    time[600:] -= 3600
    results = fitted(values).process(Block.of(time, values[HISTORY:][rows]))
    assert not results.findings
    assert not doubted(results)[295:310].any()
    assert doubted(results).mean() < 0.002
