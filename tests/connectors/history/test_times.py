from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipeline.errors import UserError


def table(*times):
    return "time;a\n" + "".join(f"{time};{n}\n" for n, time in enumerate(times))


@pytest.mark.parametrize(
    "text",
    [
        "2024-08-31T13:05:00Z",
        "2024-08-31 13:05",
        "2024-08-31\u00a013:05",
        "2024/8/31 13:05:00.000",
        "2024-08-31 13:05:00,000",
        "2024-08-31T18:35:00+05:30",
        "2024-08-31 09:05:00 -0400",
        "2024-08-31 15:05:00+02",
        "2024-08-31 15:05:00 CEST",
        "2024-08-31 15:05:00 GMT+2",
        "2024-08-31T06:05:00-07:00 Los_Angeles",
        "2024-08-31T15:05:00+02:00[Europe/Berlin]",
        "31.08.2024 13:05:00",
        "31.8.2024 13.05.00",
        "31/08/2024 13:05",
        "8/31/2024 1:05:00 PM",
        "8/31/24, 1:05\u202fpm",
        "31-Aug-24 13:05:00",
        "31-août-24 13:05:00",
        "31-ao\ufffdt-24 13:05:00",
        "31. August 2024 13:05",
        "Aug 31, 2024 1:05 PM",
        "Sat, 31 Aug 2024 13:05:00 GMT",
        "2024年8月31日 13:05",
        "20240831T130500Z",
        "20240831130500",
        "1725109500",
        "1725109500000",
        "1725109500000000000",
        "45535,5451388889",
    ],
)
def test_ways_to_write_one_moment(read, text):
    assert read(table(text)).times == ["2024-08-31T13:05:00"]


@given(
    st.datetimes(datetime(1971, 1, 1), datetime(2068, 1, 1)),  # noqa: DTZ001
    st.sampled_from(
        [
            ("%d/%m/%Y %H:%M:%S.%f", "dmy"),
            ("%m/%d/%y %I:%M:%S.%f %p", "mdy"),
            ("%y-%m-%d %H:%M:%S,%f", "ymd"),
            ("%d %B %Y %H:%M:%S.%f", None),
            ("%a %b %d %Y %H:%M:%S.%f", None),
        ]
    ),
)
def test_what_strftime_writes_reads_back(read, moment, form):
    time = read(table(moment.strftime(form[0])), date_order=form[1]).time[0]
    assert time == pytest.approx(moment.replace(tzinfo=UTC).timestamp(), abs=1e-6, rel=0)


@pytest.mark.parametrize(
    ("times", "first"),
    [
        (["01/02/2024 10:00", "13/02/2024 10:00"], "2024-02-01"),
        (["01/02/2024 10:00", "01/13/2024 10:00"], "2024-01-02"),
        (["01/02/2024 23:50", "02/02/2024 00:00"], "2024-02-01"),
        (["01/02/2024 23:50", "01/03/2024 00:00"], "2024-01-02"),
        (["01.02.2024 10:00", "01.02.2024 11:00"], "2024-02-01"),
        (["02/02/2024 10:00", "02/02/2024 11:00"], "2024-02-02"),
        (["24-02-13 23:50", "24-02-14 00:00"], "2024-02-13"),
    ],
)
def test_the_file_settles_day_and_month(read, times, first):
    found = read(table(*times))
    assert found.times[0].startswith(first)
    assert "dates are" in found.understood


@pytest.mark.parametrize(
    "times",
    [
        ["01/02/2024 10:00", "01/02/2024 11:00"],
        ["01/01/2024", "01/02/2024", "01/03/2024"],
        ["01/02/2024 10:00", "02/01/2024 10:00"],
    ],
)
def test_open_dates_are_not_guessed(read, times):
    with pytest.raises(UserError, match="--date-order dmy or --date-order mdy"):
        read(table(*times))


def test_plain_iso_times_read_as_they_do_among_others(read):
    times = ["2024-02-29T10:00:00.25Z", "2024-02-30 10:00:00", "2024-03-01 24:00:00"]
    times += ["2024-03-03 10:61:00", "2024-03-04 10:00:00.000001"]
    alone, among = (read(table(*each)) for each in (times, [*times, "2024-03-05 10:00"]))
    assert alone.time.tolist() == among.time.tolist()[:-1]
    assert alone.times[:2] == ["2024-02-29T10:00:00.250", "2024-03-02T00:00:00"]


def test_a_numeric_time_column_settles_the_date(read):
    text = "VarName;TimeString;VarValue;Time_ms\nx;10/11/2025 0:00:57;1,5;45971000660,7986\n"
    assert read(text).times == ["2025-11-10T00:00:57"]


def test_a_wrong_date_order_is_refused(read):
    times = [f"{day}/01/2024 {hour}:00" for day in range(10, 16) for hour in range(24)]
    with pytest.raises(UserError, match=r"13/01/2024.*--date-order"):
        read(table(*times), date_order="mdy")


def test_counted_times_need_a_unit(read):
    with pytest.raises(UserError, match="--time-unit"):
        read(table(0, 1))
    assert read(table(0, 1), time_unit="min").time.tolist() == [0, 60]
    assert read("Time (h),1FT-01\n0,1\n0.5,2\n").time.tolist() == [0, 1800]


@pytest.mark.parametrize("start", ["2024-10-26T23:00Z", "2024-03-30T23:00Z"])
@pytest.mark.parametrize("minutes", [10, 60])
@pytest.mark.parametrize("arrangement", ["logged", "newest first", "by local time"])
def test_clock_changes(read, start, minutes, arrangement):
    moments = [datetime.fromisoformat(start) + timedelta(minutes=minutes * n) for n in range(24)]
    local = [each.astimezone(ZoneInfo("Europe/Berlin")) for each in moments]
    lines = [f"{each:%Y-%m-%d %H:%M},{tag},{n}\n" for tag in "ab" for n, each in enumerate(local)]
    if arrangement == "newest first":
        lines.reverse()
    elif arrangement == "by local time":
        lines.sort(key=lambda line: line[:16])
    found = read("time,tag,value\n" + "".join(lines), timezone="Europe/Berlin")
    assert found.time.tolist() == [each.timestamp() for each in moments]
    assert found.rows == [[n, n] for n in range(24)]


def test_a_repeated_hour_with_no_zone_points_to_the_option(read):
    found = read(table("2024-10-27 02:00", "2024-10-27 02:30", "2024-10-27 02:00"))
    assert found.rows == [[2], [1]]
    assert "repeated time: 1" in found.skipped
    assert "--timezone" in found.skipped


def test_a_stated_offset_beats_the_option(read):
    found = read(table("2024-01-31T10:00Z", "2024-01-31T16:00"), timezone="+05:30")
    assert found.times == ["2024-01-31T10:00:00", "2024-01-31T10:30:00"]


def test_unknown_zones_are_explained(read):
    with pytest.raises(UserError, match="Europe/Berlin"):
        read(table("2024-01-31 10:00"), timezone="Europe/Berln")
    with pytest.raises(UserError, match=r"'IST'.*--timezone"):
        read(table("2024-01-31 10:00 IST"))
