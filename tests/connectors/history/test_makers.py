"""Two signals, written in the manner of many historians and loggers."""

from datetime import datetime, timedelta

import numpy as np
import pytest

ROWS = 24
START = datetime.fromisoformat("2025-03-17T08:00")
A = [round(61.5 + np.sin(n / 3), 2) for n in range(ROWS)]
B = [round(4.25 + np.cos(n / 4) / 9, 3) for n in range(ROWS)]
MARKED = 5  # the row in which the first signal is bad, where a form has marks


def lines(*forms, marks=("", ""), step=600, by_tag=False):
    """In a form, t is the time and u its end, n the row, s its seconds, e Unix time, q the mark."""

    def line(form, n):
        time, bad = START + timedelta(seconds=step * n), n == MARKED and marks[0] != marks[1]
        cells = {"t": time, "u": time + timedelta(seconds=step), "n": n, "s": step * n}
        cells |= {"late": time + timedelta(seconds=7 + n * n % 5), "e": 1742198400 + step * n}
        cells |= {"a": 0 if bad else A[n], "b": B[n], "q": marks[bad], "ok": marks[0]}
        return form.format(**cells, m=n + 1001, ms=1000 * step * n, odd=n % 2) + "\n"

    if by_tag:
        return "".join(line(form, n) for form in forms for n in range(ROWS))
    return "".join(line(form, n) for n in range(ROWS) for form in forms)


def check(found, tags, hours=0, step=600, marked=False):
    times = START + timedelta(hours=hours) + np.arange(ROWS) * timedelta(seconds=step)
    assert found.tags == tags
    assert [datetime.fromisoformat(each) for each in found.times] == list(times)
    good = np.array([[letter == "G" for letter in column] for column in found.quality]).T
    expected = np.column_stack([A, B][: len(tags)])
    expected[MARKED, 0] = np.nan if marked else expected[MARKED, 0]
    np.testing.assert_array_equal(np.where(good, found.values, np.nan), expected)
    assert "U" not in "".join(found.quality)


LONG = {
    "Zeit;KKS;Zahl": ("{t};10LAB;{a}", "{t};20LBA;{b}", ["10LAB", "20LBA"]),
    "Zeit;Ort;Zahl": ("{t};1A;{a}", "{t};1B;{b}", ["1A", "1B"]),
    "ValueID,Timestamp,RealValue,Quality,Flags": ("7,{t},{a},128,0", "8,{t},{b},128,0", ["7", "8"]),
    "when,src,x": ("{t},101,{a}", "{t},102,{b}", ["101", "102"]),
    "id,metadata_id,created,mean": ("{m},3,{e},{a}", "9{m},4,{e},{b}", ["3", "4"]),
    "ts,plant,thing,what,x": ("{t},N,P1,flow,{a}", "{t},N,P2,flow,{b}", ["P1", "P2"]),
    "time,loop,text,x,unit": ("{t},F1,Feed flow,{a},t/h", "{t},P1,Head,{b},bar", ["F1", "P1"]),
    "time,meter,serial,kWh": ("{t},oven,70012345,{a}", "{t},fan,70012346,{b}", ["oven", "fan"]),
    "time,EAN,Verbruik": ("{t},7KQ0012,{a}", "{t},7KQ0013,{b}", ["7KQ0012", "7KQ0013"]),
    "time,obis,x": ("{t},1.8.0,{a}", "{t},2.8.0,{b}", ["1.8.0", "2.8.0"]),
    "time,addr,x": ("{t},1.1,{a}", "{t},1.2,{b}", ["1.1", "1.2"]),
    "time,SN,ref,x": ("{t},21AB,f,{a}", "{t},21AB,p,{b}", ["f", "p"]),
    "Scan,time,ref,x": ("{n},{t},f,{a}", "{n},{t},p,{b}", ["f", "p"]),
    "time,tag,value,Quality,OPCQuality": ("{t},f,{a},0,192", "{t},p,{b},0,192", ["f", "p"]),
    "time,ch,value": ("{t},B,{a}", "{t},G,{b}", ["B", "G"]),
    "tagid,intvalue,floatvalue,t_stamp": ("1,,{a},{e}000", "2,{b},,{e}000", ["1", "2"]),
    "from,till,at,ref,x": (
        "2025-03-01 00:00,2025-04-01 00:00,{t},f,{a}",
        "2025-03-01 00:00,2025-04-01 00:00,{t},p,{b}",
        ["f", "p"],
    ),
    "received,ref,sampled,x": ("{late},f,{t},{a}", "{late},p,{t},{b}", ["f", "p"]),
    "Date,Timestamp,ref,x": ("{t:%Y-%m-%d},{t},f,{a}", "{t:%Y-%m-%d},{t},p,{b}", ["f", "p"]),
}


@pytest.mark.parametrize("by_tag", [False, True])
@pytest.mark.parametrize("header", LONG)
def test_long_tables(read, header, by_tag):
    *forms, tags = LONG[header]
    check(read(f"{header}\n{lines(*forms, by_tag=by_tag)}"), tags)


@pytest.mark.parametrize("by_tag", [False, True])
@pytest.mark.parametrize(
    ("header", "form", "tags"),
    [
        ("time,pump,what,x", "{{t}},P{0},q{1},{2}", ["P1/q1", "P1/q2", "P2/q1", "P2/q2"]),
        ("time,site,parameter,value", "{{t}},S{0},q{1},{2}", ["S1/q1", "S1/q2", "S2/q1", "S2/q2"]),
        ("time,slave,reg,x", "{{t}},{0},4000{1},{2}", ["1/40001", "1/40002", "2/40001", "2/40002"]),
    ],
)
def test_series_that_need_two_columns(read, header, form, tags, by_tag):
    cells = [(1, 1, "{a}"), (1, 2, "{b}"), (2, 1, "1{a}"), (2, 2, "1{b}")]
    found = read(f"{header}\n" + lines(*(form.format(*each) for each in cells), by_tag=by_tag))
    assert found.tags == tags
    np.testing.assert_allclose(
        found.values, np.column_stack([A, B, A, B]) + np.array([0, 0, 100, 10])
    )


def test_a_row_for_each_device_with_several_values(read):
    found = read("time,node,temp,rh\n" + lines("{t},n1,{a},{b}", "{t},n2,{b},{a}"))
    assert found.tags == ["n1/temp", "n1/rh", "n2/temp", "n2/rh"]
    assert found.rows == [[a, b, b, a] for a, b in zip(A, B, strict=True)]


@pytest.mark.parametrize("names", [("f", "p"), ("31", "32")])
@pytest.mark.parametrize("by_tag", [False, True])
def test_series_that_never_share_a_time(read, names, by_tag):
    forms = f"{{t}},{names[0]},{{a}}", f"{{late}},{names[1]},{{b}}"
    found = read("time,src,x\n" + lines(*forms, by_tag=by_tag))
    assert found.tags == list(names)
    assert (found.values[::2, 0].tolist(), found.values[1::2, 1].tolist()) == (A, B)


WIDE = {
    "logger with a record number": (
        '"TOA5","Site","CR1000","1234","CR1000.Std.32","CPU:a.CR1","5","Ten"\n'
        '"TIMESTAMP","RECORD","flow","head"\n"TS","RN","t/h","bar"\n"","","Avg","Smp"\n',
        '"{t}",{m},{a},{b}',
    ),
    "counter of an unknown name": ("Satz;Zeit;flow;head\n", "{m};{t};{a};{b}"),
    "counter after the time": ("Zeit;lfd;flow;head\n", "{t};{n};{a};{b}"),
    "dated details in the time's column": (
        "Made,Gateway,Slot,Port,Model\n2025-03-18 10:00,gw,4,502,X\n\nLogged at,flow,head\n",
        "{t},{a},{b}",
    ),
    "details as wide as the data": (
        "Site,Line,Owner\nNorth,Two,Us\n\nMoment,flow,head\n",
        "{t},{a},{b}",
    ),
    "details right above": (
        "Site,Line,Owner,Area,Kind\nN,2,Us,B,C\nMoment,flow,head\n",
        "{t},{a},{b}",
    ),
    "units beside the time's name": (",flow,head\nTime,t/h,bar\n", "{t},{a},{b}"),
    "recorder": (
        "Model,GX\nCh,,0001,0002\nTag,,flow,head\nUnit,,t/h,bar\n",
        "{t:%Y/%m/%d},{t:%T},{a},{b}",
    ),
    "value under each name": (",flow,head\nTimestamp,Value,Value\n", "{t},{a},{b}"),
    "data types above the names": (
        "DATETIME[s],FLOAT[2],FLOAT[3]\nTIME,flow,head\n",
        "{t},{a},{b}",
    ),
    "units under a second time's name": (
        "Number,Date&Time,flow,head\nNO.,Time,degC,V\n",
        "{m},{t},{a},{b}",
    ),
    "clock range in figures": ("Date,Slot,flow,head\n", "{t:%F},{t:%H%M}-{u:%H%M},{a},{b}"),
    "start and step alone": ("Start,2025-03-17 08:00\nInterval (min),10\nflow,head\n", "{a},{b}"),
    "samples counted": ("Start,2025-03-17 08:00\nPeriod,600 s\nSample,flow,head\n", "{m},{a},{b}"),
    "serial number": ("time,logger,flow,head\n", "{t},7KQX0045,{a},{b}"),
    "serial number in figures": ("time,Serial No,flow,head\n", "{t},20451200,{a},{b}"),
    "export time first": ("Exported,Sampled,flow,head\n", "2025-03-18 10:00,{t},{a},{b}"),
    "start and end": ("End,Start,flow,head\n", "{u},{t},{a},{b}"),
    "clock range": ("Date,Slot,flow,head\n", "{t:%F},{t:%R}-{u:%R},{a},{b}"),
    "clock range with spaces": ("Date,Slot,flow,head\n", "{t:%F},{t:%R} - {u:%R},{a},{b}"),
    "clock range with seconds": ("Slot,flow,head\n", "{t}-{u:%T},{a},{b}"),
    "clock range in one cell": ("Slot,flow,head\n", "{t:%F %R}-{u:%R},{a},{b}"),
    "range of dates": ("MTU,flow,head\n", "{t:%d.%m.%Y %R} - {u:%d.%m.%Y %R},{a},{b}"),
    "from and to": ("Date,From,To,flow,head\n", "{t:%F},{t:%R},{u:%R},{a},{b}"),
    "elapsed seconds": ("# Start time: 2025-03-17 08:00:00\nTime (s),flow,head\n", "{s},{a},{b}"),
    "elapsed, unit below": (
        "Exported;18.03.2025 10:00\nStart;17.03.2025;08:00:00\n\nRel. time;flow;head\nms;t/h;bar\n",
        "{ms};{a};{b}",
    ),
    "elapsed, start in two lines": (
        "Start date\t03/17/2025\nStart time\t8:00:00 AM\nNo.\tElapsed [sec]\tflow\thead\n",
        "{n}\t{s}\t{a}\t{b}",
    ),
    "elapsed, unit from the step": (
        "Trigger Time,2025/03/17 08:00:00\nSample interval,600 s\nX,flow,head\n",
        "{ms},{a},{b}",
    ),
    "elapsed as a clock": ("Started at 2025-03-17 08:00\nElapsed,flow,head\n", "{h},{a},{b}"),
    "time of day": ("Date:,17 Mar 2025\nTime,flow,head\n", "{t:%T},{a},{b}"),
    "unix time of an unknown name": ("flow,head,when\n", "{a},{b},{e}"),
    "tables side by side": ("Tag,Time,Value,Tag,Time,Value\n", "flow,{t},{a},head,{t},{b}"),
    "batches and modes": ("time,flow,head,batch,mode\n", "{t},{a},{b},L{t:%H},M{odd}"),
}


@pytest.mark.parametrize("form", WIDE)
def test_wide_tables(read, form):
    header, row = WIDE[form]
    content = lines(row.replace("{h}", "@{t:%H}:{t:%M}:00"))
    for hour in range(8, 12):
        content = content.replace(f"@{hour:02}", f"{hour - 8:02}")
    check(read(header + content), ["flow", "head"])


@pytest.mark.parametrize(
    ("header", "tags"),
    [
        (",Pump 1,Pump 2\ntime,flow,flow\n", ["Pump 1/flow", "Pump 2/flow"]),
        ("time,Pump,Pump\n,flow,head\n", ["Pump/flow", "Pump/head"]),
        ("time,Pump,\n,flow,head\n", ["Pump/flow", "Pump/head"]),
        ("Device,Pump,Pump\nPoint,flow,head\nUnit,t/h,bar\n", ["flow", "head"]),
    ],
)
def test_names_in_two_rows(read, header, tags):
    check(read(header + lines("{t},{a},{b}")), tags)


@pytest.mark.parametrize(
    ("header", "row", "hours"),
    [
        ('"#","Date Time, GMT-05:00",a,b', "{n},{t:%m/%d/%y %r},{a},{b}", 5),
        ("Time (UTC+1),a,b", "{t},{a},{b}", -1),
        ("Timestamp (Europe/Berlin),a,b", "{t},{a},{b}", -1),
        ("Time [CET],a,b", "{t},{a},{b}", -1),
        ("Time,a,b\nEST,t/h,bar", "{t},{a},{b}", 5),
        ("Time zone: America/Chicago\nTime,a,b", "{t},{a},{b}", 5),
        ("# All times are in UTC+05:30\nTime,a,b", "{t},{a},{b}", -5.5),
        ("Timezone,Eastern Standard Time\nTime,a,b", "{t},{a},{b}", 4),
        ('Time Zone,"(UTC-08:00) Pacific Time (US & Canada)"\nTime,a,b', "{t},{a},{b}", 7),
        ('Time Zone,"(UTC+01:00) Amsterdam, Berlin"\nTime,a,b', "{t},{a},{b}", -1),
        ("UTC offset (h),-3\nTime,a,b", "{t},{a},{b}", 3),
        ("Site,Timezone,Height\nNorth,+02:00,14\n\nTime,a,b", "{t},{a},{b}", -2),
        ("Logger: X; Timezone: UTC+02:00\nTime,a,b", "{t},{a},{b}", -2),
        ("Exported at time 2025-03-18 10:00 CET\nTime,a,b", "{t},{a},{b}", 0),
        ("Local time,Offset (min),a,b", "{t},60,{a},{b}", -1),
        ("Site,West UTC+9 Ltd\nTime,a,b", "{t},{a},{b}", 0),
        ("datetime,tz_cd,a,b", "{t},EDT,{a},{b}", 4),
        ("time,Zone,a,b", "{t},Asia/Tokyo,{a},{b}", -9),
        ("time,Zone,a,b", "{t},WEST,{a},{b}", 0),
        ("time,Offset,a,b", "{t},+01:00,{a},{b}", -1),
        ("time,GMT offset,a,b", "{t},-18000,{a},{b}", 5),
        ("Time (UTC),UTC offset,a,b", "{t},60,{a},{b}", 0),
        ("Local time,UTC time,a,b", "{u},{t},{a},{b}", 0),
        ("time,a,b", "{t:%F %R}-05:00,{a},{b}", 5),
        ("Start: 2025-03-17 08:00 CET\nt [s],a,b", "{s},{a},{b}", -1),
    ],
)
def test_a_stated_zone(read, header, row, hours):
    check(read(f"{header}\n{lines(row)}"), ["a", "b"], hours)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Time,a,b", "{t:%F %T};{f},{a},{b}"),
        ("Date,Time,Millitm,a,b", "{t:%F},{t:%T},{f},{a},{b}"),
        ("Time;ms;a;b", "{t:%F %T};{f};{a};{b}"),
    ],
)
def test_milliseconds_apart(read, header, row):
    content = lines(row.replace("{f}", "{t:%f}@"), step=0.25).replace("000@", "")
    check(read(f"{header}\n{content}"), ["a", "b"], step=0.25)


MARKS = [
    ("Status", "OK", "CommLost"),
    ("Status", "", "E"),
    ("Status", "No Error", "Sensor Error"),
    ("Zustand", "gut", "Störung"),
    ("Flagging", "Good", "Bad"),
    ("State", "Normal", "Calibrating"),
    ("Point status", "{ok}", '"{alarm,down}"'),
    ("Confidence", "100", "-1"),
    ("Confidence", "1.0", "0.0"),
    ("PercentGood", "100", "0"),
    ("Quality", "100", "0"),
    ("IsGood", "True", "False"),
    ("Error", "0", "19"),
    ("q", "192", "24"),
]


@pytest.mark.parametrize(("name", "good", "bad"), MARKS)
def test_marks_in_a_long_table(read, name, good, bad):
    content = lines("{t},f,{a},{q}", "{t},p,{b},{ok}", marks=(good, bad))
    check(read(f"time,ref,value,{name}\n{content}"), ["f", "p"], marked=True)


@pytest.mark.parametrize(("name", "good", "bad"), MARKS[:-1])
def test_marks_beside_one_column(read, name, good, bad):
    check(read(f"time,f,{name}\n" + lines("{t},{a},{q}", marks=(good, bad))), ["f"], marked=True)


@pytest.mark.parametrize(
    ("header", "row", "marks"),
    [
        ("time,f,p", "{t},{a} {q},{b} {ok}", ("{ok}", "{down}")),
        ("time,f,p", "{t},{a} °F {q},{b} psi {ok}", ("{ok}", "{fault}")),
        ("time,f,p", "{t},{a}{q},{b}", ("", " B")),
        ("time,f,Sts_00,p,Sts_01", "{t},{a},{q},{b},{ok}", ("", "E")),
        ("time,f,f Confidence,p,p Confidence", "{t},{a},{q},{b},{ok}", ("100", "0")),
        ("time,f,,p,\n,Value,Quality,Value,Quality", "{t},{a},{q},{b},{ok}", ("Good", "Bad")),
        ("time,f,p,Health", "{t},{a},{b},{q}", ("OK", "Fault")),
    ],
)
def test_marks_in_a_wide_table(read, header, row, marks):
    check(read(f"{header}\n{lines(row, marks=marks)}"), ["f", "p"], marked=True)


def test_an_unknown_mark_beside_a_real_value_is_only_doubted(read):
    content = lines("{t},f,{b},{q}", marks=("OK", "Manual"))
    assert read("time,tag,value,status\n" + content).quality == ["GGGGGU" + "G" * 18]


def test_a_device_has_only_the_tags_that_it_fills(read):
    found = read("time,node,temp,rh\n" + lines("{t},n1,{a},", "{t},n2,,{b}"))
    check(found, ["n1/temp", "n2/rh"])


def test_names_that_only_sound_like_marks_or_zones_stay_tags(read):
    names = ["TZ-101", "error", "confidence", "status", "sensor"]
    assert read(f"time,{','.join(names)}\n" + lines("{t},{a},{b},0.{m},{odd},5{odd}")).tags == names


def test_a_long_list_of_tags_above_the_data(read):
    listed = "".join(f"T{n},{n},2\n" for n in range(700))
    content = f";Tagname,TTagIndex,Type\n{listed};Time,TagIndex,Value\n"
    check(read(content + lines("{t},5,{a}", "{t},650,{b}")), ["T5", "T650"])


def test_totals_and_states_stay_tags(read):
    found = read("time,flow,Run hours,Energy (kWh),pump\n" + lines("{t},{a},{m},{m},{odd}"))
    assert found.tags == ["flow", "Run hours", "Energy (kWh)", "pump"]


@pytest.mark.parametrize(
    "content",
    [
        "time,f,p\nUnit,t/h,bar\nDescription,Feed,Head\n" + lines("{t},{a},{b}"),
        "Description,Feed,Head\ntime,f,p\n,t/h,bar\n" + lines("{t},{a},{b}"),
        "time,tag,descriptor,value,EngUnits\n" + lines("{t},f,Feed,{a},t/h", "{t},p,Head,{b},bar"),
        "Id,Name,Unit,Description\n4,f,t/h,Feed\n5,p,bar,Head\n\ntime,Id,value\n"
        + lines("{t},4,{a}", "{t},5,{b}"),
    ],
)
def test_units_and_descriptions_are_kept(read, content):
    found = read(content)
    check(found, ["f", "p"])
    assert (found.units, found.descriptions) == (["t/h", "bar"], ["Feed", "Head"])
