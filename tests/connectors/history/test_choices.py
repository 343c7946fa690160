"""Where a file does not speak for itself, it is refused, and each option offered settles it."""

import shlex

import numpy as np
import pytest

from connectors.history import sample, text
from pipeline.errors import UserError

RANDOM = np.random.default_rng(0)
NOISE = RANDOM.normal(50, 1, 600).round(2).tolist()
SCATTERED = np.cumsum(RANDOM.integers(1, 60, 600)).tolist()


def at(second):
    return np.datetime64("2025-03-17T00:00:00") + second


def table(header, rows):
    return header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


def offered(read, content):
    """Give the tags that each option in the refusal leads to."""
    with pytest.raises(UserError, match="The choices are") as refusal:
        read(content)
    choices = [shlex.split(line.split(": ")[0]) for line in str(refusal.value).splitlines()[1:]]
    return {
        f"{option} {value}": read(content, **{option[2:].replace("-", "_"): value})
        for option, value in choices
    }


def test_like_sensors_at_scattered_times_may_be_one(read):
    rows = [(at(s), RANDOM.choice(["N", "S"]), v) for s, v in zip(SCATTERED, NOISE, strict=True)]
    found = offered(read, table("time,wind side,x", rows))
    assert {option: sorted(each.tags) for option, each in found.items()} == {
        "--tag-column wind side": ["N", "S"],
        "--tag-column none": ["x"],
    }


def test_sensors_one_after_another_may_be_one(read):
    rows = [(at(60 * n), "ab"[n // 50], NOISE[n] + 400 * (n // 50)) for n in range(100)]
    found = offered(read, table("time,what,value", rows))
    assert [each.tags for each in found.values()] == [["a", "b"], ["value"]]


def test_sensors_that_overlap_a_little_are_two(read):
    rows = [(at(60 * (n + 90 * k)), "ab"[k], NOISE[n] + k) for k in (0, 1) for n in range(100)]
    assert read(table("time,what,x", rows)).tags == ["a", "b"]


def test_a_steady_log_of_tags_in_any_order(read):
    tags = np.random.default_rng(1).integers(10, 16, 600).tolist()
    rows = [(at(n), tag, NOISE[n] + 900 * tag) for n, tag in enumerate(tags)]
    assert sorted(read(table("time,src,x", rows)).tags) == [str(each) for each in range(10, 16)]


def test_a_state_that_the_readings_follow_is_no_tag_name(read):
    rows = [
        (at(60 * n), ["idle", "heat"][n // 4 % 2], NOISE[n] + n // 4 % 2 * 900) for n in range(99)
    ]
    assert read(table("time,phase,x", rows)).tags == ["x"]


def test_two_sound_columns_of_times(read):
    rows = [(at(60 * n), at(60 * n + 5000), NOISE[n]) for n in range(50)]
    found = offered(read, table("drawn,analysed,x", rows))
    assert {option: each.times[0][11:] for option, each in found.items()} == {
        "--time-column drawn": "00:00:00",
        "--time-column analysed": "01:23:20",
    }


def test_readings_are_not_dropped_in_bulk_unless_asked(read):
    rows = [(at(n // 10), NOISE[n], int(NOISE[-n]) % 4) for n in range(200)]
    (option, found), *others = offered(read, table("time,a,b", rows)).items()
    assert (option, others, found.values[:, 0].tolist()) == ("--repeats last", [], NOISE[9:200:10])


def test_the_parts_of_a_day_are_not_taken_for_tags(read):
    rows = [(at(86_400 * (n // 4)), n % 4, NOISE[n]) for n in range(80)]
    found = offered(read, table("time,period,x", rows))
    assert list(found) == ["--repeats last"]


def test_an_hour_that_repeats_points_to_the_zone(read):
    minutes = [*range(60, 180, 10), *range(120, 240, 10)]
    rows = [(np.datetime64("2024-10-27T00:00") + m, NOISE[n]) for n, m in enumerate(minutes)]
    found = offered(read, table("time,a", rows))
    assert found["--timezone Europe/Berlin"].values[:, 0].tolist() == NOISE[:24]


def test_a_second_table_with_other_columns_is_refused(read):
    first, second = ([(at(n), 1.5, 2.5) for n in range(start, start + 9)] for start in (0, 9))
    with pytest.raises(UserError, match="line 11 begins another table"):
        read(table("time,a,b", first) + table("time,b,a", second))


def test_a_section_for_each_tag_is_not_merged(read):
    first, second = ([(at(60 * n + lag), 1.5) for n in range(9)] for lag in (0, 7))
    with pytest.raises(UserError, match="line 12 begins another table"):
        read(table("Tag,a\nTime,Value", first) + table("Tag,b\nTime,Value", second))


def test_many_unreadable_rows_of_a_short_file_are_refused(read):
    rows = [(at(n) if n % 2 else f"{n}h", 1.5) for n in range(1, 20)]
    with pytest.raises(UserError, match="no readable time: 9"):
        read(table("time,a", rows))


def test_the_header_row_can_be_given(read):
    content = table("time,a,b\nwhen,x,y", [(at(n), 1.5, 2.5) for n in range(3)])
    assert [read(content, header_row=each).tags for each in ("1", "2", "1,2")] == [
        ["a", "b"],
        ["x", "y"],
        ["a/x", "b/y"],
    ]
    for wrong in ("0", "x", "99", "5"):
        with pytest.raises(UserError, match=r"--header-row|no rows"):
            read(content, header_row=wrong)


def test_the_quality_column_can_be_given_or_denied(read):
    content = table("time,a,b,k", [(at(n), 1.5, 2.5, code) for n, code in enumerate([5, 6, 5])])
    assert read(content).tags == ["a", "b", "k"]
    assert read(content, quality_column="K", good_quality="5").quality == ["GBG", "GBG"]
    renamed = content.replace(",k", ",Quality")
    assert read(renamed, quality_column="none").tags == ["a", "b", "Quality"]
    with pytest.raises(UserError, match=r"--quality-column z: .* There are time, a, b, k"):
        read(content, quality_column="z")


def test_columns_can_be_given_in_lists_and_by_number(read):
    content = table("time,u,v,x,y,z", [(at(n), "p", "q", 1, 2, 3) for n in range(3)])
    assert read(content, tag_column="v,2", value_column="x,z").tags == ["q/p/x", "q/p/z"]
    assert read(content, value_column="y").rows == [[2]] * 3


def test_a_start_can_be_given(read):
    content = "Time,a\n23:59:00,1.5\n00:00:00,2.5\n"
    with pytest.raises(UserError, match="--start-time 2024-01-31"):
        read(content)
    found = read(content, start_time="2024-01-31")
    assert found.times == ["2024-01-31T23:59:00", "2024-02-01T00:00:00"]
    found = read("t (min),a\n0,1.5\n5,2\n", start_time="2024-01-31T13:00", timezone="+01:00")
    assert found.times == ["2024-01-31T12:00:00", "2024-01-31T12:05:00"]


def test_a_zone_in_the_header_can_be_overruled_and_must_be_known(read):
    content = "Time zone,Plant time\ntime,a\n2025-03-17 08:00,1\n"
    with pytest.raises(UserError, match=r"'Plant time'.*--timezone"):
        read(content)
    assert read(content, timezone="+02:00").times == ["2025-03-17T06:00:00"]


@pytest.mark.parametrize("names", [["p", "q", "r"], [7, 8, 9]])
@pytest.mark.parametrize("lag", [0, 7])
def test_a_series_far_down_a_long_file_is_seen(read, monkeypatch, names, lag):
    monkeypatch.setattr(text, "BATCH_CELLS", 1000)
    monkeypatch.setattr(sample, "_SAMPLE_CELLS", 2000)
    rows = [
        (at(60 * n + lag * k), name, NOISE[n] + 100 * k)
        for k, name in enumerate(names)
        for n in range(600)
    ]
    assert read(table("time,ref,x", rows)).tags == list(map(str, names))
