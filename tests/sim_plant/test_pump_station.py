import numpy as np
import pytest

from pipeline.errors import UserError
from sim_plant.plant import DAY
from sim_plant.plants import PLANTS
from sim_plant.scenario import ProcessEvent
from sim_plant.simulation import Simulation, simulate

NAMES = PLANTS["pump_station"].tag_names


def truth(days, *incidents, period=3600):
    run = simulate("pump_station", round(days * DAY / period), *incidents, period=period)
    return dict(zip(NAMES, run.truth.T, strict=True))


def test_a_year_has_days_seasons_and_a_total_that_rolls_over():
    tags = truth(365)
    ambient = tags["ambient"].reshape(365, 24)
    assert ambient[180:220].mean() - ambient[:40].mean() == pytest.approx(18, abs=4)
    assert (ambient[:, 15] - ambient[:, 3]).mean() == pytest.approx(8, abs=0.5)
    assert (np.diff(tags["total"]) < 0).sum() == 3


def test_the_pumps_take_weekly_turns_and_the_standby_one_cools():
    tags = truth(28)
    assert (tags["run_a"] + tags["run_b"] == 1).all()
    assert np.diff(np.flatnonzero(np.diff(tags["run_a"]))).tolist() == [168] * 3
    assert ((tags["power_a"] > 0) == tags["run_a"]).all()
    warming = tags["casing_a"] - tags["ambient"]
    assert warming[:80].min() > 10 and warming[90:240].max() < 0.1


@pytest.mark.parametrize("period", [1, 60, 900])
def test_the_total_counts_the_outflow_and_the_analyser_is_calibrated_daily(period):
    tags = truth(2, period=period)
    delivered = tags["outflow"][1:].sum() * period / 3600
    assert np.ptp(tags["total"]) == pytest.approx(delivered, rel=0.01)
    assert tags["calibrating"].sum() * period == 2 * 900
    assert ((tags["chlorine"] == 2) == tags["calibrating"]).all()


def test_wear_grows_in_one_pump_until_its_overhaul():
    sound, worn = truth(30), truth(30, ProcessEvent("wear", 0, 20 * DAY, 0.2, place="pump_b"))
    changed = [name for name in NAMES if (sound[name] != worn[name]).any()]
    assert changed == ["power_b", "casing_b"]
    hours = [24 * day - 1 for day in (5, 20, 21)]
    assert worn["power_b"][hours] / sound["power_b"][hours] == pytest.approx([1.05, 1.2, 1])


def test_wear_is_the_same_however_the_rows_are_asked_for():
    simulation, wear = Simulation("pump_station"), ProcessEvent("wear", at=3000)
    simulation.inject(wear)
    parts = [simulation.run(rows).truth for rows in (7, 50, 43)]
    np.testing.assert_array_equal(np.vstack(parts), simulate("pump_station", 100, wear).truth)


@pytest.mark.parametrize(
    ("plant", "place", "cure"),
    [("crude_unit", None, "Use pump_station"), ("pump_station", "mixer", "pump_a, pump_b")],
)
def test_only_a_machine_can_wear(plant, place, cure):
    with pytest.raises(UserError, match=cure):
        simulate(plant, 1, ProcessEvent("wear", place=place))
