import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipeline.errors import UserError


def table(*rows, header="a", separator="\t"):
    lines = [f"2024-01-31 10:{minute:02}{separator}{row}\n" for minute, row in enumerate(rows)]
    return f"time{separator}{header}\n" + "".join(lines)


def column(found):
    return [row[0] for row in found.rows]


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=20))
def test_numbers_are_read_exactly(read, numbers):
    assert column(read(table(*map(repr, numbers)))) == numbers
    commas = [repr(each).replace(".", ",") for each in numbers]
    assert column(read(table(*commas, separator=";"))) == numbers


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1,234.5", "1,234", "1,234,567"], [1234.5, 1234, 1234567]),
        (["1.234,5", "1.234", "0,5"], [1234.5, 1234, 0.5]),
        (["1,234", "0,125"], [1.234, 0.125]),
        (["1 234,5", "1\u202f234", "1'234"], [1234.5, 1234, 1234]),
        (["+1.5", "\u22122", ".5", "5.", "1E-03", "\uff11\uff12"], [1.5, -2, 0.5, 5, 0.001, 12]),
        (["0.5", "1.2.3", "12:30", "<0.1", "ca. 5", "1e999", "inf", "#N/A"], [0.5] + [None] * 7),
        (["(0.5)", "2.5-"], [-0.5, -2.5]),
        (["On", "off", "TRUE"], [1, 0, 1]),
        (["20.5", "Off"], [20.5, None]),
    ],
)
def test_spellings(read, cells, numbers):
    assert column(read(table(*cells))) == numbers


def test_thousands_or_decimals_is_not_guessed(read):
    text = table("1,234", "987")
    with pytest.raises(UserError, match=r"'1,234'.*--decimal"):
        read(text)
    assert column(read(text, decimal="point")) == [1234, 987]
    assert column(read(text, decimal="comma")) == [1.234, 987]


def test_units_inside_cells(read):
    found = read(table("1.5 m³/h", "2m³/h", "3 l/s", "4"))
    assert (column(found), found.units) == ([1.5, 2, None, 4], ["m³/h"])
    assert "second unit" in found.understood


def test_status_words(read):
    found = read(table("1\tBad", "I/O Timeout\tBad", "3 (Questionable)\tBad", header="a\tb"))
    assert (found.tags, found.quality) == (["a", "b"], ["GBU", "BBB"])
    assert "no usable number: 4 ('Bad', 'I/O Timeout')" in found.skipped


@pytest.mark.parametrize(
    ("name", "codes", "quality"),
    [
        ("Quality", ["Good", "Uncertain_LastUsableValue", "Bad"], "GUB"),
        ("Quality", ["0", "64", "192", "216", "24"], "BUGGB"),
        ("StatusCode", ["0", "0x40000000", "2147483648"], "GUB"),
        ("Validity", ["0", "0", "1", "2"], "BBGB"),
        ("Status", ["0", "0", "1"], "GGB"),
        ("Status", ["0", "-246"], "GB"),
        ("Good", ["True", "False"], "GB"),
    ],
)
def test_a_long_tables_quality_column(read, name, codes, quality):
    found = read(table(*(f"x\t1.5\t{code}" for code in codes), header=f"tag\tvalue\t{name}"))
    assert found.quality == [quality]


def test_unknown_quality_codes_are_named_and_can_be_declared(read):
    text = table("x\t1\t3", "x\t2\t7", header="tag\tvalue\tquality")
    assert "--good-quality" in read(text).understood
    assert read(text, good_quality="3").quality == ["GB"]


@pytest.mark.parametrize("header", ["a\ta Quality\tb\tb_status", "a\tQuality\tb\tQuality"])
def test_a_wide_tables_quality_columns(read, header):
    found = read(table("1\tGood\t2\t192", "1\tBad\t2\t192", "1\tGood\t2\t0", header=header))
    assert (found.tags, found.quality) == (["a", "b"], ["GBG", "GGB"])


def test_steam_quality_and_pump_status_are_readings(read):
    header = "steam\tsteam quality\tpump\tpump status"
    assert read(table("1\t0.98\t2\t1", "1\t0.97\t2\t0", header=header)).tags == header.split("\t")
