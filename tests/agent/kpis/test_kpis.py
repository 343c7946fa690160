import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.kpis.calculator import Kpis
from agent.kpis.expression import parse
from agent.kpis.settings import KpiSettings, kpi_problems
from agent.kpis.window import SLICES, Window
from pipeline.errors import UserError
from tests.support.verdicts import START, results

TAGS = ["a", "FT-101 Süd", "b.PV"]


def kpis(expression, **limits):
    return Kpis({"k": KpiSettings(expression=expression, **limits)}, TAGS)


def column(values, time=None):
    return results([[value, 0, 0] for value in values], time)


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("a + 'FT-101 Süd' * b.PV", 14),
        ("a - 1 - 1", 0),
        ("8 / a / 2", 2),
        ("-a ^ 2", -4),
        ("a ** 3 ^ 2", 512),
        ("a ^ -1 * 1e2", 50),
        ("max(a, b.PV, .5) - min(a, 1)", 3),
        ("sqrt(abs(-b.PV)) + ln(exp(1)) + log10(100)", 5),
        ("1 / (a - 2)", np.nan),
        ("sqrt(-a)", np.nan),
        ("9 ^ 9 ^ 9 ^ 9", np.nan),
        (" + ".join(["a"] * 2000), 4000),
    ],
    ids=lambda case: str(case)[:30],
)
def test_arithmetic(expression, value):
    got = kpis(expression).process(results([[2, 3, 4]])).values
    np.testing.assert_allclose(got, [[value]])


@pytest.mark.parametrize(
    ("expression", "words"),
    [
        ("", "column 1: expected a tag"),
        ("a +", "column 4"),
        ("a a", "an operator"),
        ("(a", r"expected '\)'"),
        ("b.pV", "Did you mean 'b.PV'"),
        ("FT-101", "quotes"),
        ("mean(a)", "a window"),
        ("mean(a, 0)", "a window lasts"),
        ("max(a)", "highest"),
        ("__import__('os')", "no function"),
        ("a.real", "no tag"),
        ("(" * 500 + "a" + ")" * 500, "nested"),
        ("a+" * 6000, "characters long"),
    ],
    ids=lambda case: case[:30],
)
def test_mistakes_are_explained(expression, words):
    with pytest.raises(UserError, match=words):
        parse(expression, TAGS)


@given(st.lists(st.sampled_from([*"a2+-*/^(),'.e ", "mean(", "min", "1e999", "é"]), max_size=12))
def test_any_text_is_refused_or_gives_one_value(parts):
    with contextlib.suppress(UserError):
        assert kpis("".join(parts)).process(column([1])).values.shape == (1, 1)


def test_check_reports_every_problem():
    settings = {
        "early": KpiSettings(expression="late"),
        "late": KpiSettings(expression="early", low=2, high=1),
        "a": KpiSettings(expression="1", high=np.nan),
    }
    places = [problem.split(":")[0] for problem in kpi_problems(settings, TAGS)]
    assert places == ["kpis.early.expression", "kpis.late.low", "kpis.a", "kpis.a.high"]


STATISTICS = {
    "mean": np.mean,
    "std": lambda run: np.std(run, ddof=1) if len(run) > 1 else np.nan,
    "lowest": np.min,
    "highest": np.max,
    "change": lambda run: run[-1] - run[0],
}


@pytest.mark.parametrize("name", STATISTICS)
@given(st.lists(st.tuples(st.integers(1, 40), st.floats(-9, 9) | st.just(np.nan)), min_size=1))
def test_window_statistics_agree_with_numpy(name, rows):
    time, values = np.cumsum([gap for gap, _ in rows]), 1e6 + np.array([x for _, x in rows])
    runs = [values[(now - 60 < time) & (time <= now) & ~np.isnan(values)] for now in time]
    expected = [STATISTICS[name](run) if len(run) else np.nan for run in runs]
    got = kpis(f"{name}(a, 1 min)").process(column(values, time)).values[:, 0]
    np.testing.assert_allclose(got, expected, atol=1e-6)


def test_a_long_window_stays_small_and_survives_a_clock_step():
    window = Window(3600)
    for second in range(10_000):
        summary = window.add(START + second, second)
        assert len(window.old) + len(window.new) <= SLICES
    assert 3570 <= summary.n <= 3600
    assert window.add(START - 1e6, 5).mean == 5 and not window.full(START - 1e6)


def changes(outcome):
    return [(found.change, found.fault, found.time - START) for found in outcome.findings]


def test_limits_have_a_deadband_and_a_bad_input_changes_nothing():
    outcome = kpis("a", high=100, low=10).process(column([50, 101, 99.5, np.nan, 101, 9, 11]))
    assert changes(outcome) == [
        ("raised", "kpi_high", 1),
        ("cleared", "kpi_high", 5),
        ("raised", "kpi_low", 5),
        ("cleared", "kpi_low", 6),
    ]
    assert outcome.findings[0].tags == ("a",)


def test_limits_wait_for_their_delays_and_for_a_full_window():
    delayed = kpis("a", high=1, on_delay=2, off_delay=1).process(column([5, 5, 0, 5, 5, 5, 0, 0]))
    assert changes(delayed) == [("raised", "kpi_high", 5), ("cleared", "kpi_high", 7)]
    settings = {"rise": KpiSettings(expression="change(a, 3)")}
    settings["twice"] = KpiSettings(expression="2 * rise", low=1)
    assert changes(Kpis(settings, TAGS).process(column(range(9)))) == []
    assert changes(Kpis(settings, TAGS).process(column([0] * 9))) == [("raised", "kpi_low", 3)]


def test_chunks_and_restarts_change_nothing():
    values = np.random.default_rng(0).normal(0, 1, 300)
    recipe = {"expression": "mean(a, 20) + std(a, 200)", "high": 1.0, "on_delay": 1}
    whole, rows, findings, saved = kpis(**recipe).process(column(values)), [], [], None
    for start in range(0, 300, 3):
        calculator = kpis(**recipe)
        if saved:
            calculator.restore(saved)
        part = calculator.process(column(values[start : start + 3], range(start, start + 3)))
        rows, findings, saved = (
            [*rows, part.values],
            findings + part.findings,
            calculator.snapshot(),
        )
    np.testing.assert_array_equal(np.vstack(rows), whole.values)
    assert findings == whole.findings != []


def test_a_changed_kpi_does_not_inherit_the_old_alarm():
    old = kpis("a", high=1)
    old.process(column([5]))
    for new, standing in ((kpis("a", high=2), 1), (kpis("a"), 0), (kpis("2 * a", high=1), 0)):
        new.restore(old.snapshot())
        assert len(new.standing()) == standing
