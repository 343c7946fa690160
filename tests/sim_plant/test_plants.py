import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipeline.equations.drum_boiler import COEFFICIENTS, level, rates
from sim_plant.plants import PLANTS
from sim_plant.scenario import FAULT_KINDS, ProcessEvent, SensorFault
from sim_plant.simulation import Simulation, simulate


def columns(name, values):
    return dict(zip(PLANTS[name].tag_names, values.T, strict=True))


def imbalance(balance, tags):
    left, right = (sum(tags[tag] for tag in side.split(" + ")) for side in balance.split(" = "))
    return left - right


@pytest.mark.parametrize(
    ("x", "u", "height"),
    [
        ((97.2, 50.52, 385.2), (0.271, 0.621, 0.340), -0.32),
        ((108.0, 66.65, 428.0), (0.340, 0.690, 0.433), 0.0),
        ((118.8, 85.06, 470.8), (0.418, 0.759, 0.543), 0.32),
    ],
)
def test_the_drum_boilers_published_operating_points_are_equilibria(x, u, height):
    assert np.abs(rates(x, u, COEFFICIENTS)).max() < 0.006
    assert level(x, u, COEFFICIENTS) == pytest.approx(height, abs=0.005)


@pytest.mark.parametrize("name", PLANTS)
def test_a_healthy_day_stays_in_range_with_its_stated_noise_and_closed_balances(name):
    plant = PLANTS[name]
    run = simulate(name, 17_280, period=5, seed=3)
    for tag, truth, readings in zip(plant.tags, run.truth.T, run.readings.T, strict=True):
        assert tag.low <= readings.min() <= readings.max() <= tag.high
        assert np.std(readings - truth) == pytest.approx(tag.sigma, rel=0.03)
    for balance in plant.balances:
        assert abs(imbalance(balance, columns(name, run.truth)).mean()) < 0.05
    assert not run.faults.any() and not run.events.any()


def test_the_drum_boilers_loops_hold_pressure_and_level_while_the_load_moves():
    tags = columns("drum_boiler", simulate("drum_boiler", 20_000).truth)
    assert np.ptp(tags["power"]) > 15
    assert np.abs(tags["pressure"] - 118.8).max() < 0.6
    assert np.abs(tags["level"] - 0.32).max() < 0.05


@pytest.mark.parametrize("name", ["boiler_house", "crude_unit"])
def test_a_load_step_opens_the_balance_until_the_storage_has_filled(name):
    run = simulate(name, 900, ProcessEvent("load_step", at=100, size=0.2), load_changes=False)
    gap = imbalance(PLANTS[name].balances[0], columns(name, run.truth)) / run.truth[0, 0]
    assert gap[100:140].max() > 0.05
    assert np.abs(gap[700:]).max() < 0.015


@pytest.mark.parametrize(
    ("name", "height", "valve"),
    [("boiler_house", "drum_level", "feed_valve"), ("drum_boiler", "level", "feedwater")],
)
def test_a_boiler_leak_lowers_the_level_until_the_valve_makes_it_up(name, height, valve):
    sound = columns(name, simulate(name, 3000).truth)
    leaky = columns(name, simulate(name, 3000, ProcessEvent("leak", at=100, size=0.1)).truth)
    fall = (sound[height] - leaky[height]) / PLANTS[name].tags[list(sound).index(height)].sigma
    assert fall.max() > 10 and abs(fall[-1]) < 1
    assert (leaky[valve] - sound[valve])[-1] / sound[valve][0] == pytest.approx(0.1, abs=0.01)


def test_a_leak_in_a_network_opens_its_own_balance_and_lowers_only_what_is_downstream():
    leak = ProcessEvent("leak", at=0, size=0.05, place="debutanizer")
    sound, leaky = simulate("crude_unit", 400), simulate("crude_unit", 400, leak)
    lost = columns("crude_unit", (sound.truth - leaky.truth)[-1])
    assert [tag for tag, flow in lost.items() if flow > 1e-9] == ["f5", "f6", "f7"]
    assert sum(lost.values()) == pytest.approx(5, abs=0.01)


@pytest.mark.parametrize("name", PLANTS)
def test_a_plant_stops_in_a_trip_and_comes_back(name):
    flow = {"drum_boiler": 1, "boiler_house": 2}.get(name, 0)
    run = simulate(name, 1200, ProcessEvent("trip", 500, 1500), period=5, load_changes=False)
    share = run.truth[:, flow] / run.truth[0, flow]
    assert share[390] < 0.05 and share[-1] == pytest.approx(1, abs=0.05)
    assert np.isfinite(run.truth).all()


def test_mode_changes_go_to_the_named_or_the_next_mode():
    events = [
        ProcessEvent("mode_change", at=1000, mode="very_high_pressure", duration=1000),
        ProcessEvent("mode_change", at=3000),
    ]
    run = simulate("boiler_house", 4000, *events)
    rows = [999, 1999, 2999, 3999]
    assert run.mode[rows].tolist() == [0, 2, 0, 1]
    pressure = columns("boiler_house", run.truth)["drum_pressure"]
    assert pressure[rows] == pytest.approx([42, 54, 42, 30], abs=0.5)


@given(st.sampled_from(list(PLANTS)), st.lists(st.integers(1, 400), min_size=2, max_size=6))
def test_the_same_seed_gives_the_same_rows_however_they_are_asked_for(name, chunks):
    tag = PLANTS[name].tag_names[0]
    incidents = [SensorFault(kind, tag, 100 * n, 300) for n, kind in enumerate(FAULT_KINDS)]
    incidents += [ProcessEvent("leak", 50, 900), ProcessEvent("mode_change", 200)]
    simulation = Simulation(name, seed=5, period=12)
    simulation.inject(*incidents)
    parts = [simulation.run(rows) for rows in chunks]
    whole = simulate(name, sum(chunks), *incidents, seed=5, period=12)
    for field, *pieces in zip(whole, *parts, strict=True):
        np.testing.assert_array_equal(np.concatenate(pieces), field)
    assert (simulate(name, 2, seed=6).readings != simulate(name, 2, seed=5).readings).any()
