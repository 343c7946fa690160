import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from sklearn.cluster import DBSCAN

from benchmarks.modes import CHANGES, tally
from benchmarks.simulated import spec_of, validate
from pipeline.learning import finish
from pipeline.modes.dbscan import dbscan
from pipeline.modes.settings import ModeSettings
from pipeline.modes.tracker import SystemModeTracker
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Status
from sim_plant.plants import PLANTS, TIMELESS_PLANTS
from sim_plant.scenario import ProcessEvent, SensorFault
from sim_plant.simulation import simulate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def changes(values, **settings):
    tags = {str(column): TagSpec() for column in range(values.shape[1])}
    tracker = SystemModeTracker(AssetSpec(tags=tags, modes=ModeSettings(**settings)))
    ends = range(7, len(values) + 1, tracker.hop)
    seen = [finish(tracker.observe(values[max(end - tracker.window, 0) : end])) for end in ends]
    return {end: tuple(change) for end, change in zip(ends, seen, strict=True) if change}


def staying_at(*levels):
    values = np.repeat(np.array(levels, float), 1200, axis=0)
    return values + np.random.default_rng(0).normal(0, 0.2, values.shape)


@given(st.integers(0, 1000), st.floats(0.1, 1), st.integers(2, 8))
def test_dbscan_agrees_with_scikit_learn(seed, radius, least):
    points = np.random.default_rng(seed).normal(size=(60, 2))
    expected = DBSCAN(radius, min_samples=least).fit_predict(points)
    np.testing.assert_array_equal(dbscan(points, radius, least), expected)


@pytest.mark.parametrize("sliding", [True, False])
@pytest.mark.parametrize("name", TIMELESS_PLANTS)
def test_a_change_is_found_within_two_windows_and_a_return_is_recognised(name, sliding):
    period = PLANTS[name].period
    there_and_back = ProcessEvent("mode_change", 2000 * period, 2000 * period)
    seen = changes(simulate(name, 6000, there_and_back, seed=7).readings, sliding=sliding)
    assert list(seen.values()) == [(1, False), (0, True)]
    assert all(0 < row % 2000 <= 360 for row in seen)


@pytest.mark.parametrize("name", TIMELESS_PLANTS)
def test_load_changes_and_one_biased_sensor_are_no_mode(name):
    tag = PLANTS[name].tags[0]
    bias = SensorFault("bias", tag.name, at=20_000 * PLANTS[name].period, size=30 * tag.sigma)
    assert changes(simulate(name, 20_400, bias, seed=8).readings) == {}


def test_a_change_is_found_when_the_load_has_moved_first():
    events = ProcessEvent("load_step", at=2000, size=-0.15), ProcessEvent("mode_change", at=3000)
    seen = changes(simulate("well_field", 4000, *events, load_changes=False).readings)
    assert list(seen.values()) == [(1, False)] and 3000 < min(seen) <= 3360


@pytest.mark.parametrize(("sliding", "seed"), [(True, 1006), (False, 1001)])
def test_a_slow_loop_does_not_confuse_the_modes(sliding, seed):
    counted = tally(PLANTS["boiler_house"], ModeSettings(sliding=sliding), seed)
    assert counted.found == CHANGES
    assert counted.recognised >= (counted.returns if sliding else 0.7 * counted.returns)


def test_with_no_load_swing_every_level_is_a_mode():
    values = staying_at((50, 80), (60, 96))
    assert changes(values) == {}
    assert list(changes(values, load_swing=0).values()) == [(1, False)]


def test_one_tag_is_enough_and_gaps_constants_and_scale_do_no_harm():
    assert list(changes(staying_at([10], [30], [10])).values()) == [(1, False), (0, True)]
    values = staying_at((50, 80, 0, 0), (90, 30, 0, 0), (50, 80, 0, 0))
    values[:, 2:] = 7, np.nan
    values[np.random.default_rng(1).random(values.shape) < 0.3] = np.nan
    assert list(changes(values).values()) == [(1, False), (0, True)]
    assert changes(values * [1e-9, 1e9, 1, 1]) == changes(values)


def test_the_mode_seen_longest_ago_is_forgotten():
    a, b, c = (10, 90), (90, 10), (-50, -50)
    seen = changes(staying_at(a, b, c, b, a), most=2)
    assert list(seen.values()) == [(1, False), (2, False), (1, True), (3, False)]
    assert changes(staying_at(a, b), most=1) == {}


def test_wandering_data_does_not_chatter():
    walks = np.random.default_rng(2).normal(size=(60_000, 8)).cumsum(axis=0)
    seen = changes(walks)
    assert len(seen) <= 5 and max(seen, default=0) < 10_000


@given(arrays(float, (12, 3), elements=st.floats()))
def test_any_numbers_are_survived(levels):
    assert len(changes(np.repeat(levels, 50, axis=0), window=30)) < len(levels)


def test_the_refit_after_a_mode_change_does_not_learn_a_standing_fault():
    incidents = SensorFault("bias", "f4", at=1500, size=25), ProcessEvent("mode_change", at=2000)
    run = simulate("crude_unit", 6000, *incidents, seed=9, load_changes=False)
    results = validate(spec_of(PLANTS["crude_unit"]), run)
    assert [notice.kind for notice in results.notices].count("mode") == 1
    assert (results.status[-1000:, 3] == Status.SUBSTITUTED).all()
    assert abs((results.value - run.truth)[-1000:, 3].mean()) < 5


def test_clustering_on_each_tag_finds_a_change_and_the_return():
    values = staying_at((50, 80, 10), (80, 50, 30), (50, 80, 10))
    assert list(changes(values, cluster_on="tags").values()) == [(1, False), (0, True)]
