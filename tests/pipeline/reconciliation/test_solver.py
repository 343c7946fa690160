import numpy as np
import pytest
from scipy.optimize import minimize

from benchmarks.equations.cases import published, spec_of
from pipeline.expressions import steam
from pipeline.reconciliation.description import before_readings, idle_balances
from pipeline.reconciliation.linearised import Errors
from pipeline.reconciliation.solver import Solver
from pipeline.reconciliation.system import System, equation_problems, linear_part
from pipeline.reconciliation.tape import Tape
from tests.support.equations import MIXER, MIXER_TRUTH, asset, noisy, solved


def test_the_public_cases(public_data):
    for case in published(public_data):
        found, results = solved(spec_of(case), [m["value"] for m in case["measured"].values()])
        expected = case["expected"]
        for name, value in (expected["reconciled"] | expected["estimated"]).items():
            if value is None:
                assert np.isnan(found[name]).all()
                continue
            uncertainty = expected["uncertainty"][name]
            assert found[name] == pytest.approx((value, uncertainty), abs=0.02 * uncertainty), name
        assert results.reconciliation.chi2[0] == pytest.approx(expected["chi2"], rel=0.01)
        assert results.reconciliation.dof[0] == expected["dof"]


@pytest.mark.parametrize("seed", range(6))
def test_it_agrees_with_an_optimiser_under_bounds_and_correlation(seed):
    y = noisy(MIXER_TRUTH, 1, seed=seed)[0]
    bounds = [
        (v - 0.02, v + 9) if k % 3 == seed % 3 else (v - 9, v + 0.05) for k, v in enumerate(y)
    ]
    bounds[2] = bounds[5] = bounds[8] = (0, 100)
    each = zip(MIXER["tags"], bounds, strict=True)
    tags = {name: {"sigma": 0.2, "min": float(a), "max": float(b)} for name, (a, b) in each}
    spec = asset(**MIXER | {"tags": tags}, reconciliation={"correlations": [("a", "c", 0.5)]})
    covariance = 0.04 * np.eye(9)
    covariance[0, 2] = covariance[2, 0] = 0.02
    best = minimize(
        lambda x: (x - y) @ np.linalg.solve(covariance, x - y),
        y,
        bounds=bounds,
        constraints={
            "type": "eq",
            "fun": lambda x: [[1, 1, 1], x[3:6], x[6:]] @ (x[:3] * [1, 1, -1]),
        },
        tol=1e-9,
    )
    results = solved(spec, y)[1]
    np.testing.assert_allclose(results.reconciled[0], best.x, atol=2e-3)
    assert results.reconciliation.chi2[0] == pytest.approx(best.fun, rel=0.01)


def test_uncertainties_cover_the_truth_as_often_as_they_say():
    spec = asset(**MIXER, reconciliation={"terms": {"heat": "c*tc"}})
    book = solved(spec, noisy(MIXER_TRUTH, 400))[1].reconciliation
    covered = np.abs(book.value - [*MIXER_TRUTH, 1400]) < book.uncertainty
    assert covered.mean() == pytest.approx(0.95, abs=0.015)
    assert book.chi2.mean() == pytest.approx(3, abs=0.35)


def test_a_warm_start_leaves_a_valley_that_fits_poorly():
    """Three values of u give y = 1, and the one nearest the last row's is far from z."""
    tags = {"y": {"sigma": 0.01}, "z": {"sigma": 0.5}}
    guess = {"unmeasured": ["u"], "start": {"u": 2}}
    spec = asset(balances=["y = u**3 - 3*u", "z = u"], tags=tags, reconciliation=guess)
    solver = Solver(System(spec))
    y, errors = np.array([1, 1.9, np.nan]), Errors(np.array([1e-4, 0.25, np.inf]))
    last = np.array([-2.0, -2, -2])
    assert solver.solve(y, errors, last, search=False).x[2] == pytest.approx(-1.53, abs=0.01)
    assert solver.solve(y, errors, last).x[2] == pytest.approx(1.88, abs=0.01)


def test_a_dependent_equation_changes_nothing():
    y = noisy(MIXER_TRUTH, 1)
    more = MIXER | {"balances": [*MIXER["balances"], "a*(ta - tc) = b*(tc - tb)"]}
    plain, extra = (solved(asset(**table), y)[1].reconciliation for table in (MIXER, more))
    assert extra.dof[0] == plain.dof[0] == 3
    np.testing.assert_allclose(extra.value, plain.value, atol=1e-3)


def test_a_sum_can_be_observable_when_its_parts_are_not():
    settings = {"unmeasured": ["u", "v"], "terms": {"both": "u + v"}}
    spec = asset(balances=["a*a = u + v"], tags={"a": {"sigma": 0.1}}, reconciliation=settings)
    found = solved(spec, [3.0])[0]
    assert found["both"] == pytest.approx((9, 1.96 * 0.6), rel=1e-3)
    assert np.isnan([found["u"], found["v"]]).all()
    assert before_readings(spec)[1:] == ["Unmeasured but observable: both.", "Unobservable: u, v."]


@pytest.mark.parametrize(
    ("first", "second", "value", "uncertainty"),
    [
        ({"accuracy": 3}, {"accuracy": 4}, 101.44, 2.4),
        ({"sigma": "3%"}, {"sigma": 4}, 101.44, 1.96 * 2.4),
        ({"sigma": 1 / 1.96, "accuracy": 8**0.5}, {"accuracy": 4}, 101.44, 2.4),
    ],
)
def test_weights(first, second, value, uncertainty):
    spec = asset(
        balances=["a = b"], tags={"a": first, "b": second}, reconciliation={"publish": True}
    )
    assert solved(spec, [100, 104])[0]["b"] == pytest.approx((value, uncertainty), rel=1e-4)


@pytest.mark.parametrize(
    ("balances", "reading", "reason"),
    [
        (["u = t_sat(a)"], 400.0, "t_sat is outside the steam tables at column 5"),
        (["u*u + a = 0", "u = 1 + u*u"], 1.0, "did not converge"),
    ],
)
def test_a_row_with_no_solution_is_passed_on(balances, reading, reason):
    spec = asset(
        balances=balances, tags={"a": {"sigma": 0.1}}, reconciliation={"unmeasured": ["u"]}
    )
    found, results = solved(spec, [[10.0], [reading]])
    assert np.isnan([*found.values(), (results.reconciled[1, 0],) * 2]).all()
    assert reason in results.reconciliation.reasons[1]
    assert reason in results.notices[0].message
    assert results.value[1, 0] == reading


def test_equipment_writes_the_balances():
    mixed = steam.h_steam(40, 400)[0]
    spray = (steam.h_steam(40, 450)[0] - mixed) / (mixed - steam.h_water(60, 150)[0])
    spec = asset(
        tags={"hot": {"sigma": 0.1, "unit": "t/h"}, "t": {"sigma": 1, "unit": "K"}},
        streams={
            "hot": {"flow": "hot", "p": 40, "t": 450, "fluid": "steam"},
            "spray": {"p": 60, "t": 150},
            "out": {"p": 40, "t": "t", "fluid": "steam"},
            "left": {"flow": 1, "p": 40, "fluid": "steam"},
            "right": {"p": 40, "fluid": "steam"},
            "drain": {"p": 40, "fluid": "saturated_water"},
            "oil": {"flow": 10, "t": 20, "cp": 2},
            "warm": {"cp": 2},
            "dry": {"p": 40, "fluid": "saturated_steam"},
        },
        equipment={
            "cooler": {"kind": "attemperator", "inlets": ["hot", "spray"], "outlets": ["out"]},
            "tee": {"kind": "splitter", "inlets": ["out"], "outlets": ["left", "right"]},
            "heater": {"kind": "exchanger", "hot": ["left", "drain"], "cold": ["oil", "warm"]},
            "drum": {"kind": "drum", "inlets": ["drain"], "outlets": ["dry"]},
        },
    )
    found = {name: each[0] for name, each in solved(spec, [36, 673.15])[0].items()}
    duty = mixed - 1087.426
    assert found["spray.flow"] == pytest.approx(10 * spray)
    assert (found["right.flow"], found["right.t"]) == pytest.approx((9 + 10 * spray, 400))
    assert (found["heater.duty"], found["warm.t"]) == pytest.approx((duty, 20 + duty / 20))
    assert found["drum.duty"] == pytest.approx(1713.47, abs=0.01)


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ({"equipment": {"m": {"kind": "mixer", "inlets": ["s"]}}}, "equipment.m: a mixer needs"),
        ({"equipment": {"m": {"kind": "saturated", "p": "a", "t": "q"}}}, '"q" is not a tag'),
        ({"reconciliation": {"terms": {"x": "y", "y": "a"}}}, "reconciliation.terms.x: "),
        ({"reconciliation": {"terms": {"a": "2"}}}, '"a" is a tag'),
        ({"reconciliation": {"start": {"u": 1}}}, "not an unmeasured name"),
        ({"reconciliation": {"barometer": "air"}}, "reconciliation.barometer"),
        ({"balances": ["a*a = sqrt(-2)"]}, "column 7"),
        ({"balances": ["a*a = 1"] * 1501}, "split it"),
        (
            {
                "reconciliation": {
                    "terms": {"a" * (k + 1): f"{'a' * k} * {'a' * k}" for k in range(1, 19)}
                }
            },
            "split the asset",
        ),
    ],
)
def test_mistakes(table, said):
    assert said in equation_problems(asset(tags={"a": {}}, **table))[0]


def test_the_linear_balances_stay_with_their_own_witness():
    assert len(linear_part(asset(**MIXER)).balances) == 1
    linear = asset(balances=["2 * (a + b) = c"], tags=MIXER["tags"])
    assert linear_part(linear) is linear


def test_rows_that_keep_failing_cost_few_evaluations(monkeypatch):
    settings = {"unmeasured": ["u"]}
    spec = asset(balances=["u*u = a"], tags={"a": {"sigma": 0.1}, "b": {}}, reconciliation=settings)
    calls, evaluate = [], Tape.evaluate
    monkeypatch.setattr(Tape, "evaluate", lambda *given: calls.append(1) or evaluate(*given))
    book = solved(spec, [[4, 0], *[[-4 - row / 99, 0] for row in range(32)], *[[9, 0]] * 4])[
        1
    ].reconciliation
    assert len(calls) < 34 * 120
    assert abs(book.value[-1, 1]) == pytest.approx(3, rel=1e-3)


def test_a_balance_that_checks_nothing_is_said_to():
    table = {"balances": ["a = u", "u = b", "b = c + vent"], "tags": MIXER["tags"]}
    (said,) = idle_balances(asset(**table, reconciliation={"unmeasured": ["u", "vent"]}))
    assert said.startswith('"b = c + vent" can check nothing')
