import cProfile
import pstats
from pathlib import Path

import numpy as np
import pytest

from benchmarks.equations.cases import case_of, published, spec_of
from benchmarks.equations.naming import biased, outcome
from pipeline.engine import Pipeline
from pipeline.expressions.steam import t_sat
from pipeline.fitting import fit
from pipeline.types import Status
from pipeline.witnesses.equations.hearing import Hearing, seen_by
from pipeline.witnesses.panel import OUTSIDE
from tests.support.equations import (
    MIXER,
    MIXER_TRUTH,
    asset,
    block,
    noisy,
    raised,
    solved,
)

PAIR = {"balances": ["t = t_sat(p)"], "tags": {"p": {"sigma": 0.05}, "t": {"sigma": 0.2}}}


@pytest.mark.parametrize("tag", ["a", "c"])
def test_heat_and_salt_name_the_meter_that_mass_cannot(tag):
    """The error is there from the first row, so no jump gives it away."""
    values, column = noisy(MIXER_TRUTH, 150), "abc".index(tag)
    values[:, column] += -2 if tag == "a" else 2
    mass_alone = Pipeline(asset(**MIXER | {"balances": ["a + b = c"]})).process(block(values))
    results = solved(asset(**MIXER), values)[1]
    assert (mass_alone.status[-1] != Status.SUBSTITUTED).all()
    assert len(raised(results)) == 1
    assert results.findings[-1].tags == (tag,)
    assert results.value[-50:, column].mean() == pytest.approx(MIXER_TRUTH[column], abs=0.2)


def test_tags_that_cannot_be_told_apart_are_listed_and_not_replaced():
    values = noisy([40, t_sat(40)[0] + 2], 150, sigma=np.array([0.05, 0.2]))
    results = solved(asset(**PAIR), values)[1]
    assert raised(results) == [("p", "t")]
    assert (results.status[-20:] == Status.SUSPECT).all()


def test_an_alarm_clears_when_the_meter_returns():
    values = noisy(MIXER_TRUTH, 300)
    values[100:180, 5] += 3
    results = solved(asset(**MIXER), values)[1]
    assert raised(results) == [("tc",)]
    assert results.findings[-1].change == "cleared"


def test_the_public_gross_error_is_named(public_data):
    (case,) = (each for each in published(public_data) if "gross_error" in each["expected"])
    sigma = np.array([each["sigma"] for each in case["measured"].values()])
    values = noisy([case["expected"]["reconciled"][tag] for tag in case["measured"]], 250, sigma)
    tag = case["expected"]["gross_error"]
    values[100:] += 8 * sigma * [name == tag for name in case["measured"]]
    assert raised(solved(spec_of(case), values)[1]) == [(tag,)]


def test_a_standing_offset_is_learned_and_a_later_drift_is_not():
    pressure = 40 + 5 * np.sin(np.arange(1200) / 25)
    truth = np.column_stack([pressure, [t_sat(p)[0] - 0.05 * p for p in pressure]])
    values, spec = noisy(truth, 1200, np.array([0.05, 0.2])), asset(**PAIR, peers=False)
    model, survey = fit(spec, block(values[:400]))
    assert any(line.startswith("t reads -1.") for line in survey.equations)
    values[800:, 1] += np.linspace(0, 1.5, 400)
    results = Pipeline(spec, model=model).process(block(values[400:], 400))
    assert results.findings[0].time > 800
    assert "t" in results.findings[-1].tags


def fouling(rows):
    gain = np.linspace(2.0, 1.9, rows)
    flow = 50 + 10 * np.sin(np.arange(rows) / 20)
    constants = {"k": {"start": 2.5, "spread": 0.5, "drift": 0.3}}
    tags = {name: {"sigma": 0.2, "accuracy": 0.1} for name in "xy"}
    spec = asset(balances=["y = k * x"], tags=tags, reconciliation={"constants": constants})
    return spec, noisy(np.column_stack([flow, gain * flow]), rows)


def test_a_slow_constant_is_followed():
    found, results = solved(*fouling(400))
    assert found["k"][0] == pytest.approx(1.9, abs=0.01)
    assert 0.003 < found["k"][1] < 0.02  # the meters' accuracy alone is worth 0.004
    assert not results.findings


def test_chunks_and_restarts_change_nothing():
    spec, values = fouling(200)
    values[150:, 1] += 5
    values[40:44, 0] = np.nan
    whole, pipeline, parts = solved(spec, values)[1], Pipeline(spec), []
    for start in range(0, 200, 23):
        parts.append(pipeline.process(block(values[start : start + 23], start)))
        pipeline = Pipeline(spec, model=pipeline.snapshot())
    np.testing.assert_array_equal(np.vstack([each.status for each in parts]), whole.status)
    joined = np.vstack([each.reconciliation.value for each in parts])
    np.testing.assert_array_equal(joined, whole.reconciliation.value)


def test_publishing_changes_no_verdict_on_a_linear_asset():
    table = {"balances": ["a + b = c"], "tags": {name: {} for name in "abc"}}
    values = noisy([30, 10, 40], 200)
    values[150:, 0] += 4
    plain = Pipeline(asset(**table)).process(block(values))
    results = solved(asset(**table, reconciliation={"publish": True}), values)[1]
    assert plain.reconciliation is None
    assert results.findings == plain.findings
    np.testing.assert_allclose(results.reconciliation.value, plain.reconciled, atol=1e-3)


def test_a_tank_stores_what_the_equation_leaves():
    inflow = 4 + np.sin(np.arange(150) / 10)
    truth = np.column_stack([inflow, np.full(150, 2.0), np.cumsum(inflow - 4) / 3])
    tags = {name: {"sigma": 0.01} for name in ("q", "root", "level")}
    spec = asset(balances=["q - root**2 = 3 * d(level)/dt"], tags=tags)
    found, results = solved(spec, noisy(truth, 150, 0.01))
    assert found["d(level)/dt"][0] == pytest.approx((inflow[-1] - 4) / 3, abs=0.03)
    assert not results.findings


def test_fit_names_the_meter_to_add():
    table = {"balances": ["a = u + v", "u * k = b"], "tags": {name: {} for name in "ab"}}
    spec = asset(**table, reconciliation={"unmeasured": ["v", "u", "k"], "start": {"u": 3}})
    advice = fit(spec, block(noisy([10, 6], 120)))[1].equations[-1]
    assert advice.endswith("would help most: it would make 3 more names observable.")


def test_a_tag_that_was_wrongly_distrusted_gives_way_to_the_one_that_explains_all():
    signatures = np.array([[1.0, 0, 1], [0, 1, 1]])  # the last tag is in both checks
    h, errors = np.tile(signatures, (5, 1, 1)), np.tile([0, 0, 9.0], (5, 1))
    hearing, out = Hearing(h, seen_by(h, errors), np.ones(3)), np.array([True, False, False])
    tests, _ = hearing.isolate(out, hearing.without(out), np.ones(3, bool))
    np.testing.assert_allclose(tests.size[0], [0, 0, 9], atol=1e-9)


def test_a_large_error_is_named_where_the_equations_bend():
    equations = ["y = exp(x)", "z = x * y", "w * x = y"]
    case = case_of("bent", equations, x=(2, 0.2), y=(7.4, 1.2), z=(14.8, 3), w=(3.7, 0.4))
    assert outcome(case, "x", biased(case, "x", -8, onset=0)) == "Named alone"


def test_linear_balances_run_none_of_the_equations_code():
    pipeline = Pipeline(asset(balances=["a + b = c"], tags={name: {} for name in "abc"}))
    values = noisy([30, 10, 40], 400)
    values[300:, 0] += 4
    with cProfile.Profile() as profile:
        results = pipeline.process(block(values))
    folders = ("equations", "expressions", "reconciliation")
    calls = pstats.Stats(profile).stats.items()
    ran = {name: n for (file, _, name), (n, *_) in calls if Path(file).parent.name in folders}
    assert raised(results)
    assert not ran
    assert len(pipeline.panel.testimony) == OUTSIDE and not len(pipeline.panel.ties)


def test_shares_of_a_whole_are_not_taken_to_leak():
    table = {"balances": ["x + y = 1", "r * y = x"], "tags": {n: {"sigma": 0.01} for n in "xyr"}}
    results = solved(asset(**table), noisy([0.58, 0.5, 1], 60, 0.01))[1]
    assert raised(results) == [("x",)]
    assert results.findings[-1].kind == "sensor"
