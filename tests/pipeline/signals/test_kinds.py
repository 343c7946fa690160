"""Totals, angles, states, levels, delays, loops and junk codes, with nothing declared."""

import numpy as np
import pytest
from scipy.signal import lfilter

from pipeline.engine import Pipeline
from pipeline.fitting import fit
from pipeline.signals import kinds
from pipeline.signals.records import SIGNAL, Role
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block, Fault, Status
from tests.support.split_feed import wander
from tests.support.synthetic import doubted, raised, replaced

HISTORY, ROWS = 2500, 4500
ROW = np.arange(ROWS)
FAULT = (ROW >= HISTORY + 500) & (ROW < HISTORY + 1000)


class Plant:
    def __init__(self):
        self.rng = np.random.default_rng(0)
        self.load = 1 + 0.15 * np.sin(ROW / 41) + 0.08 * wander(self.rng, ROWS, 60)
        self.tags = {}
        for name, size in {"flow": 60, "fuel": 7, "draught": 23}.items():
            self.add(name, size * self.load, 0.003 * size)

    def add(self, name, truth, noise=0.0):
        self.tags[name] = truth + self.rng.normal(0, noise, ROWS)

    def run(self, live=False, **declared):
        spec = AssetSpec(tags=dict.fromkeys(self.tags, TagSpec()) | declared)
        time, values = 60.0 * ROW, np.column_stack(list(self.tags.values()))
        model, survey = fit(spec, Block.of(time[:HISTORY], values[:HISTORY]))
        self.remarks = {each.tag: each.remark for each in survey.capabilities}
        pipeline = Pipeline(spec, model=None if live else model)
        if live:
            pipeline.process(Block.of(time[:HISTORY], values[:HISTORY]))
        return pipeline.process(Block.of(time[HISTORY:], values[HISTORY:]))


def blamed(results):
    return [alarm.tags for alarm in raised(results) if alarm.kind == "sensor"]


@pytest.fixture
def plant():
    return Plant()


@pytest.mark.parametrize("live", [False, True])
def test_a_stalled_total_is_named_and_its_substitute_goes_on(plant, live):
    true = 1e6 + np.cumsum(60 * plant.load)
    plant.add("total", 1e6 + np.cumsum(plant.tags["flow"] * ~FAULT))
    results = plant.run(live)
    assert "a total" in plant.remarks["total"]
    assert blamed(results) == [("total",)]
    assert replaced(results)[505:1000, 3].all()
    assert abs(results.value[999, 3] - true[HISTORY + 999]) < results.uncertainty[999, 3] < 600


@pytest.mark.parametrize("wraps_at", [None, 200_000.0])
def test_a_first_rollover_raises_nothing(plant, wraps_at):
    plant.add("total", np.cumsum(plant.tags["flow"]) % 200_000)
    results = plant.run(total=TagSpec(kind="total", wraps_at=wraps_at) if wraps_at else TagSpec())
    assert not results.findings
    assert replaced(results)[:, 3].sum() <= (1 if wraps_at else 3)


@pytest.mark.parametrize("gone", [0.0, np.nan])
def test_a_total_that_drops_out_comes_back_whole(plant, gone):
    total = 1e6 + np.cumsum(plant.tags["flow"])
    plant.add("total", np.where(FAULT, gone, total))
    results = plant.run()
    assert blamed(results) == [("total",)]
    assert np.abs(results.value[:, 3] - total[HISTORY:]).max() < 600
    assert doubted(results)[1050:].mean() < 0.005


def test_a_slipped_vane_is_named_with_its_true_offset(plant):
    wind = 340 + 60 * wander(plant.rng, ROWS, 200)
    for vane in "abc":
        plant.add(vane, wind + 40 * FAULT * (vane == "a"), 1.5)
        plant.tags[vane] %= 360
    results = plant.run()
    (alarm,) = raised(results)
    assert alarm.tags == ("a",)
    assert alarm.evidence.size == pytest.approx(40, abs=3)
    off = (results.value[510:1000, 3] - wind[HISTORY + 510 : HISTORY + 1000] + 180) % 360 - 180
    assert np.abs(off).mean() < 3
    assert (results.value[:, 3] >= 0).all() and (results.value[:, 3] < 360).all()


def test_a_vane_that_reads_at_random_is_not_taken_to_have_wrapped(plant):
    wind = 340 + 60 * wander(plant.rng, ROWS, 200)
    for vane in "abc":
        plant.add(vane, wind, 1.5)
    plant.tags["a"][FAULT] = plant.rng.uniform(0, 360, FAULT.sum())
    for vane in "abc":
        plant.tags[vane] %= 360
    results = plant.run()
    assert blamed(results) == [("a",)]
    assert doubted(results)[505:1000, 3].all()


def test_a_state_never_gets_a_value_between_states(plant):
    plant.add("burners", np.round(4 * lfilter([0.05], [1, -0.95], plant.load)))
    plant.tags["burners"][HISTORY + 100 : HISTORY + 110] = np.nan
    results = plant.run()
    assert "a state" in plant.remarks["burners"]
    assert not replaced(results)[:, 3].any()


def test_a_level_that_sticks_but_keeps_its_noise_is_named(plant):
    filling = ROW % 100 < 50
    plant.add("inflow", 80.0 * filling + 20, 0.3)
    plant.add("amps", 20.0 * filling + 5, 0.1)
    level = 50 + np.cumsum(80.0 * filling + 20 - 60 * plant.load) / 60
    plant.add("level", np.where(FAULT, level[HISTORY + 500], level), 0.03)
    results = plant.run()
    assert "a level" in plant.remarks["level"]
    assert blamed(results) == [("level",)]
    assert replaced(results)[:, :5].mean() < 0.002


def test_a_tag_that_follows_two_hours_later_is_checked(plant):
    plant.add("belt", 45 * np.roll(plant.load, 120) + 3 * FAULT, 0.15)
    results = plant.run()
    assert blamed(results) == [("belt",)]
    assert doubted(results)[510:1000, 3].all()


def add_loop(plant, target, error=0.0):
    truth = lfilter([0.3], [1, -0.7], target - error - 70) + 70
    plant.add("TIC1.SP", target)
    plant.add("TIC1.PV", truth + error, 0.08)
    plant.add("outlet", 0.9 * truth, 0.08)
    plant.add("jacket", 1.4 * truth + 6 * plant.load, 0.1)


def test_a_sensor_that_a_controller_holds_at_setpoint_is_the_one_named(plant):
    add_loop(plant, 70.0 + ROW // 310 * 5 % 9, np.cumsum(FAULT) / 100)
    results = plant.run()
    assert blamed(results) == [("TIC1.PV",)]
    assert replaced(results)[:, 5:].mean() < 0.002


@pytest.mark.parametrize("late", [0, 1])
@pytest.mark.parametrize("steps", [0, 1])
def test_a_controllers_output_is_known_from_the_data_alone(plant, late, steps):
    target = 70.0 + steps * (ROW // 310 * 5 % 9)
    read, drive, truth, integral = np.zeros(ROWS), np.zeros(ROWS), 70.0, 50.0
    for row in ROW:
        read[row] = truth + plant.rng.normal(0, 0.1)
        integral += 0.6 * (target[row] - read[row])
        drive[row] = integral + 2 * (target[row] - read[row])
        truth += 0.2 * (40 + drive[row] - 20 * plant.load[row] - truth)
    plant.tags |= {"a": target, "b": read, "c": np.r_[drive[:late], drive[: ROWS - late]]}
    plant.tags["d"] = 1.8 * read + 32
    plant.run()
    assert [tag for tag, said in plant.remarks.items() if "an output" in said] == ["c"]


def test_a_first_setpoint_step_is_believed(plant):
    add_loop(plant, 70.0 + 5 * (ROW > HISTORY + 500))
    results = plant.run()
    assert not blamed(results)
    assert replaced(results).mean() < 0.002


def test_a_standby_pumps_first_run_blames_no_sensor(plant):
    for pump, running in {"a": ~FAULT, "b": FAULT}.items():
        for name, truth in {"flow": 60 * plant.load, "amps": 9 + 20 * plant.load}.items():
            plant.add(f"{name}_{pump}", truth, 0.15)
            plant.tags[f"{name}_{pump}"] *= running
    results = plant.run()
    assert not blamed(results)
    assert replaced(results).mean() < 0.002


@pytest.mark.parametrize("code", [-9999, 32767, 65535, 3276.7])
def test_junk_codes_are_withheld_and_cost_a_tag_no_peers(plant, code):
    plant.add("ambient", 10 + wander(plant.rng, ROWS, 100), 0.05)
    for tag in ("flow", "ambient"):
        plant.tags[tag][ROW % 400 < 20] = code
    results = plant.run()
    junk = results.raw == code
    assert (results.fault[junk] == Fault.OUT_OF_RANGE).all()
    assert (results.status[junk] >= Status.SUBSTITUTED).all()
    assert results.checked[~junk[:, 0], 0].all()
    assert "junk codes left out" in plant.remarks["flow"]


def test_a_reading_that_only_passes_through_a_code_is_kept(plant):
    plant.add("speed", np.round(999 * plant.load))
    results = plant.run()
    assert (results.raw == 999).any()
    assert not (results.fault == Fault.OUT_OF_RANGE).any()


def test_config_overrules_what_would_be_detected(plant):
    plant.add("feed_setpoint", 31 * plant.load + 3 * FAULT, 0.1)
    assert not plant.run().findings
    assert blamed(plant.run(feed_setpoint=TagSpec(kind="analog"))) == [("feed_setpoint",)]


def test_outputs_are_found_among_hundreds_of_tags():
    values = 50 + np.random.default_rng(0).normal(size=(1000, 400))
    for output, held, late in ((7, 300, 0), (350, 20, 1)):
        error = np.roll(values[:, held] - 50, late)
        values[:, output] = 40 - 2 * error - 0.3 * error.cumsum()
    signals = np.zeros(400, SIGNAL)
    kinds.detect(signals, values, np.arange(1000) > 0, np.zeros(400, bool))
    assert np.flatnonzero(signals["role"] == Role.OUTPUT).tolist() == [7, 350]
