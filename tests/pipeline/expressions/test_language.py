import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.errors import UserError
from pipeline.expressions import steam
from pipeline.expressions.arrays import evaluate, require_answer
from pipeline.expressions.syntax import CONDITION, EQUATION, parse, parse_equation
from pipeline.expressions.units import Units
from pipeline.reconciliation.tape import Tape

VALUES = {"a": 2.0, "b": 3.0, "FT-1": 5.0, "off": 0.0, "lost": np.nan, "2": 7.0}
UNITS = {"p": "PSIG", "t": "DEG F", "air": "in Hg", "flow": "klb/hr", "x": "psi"}
READINGS = {"p": 100.0, "t": 212.0, "air": 25.0, "flow": 3.6}


def value_of(steps, values=VALUES):
    return evaluate(steps, 1, lambda name: np.array([values[name]]))[0]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("FT-1 > a and not off", 1),
        ("a + 1 >= b or off and off", 1),
        ("not a < b", 0),
        ("a = b or a != a", 0),
        ("FT-1**2 / 2", 12.5),
        ("2 * a", 14),
        ("max(FT-1, a) - log(exp(1))", 4),
        ("lost or a", 1),
        ("lost and off", 0),
        ("lost or off", np.nan),
        ("not lost > 1", np.nan),
    ],
)
def test_values(text, value):
    np.testing.assert_allclose(value_of(parse(text, VALUES, CONDITION)), value)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("a*b = log(-1)", "column 7: log"),
        ("a*b = a / (1 - 1)", "column 9: only a number other than 0"),
        ("a = h_steam(5000, b)", "column 5: .* outside the steam tables"),
        ("a = h_steam(b)", "column 14: expected a temperature"),
        ("a = tsat(b)", "column 5: no function 'tsat'"),
        ("a < b", "column 3"),
        ("a = mean(b, 5)", "no function"),
        ("a = " + "(" * 99 + "b" + ")" * 99, "nested"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_have_a_column(text, said):
    with pytest.raises(UserError, match=said):
        require_answer(parse_equation(text, VALUES))


@pytest.mark.parametrize(
    ("text", "barometer", "value"),
    [
        ("bar(p) = 0", 1.01325, 7.908007),
        ("bar(p) = 0", "air", 7.741354),
        ("degC(t) = kg_s(flow)", 1.0, 100 - 0.45359237),
        ("t = t_sat(10)", 1.0, 100 - 179.885632),
        ("p_sat(t) = 0", 1.0, 1.014180),
        ("t - 0 = t_sat(10)", 1.0, 212 - 179.885632),
    ],
)
def test_conversions(text, barometer, value):
    steps = Units(UNITS, barometer).convert(parse_equation(text, UNITS), equation=True)
    assert value_of(steps, READINGS) == pytest.approx(value, abs=1e-5)


@pytest.mark.parametrize("text", ["bar(x)", "bar(t)", "t_sat(x)", "bar(p + 1)"])
def test_what_cannot_be_converted_is_refused(text):
    with pytest.raises(UserError, match="column"):
        Units(UNITS).convert(parse(text, UNITS, EQUATION))


def test_the_standards_check_values(public_data):
    for check in json.loads((public_data / "reconciliation" / "if97.json").read_text()):
        value = steam.TABLES[check["function"]](*check["args"])[0]
        assert value == pytest.approx(check["value"], rel=1e-8)


@pytest.mark.parametrize("bar", [0.1, 10, 60, 180])
def test_each_phase_keeps_to_itself_at_saturation(bar):
    boiling = steam.t_sat(bar)[0]
    assert steam.p_sat(boiling)[0] == pytest.approx(bar)
    for table in (steam.h_water, steam.h_steam):
        below, on, above = (table(bar, boiling + step)[0] for step in (-0.01, 0, 0.01))
        assert below < on < above < below + 1
    assert steam.h_steam(bar, boiling)[0] > steam.h_water(bar, boiling)[0] + 700
    assert np.isnan([steam.h_water(bar, boiling + 11), steam.h_steam(bar, boiling - 11)]).all()


def test_outside_the_tables_there_is_no_number():
    outside = [steam.t_sat(300), steam.t_sat(-1), steam.p_sat(380), steam.h_steam(0.001, 50)]
    assert np.isnan([*outside, steam.h_water(np.nan, 20), steam.h_steam(900, 1500)]).all()


def _compound(inner):
    forms = ["({} + {})", "({} - {})", "({} * {})", "({} / (1 + abs({})))", "min({}, {} + 0.123)"]
    forms += ["sqrt(1 + {}**2) + exp(-abs({}))", "log(2 + abs({})) * log10(3 + abs({}))"]
    forms += ["h_water(50 + a, 100 + b) / 400 * {} + h_steam(b, t_sat(b) - a) / 3e3 * {}"]
    forms += ["max(p_sat(100 + a), {} + 0.321) + a^b * -{}"]
    return st.builds(str.format, st.sampled_from(forms), inner, inner)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.recursive(st.sampled_from(["a", "b", "1.7"]), _compound, max_leaves=6))
def test_the_tape_gives_the_value_and_its_derivatives(text):
    steps, point = parse(text, "ab", EQUATION), np.array([1.31, 2.17])
    tape = Tape([steps], "ab")
    assert tape.evaluate(point) == 1

    def at(x):
        return value_of(steps, dict(zip("ab", x, strict=True)))

    slopes = [(at(point + step) - at(point - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(tape.matrix[0], [*slopes, at(point)], rtol=1e-4, atol=1e-5)


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.sampled_from([*"ab2+-*/^(),'<>=! ", "not ", " or ", "t_sat(", "d("]), max_size=9)
)
def test_any_text_is_refused_or_has_a_value(parts):
    try:
        steps = parse("".join(parts), VALUES, CONDITION)
    except UserError as error:
        assert str(error).startswith("column ")
    else:
        assert isinstance(value_of(steps), float)
