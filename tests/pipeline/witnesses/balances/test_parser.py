import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipeline.errors import UserError
from pipeline.witnesses.balances.parser import Term, balance_problems, parse_balance
from pipeline.witnesses.balances.settings import BalanceSettings

NAMES = ["a", "b", "c", "a-b", "1FWS-FWFLW-A", "drum level", "101", "d", "t/h in", "Rücklauf"]


@pytest.mark.parametrize(
    ("text", "coefficients"),
    [
        ("a + b = c", {"a": 1, "b": 1, "c": -1}),
        ("a - b=c", {"a": 1, "b": -1, "c": -1}),
        ("a-b = c", {"a-b": 1, "c": -1}),
        ("'a'-b = c", {"a": 1, "b": -1, "c": -1}),
        ("1FWS-FWFLW-A-c = 0", {"1FWS-FWFLW-A": 1, "c": -1}),
        ("-0.5 * a + b * 2e1 / 4 = 101", {"a": -0.5, "b": 5, "101": -1}),
        ("2 * (a - b / 101) = c", {"a": 2, "b": -2 / 101, "c": -1}),
        ("t/h in = Rücklauf + d + d", {"t/h in": 1, "Rücklauf": -1, "d": -2}),
    ],
)
def test_names_and_coefficients(text, coefficients):
    assert {t.name: t.coefficient for t in parse_balance(text, NAMES).terms} == coefficients


def test_inventory_and_constant():
    balance = parse_balance("d = 2.5 + 3600 * 2 * d( drum level ) / dt", NAMES)
    assert balance.terms == (Term("d", 1, False), Term("drum level", -7200, True))
    assert balance.constant == -2.5


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("a + drum levl = c", 'did you mean "drum level"'),
        ("a + zzzz = c", "reconciliation.unmeasured"),
        ("a + b", '"=" at the end'),
        ("a + = c", "expected a tag or a number"),
        ("a = b = c", "two balances"),
        ("a * b = c", "not linear"),
        ("2 a = c", 'needs a "*"'),
        ("a / 0 = c", "other than 0"),
        ("a + b = a + c", "cancels out"),
        ("a = 3", "fewer than two"),
        ("1e999 * a = b", "other units"),
        ("a = d(b)", ")/dt"),
        ("a = b + d(b)/dt", "both a flow and an inventory"),
        ("a = b" + " + c" * 6000, "characters long"),
    ],
    ids=lambda text: text[:24],
)
def test_mistakes_name_the_cure(text, said):
    (problem,) = balance_problems([text], NAMES, BalanceSettings())
    assert problem.startswith("balances: ")
    assert said in problem


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"unmeasured": ("x",)}, "in no balance"),
        ({"unmeasured": ("a",)}, "is a tag"),
        ({"correlations": (("a", "x", 0.1),)}, "not a tag"),
        ({"correlations": (("a", "b", 0.1), ("b", "a", 0.2))}, "repeat"),
        ({"correlations": (("a", "b", 0.9), ("b", "c", 0.9), ("a", "c", -0.9))}, "weaken"),
    ],
)
def test_mistakes_in_settings(settings, said):
    (problem,) = balance_problems(["a + b = c"], NAMES, BalanceSettings(**settings))
    assert said in problem


def test_too_many_balances():
    assert "split the asset" in balance_problems(["a = b"] * 201, NAMES, BalanceSettings())[0]


@given(st.text("abcd+-*/=(). 10e'\"t\n", max_size=25))
def test_any_text_is_read_or_refused(text):
    try:
        terms = parse_balance(text, NAMES).terms
    except UserError as error:
        assert str(error)
    else:
        assert {term.name for term in terms} <= set(NAMES)


@given(st.dictionaries(st.sampled_from(NAMES), st.floats(1e-6, 1e6), min_size=2))
def test_what_is_written_is_read_back(coefficients):
    text = " + ".join(f"{value!r} * {name}" for name, value in coefficients.items()) + " = 0"
    assert {t.name: t.coefficient for t in parse_balance(text, NAMES).terms} == coefficients


def test_it_is_light():
    code = "import sys, pipeline.witnesses.balances.parser; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
