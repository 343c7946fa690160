"""What every selectable method must do, through the whole pipeline."""

from functools import cache
from itertools import pairwise
from typing import NamedTuple, get_args

import msgspec
import numpy as np
import pytest
from scipy.signal import lfilter

from pipeline.classify.classifier import METHODS as CLASSIFIERS
from pipeline.engine import Pipeline
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block, Fault, Quality, Status
from pipeline.witnesses.balances import settings as balances
from pipeline.witnesses.physics.settings import PhysicsSettings, StateSettings
from sim_plant.plants import PLANTS
from sim_plant.simulation import simulate

ROWS = 1500
FAULTY = slice(1200, 1260)
NUMBERS = ("value", "reconciled", "uncertainty", "expected", "band")


class Method(NamedTuple):
    witness: str
    plant: str
    settings: dict


def past(**settings):
    return Method("past", "cooling_water", {"past": settings, "peers": False})


def balanced(reconciliation=None, **settings):
    chosen = {"balances": PLANTS["cooling_water"].balances, "reconciliation": reconciliation or {}}
    return Method("balances", "cooling_water", chosen | {"peers": False} | settings)


def physics(method):
    chosen = {"physics": {"model": "drum_boiler", "method": method}, "peers": False}
    return Method("physics", "drum_boiler", chosen)


METHODS = {
    "past-adaptive": past(),
    "past-hampel": past(method="hampel"),
    "past-filter_cleaner": past(method="filter_cleaner"),
    "past-filter_cleaner-aic": past(method="filter_cleaner", order="aic"),
    "past-filter_cleaner-bic-clip": past(method="filter_cleaner", order="bic", psi="clip"),
    "peers": Method("peers", "cooling_water", {}),
    **{f"balances-{name}": balanced({"method": name}) for name in get_args(balances.Method)},
    **{f"test-{name}": balanced({"test": name}) for name in get_args(balances.Test)},
    "test-single-rows": balanced({"accumulate": False}),
    **{f"physics-{name}": physics(name) for name in ("stckf", "stf", "ukf")},
    **{f"classifier-{name}": balanced(classifier={"method": name}) for name in CLASSIFIERS},
    "modes-tumbling": balanced(modes={"sliding": False}),
    "everything": balanced(peers=True),
}
every_method = pytest.mark.parametrize("name", METHODS)


def spec_of(name, scale=1.0):
    method = METHODS[name]
    tags = {
        tag.name: {"sigma": tag.sigma * scale or None, "role": tag.role}
        for tag in PLANTS[method.plant].tags
    }
    return msgspec.convert({"tags": tags} | method.settings, AssetSpec)


@cache
def _healthy(plant, rows, load_changes):
    return simulate(plant, rows, seed=7, load_changes=load_changes)


def healthy(name, rows=ROWS):
    run = _healthy(METHODS[name].plant, rows, True)
    # Peers are learned from moving together, which a steady plant never shows.
    swing = 0.15 * np.sin(run.time / 25) * (METHODS[name].witness == "peers")
    return Block.of(run.time.copy(), run.readings + swing[:, None] * run.truth)


def eventful(name):
    """A spike, a bias, missing and held readings, and a gap."""
    block, sigma = healthy(name), PLANTS[METHODS[name].plant].tags[0].sigma
    block.values[1000, 0] += 25 * sigma
    block.values[FAULTY, 0] += 20 * sigma
    block.values[300:310, 1] = np.nan
    block.values[400:405, 2], block.quality[400:405, 2] = block.values[399, 2], Quality.HELD
    return rows_of(
        block,
        np.r_[
            :600,
            640:ROWS,
        ],
    )


def rows_of(block, rows):
    return Block(*(part[rows] for part in block))


@cache
def in_one_go(name):
    return Pipeline(spec_of(name)).process(eventful(name))


def doubted(results):
    return (results.status >= Status.SUSPECT) & np.isfinite(results.raw)


def assert_well_formed(results):
    passed = results.status <= Status.SUSPECT
    np.testing.assert_array_equal(results.value[passed], results.raw[passed])
    np.testing.assert_array_equal(np.isfinite(results.value), results.status != Status.BAD)
    assert (results.uncertainty[results.status == Status.SUBSTITUTED] >= 0).all()
    assert not any(np.isinf(getattr(results, field)).any() for field in NUMBERS)


def assert_same(parts, whole):
    for field in (*NUMBERS, "status", "fault"):
        joined = np.concatenate([getattr(part, field) for part in parts])
        np.testing.assert_array_equal(joined, getattr(whole, field), err_msg=field)
    assert [finding for part in parts for finding in part.findings] == whole.findings
    assert [notice for part in parts for notice in part.notices] == whole.notices


@every_method
def test_finds_what_it_is_for(name):
    results, skipped = in_one_go(name), 40
    assert_well_formed(results)
    assert doubted(results)[1000 - skipped, 0]
    if METHODS[name].witness != "past":
        assert doubted(results)[FAULTY.start - skipped : FAULTY.stop - skipped, 0].mean() > 0.9
        assert doubted(results)[-100:].mean() < 0.02


@every_method
def test_missing_values(name):
    block = healthy(name)
    block.values[np.random.default_rng(0).random(block.values.shape) < 0.05] = np.nan
    block.values[:50, 0] = block.values[700:720] = block.values[900:1000, 1] = np.nan
    block.values[800, :2] = np.inf, -np.inf
    block.values[850, 2], block.quality[850, 2] = 1e9, Quality.BAD
    results = Pipeline(spec_of(name)).process(block)
    assert_well_formed(results)
    assert (results.fault[np.isnan(results.raw)] == Fault.MISSING).all()
    assert doubted(results).mean() < 0.01
    assert {finding.fault for finding in results.findings} <= {"missing"}


@every_method
def test_gaps_and_disordered_times(name):
    block = rows_of(healthy(name, 3000), np.r_[:800, 803:1000, 2500:3000])
    block.time[700], block.time[750] = block.time[699], block.time[740]
    results = Pipeline(spec_of(name)).process(block)
    assert_well_formed(results)
    assert not doubted(results)[[700, 701, 750, 751, 800, 801, 997, 998]].any()
    assert not results.findings


@every_method
@pytest.mark.parametrize("level", [0, 1])
def test_constant_input(name, level):
    run = _healthy(METHODS[name].plant, ROWS, False)
    results = Pipeline(spec_of(name)).process(Block.of(run.time, level * run.truth[[0] * ROWS]))
    assert_well_formed(results)
    assert not doubted(results).any()
    assert not results.findings


@pytest.mark.parametrize("name", [name for name in METHODS if METHODS[name].witness != "physics"])
@pytest.mark.parametrize("scale", [2.0**-20, 2.0**20])
def test_change_of_scale(name, scale):
    block = eventful(name)
    scaled = Pipeline(spec_of(name, scale)).process(block._replace(values=block.values * scale))
    assert_scaled(scaled, in_one_go(name), scale)


def assert_scaled(scaled, plain, scale):
    np.testing.assert_array_equal(scaled.status, plain.status)
    np.testing.assert_array_equal(scaled.fault, plain.fault)
    for field in NUMBERS:
        got, wanted = getattr(scaled, field) / scale, getattr(plain, field)
        np.testing.assert_allclose(got, wanted, rtol=1e-3, err_msg=field)


@pytest.mark.parametrize("method", ["stckf", "stf", "ukf"])
def test_change_of_scale_in_a_plant_model(method, tmp_path):
    """A built-in model fixes its units, so this takes one that has none."""
    file = tmp_path / "lag.py"
    file.write_text(
        "def rates(x, u, p):\n    return ((u[0] - x[0]) / 20,)\n\n"
        "def measure(x, u, p):\n    return (x[0], 2 * x[0])\n"
    )
    drive = 10 + np.sin(np.arange(600) / 50)
    level = 10 + lfilter([0, 0.049], [1, -0.951], drive - 10)
    values = np.column_stack([drive, level, 2 * level])
    values[:, 1:] += np.random.default_rng(0).normal(0, 0.05, (600, 2))
    values[400:450, 1] += 1

    def run(scale):
        states = {"x": StateSettings(start=10 * scale, spread=scale, noise=0.005 * scale)}
        model = PhysicsSettings(
            file=file, inputs=("u",), outputs=("a", "b"), states=states, method=method
        )
        tags = {"u": TagSpec(role="output")} | dict.fromkeys("ab", TagSpec(sigma=0.05 * scale))
        spec = AssetSpec(tags=tags, physics=model, peers=False)
        return Pipeline(spec).process(Block.of(np.arange(600.0), values * scale))

    plain = run(1.0)
    assert doubted(plain)[400:450, 1].all()
    for scale in (2.0**-20, 2.0**20):
        assert_scaled(run(scale), plain, scale)


@every_method
def test_chunking_and_idle_work(name):
    block, pipeline, parts = eventful(name), Pipeline(spec_of(name)), []
    edges = np.unique([0, 1, 2, 129, 130, 700, *range(1150, 1200), len(block.time)])
    for start, end in pairwise(edges):
        parts.append(pipeline.process(rows_of(block, slice(start, end))))
        pipeline.work()
    assert_same(parts, in_one_go(name))


@every_method
def test_save_and_restore(name):
    block, pipeline, parts = eventful(name), Pipeline(spec_of(name)), []
    for rows in (slice(20), slice(20, 530), slice(530, 1180), slice(1180, None)):
        saved, pipeline = pipeline.snapshot(), Pipeline(spec_of(name))
        pipeline.restore(saved)
        parts.append(pipeline.process(rows_of(block, rows)))
    assert_same(parts, in_one_go(name))


@every_method
def test_a_healthy_plant_raises_no_alarm(name):
    results = Pipeline(spec_of(name)).process(healthy(name, 3000))
    assert not results.findings
    if "hampel" not in name:  # it takes every load change for a run of spikes
        assert doubted(results).mean() < 0.002


@pytest.mark.parametrize("name", [name for name in METHODS if METHODS[name].witness == "past"])
@pytest.mark.parametrize(("rate", "phi"), [(0.004, 0.5), (0.02, 0.0)])
def test_stated_spike_rate(name, rate, phi):
    values = lfilter([1], [1, -phi], np.random.default_rng(1).normal(size=(15_000, 1)), axis=0)
    spec = msgspec.structs.replace(spec_of(name), tags={"a": TagSpec()}, spike_false_rate=rate)
    results = Pipeline(spec).process(Block.of(np.arange(15_000.0), values))
    assert 0.6 * rate < doubted(results).mean() < 1.6 * rate
