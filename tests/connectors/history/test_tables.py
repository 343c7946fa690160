"""One small table, saved in many ways."""

import gzip
from datetime import UTC, datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl import Workbook

from pipeline.errors import UserError

HEADER = "time,flow,Temp °C\n"
BODY = "2024-01-31 10:00:00,1.5,20\n2024-01-31 10:01:00,2.25,-3\n2024-01-31 10:02:00,3,0.125\n"
PLAIN = HEADER + BODY
TIMES = ["2024-01-31T10:00:00", "2024-01-31T10:01:00", "2024-01-31T10:02:00"]
ROWS = [[1.5, 20], [2.25, -3], [3, 0.125]]


def each_line(change, text=PLAIN):
    return "".join(change(line) + "\n" for line in text.splitlines())


def long_form(header, line):
    cells = [
        (time, tag, value)
        for time, row in zip(TIMES, ROWS, strict=True)
        for tag, value in zip(["flow", "Temp °C"], row, strict=True)
    ]
    return header + "\n" + "".join(line.format(*each) + "\n" for each in cells)


FORMS = {
    "plain": PLAIN,
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32")},
    "cp1252": PLAIN.encode("cp1252"),
    "gzip": gzip.compress(PLAIN.encode(), mtime=0),
    "windows lines": PLAIN.replace("\n", "\r\n"),
    "mac lines": PLAIN.replace("\n", "\r"),
    "doubled line ends": PLAIN.replace("\n", "\r\r\n"),
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", "|"),
    "spaces": 'date time flow "Temp °C"\n' + BODY.replace(",", "   "),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": each_line(
        lambda x: '"' + x.replace(",", '","').replace(".", ",") + '"'
    ),
    "padded": PLAIN.replace(",", " , "),
    "declared separator": "sep=;\n" + PLAIN.replace(",", ";"),
    "title": "Boiler 2, January\n\n" + PLAIN,
    "dated details": "Start,2024-01-31 10:00:00\nEnd,2024-01-31 10:02:00\nTags,2\n\n" + PLAIN,
    "dated details with a count": "From,2024-01-01 00:00,60\n" + PLAIN,
    "group names": ",Boiler,Boiler\n" + PLAIN,
    "descriptions": HEADER + ",Feed water flow,Stack temperature\n" + BODY,
    "nameless time": PLAIN.removeprefix("time"),
    "empty rows": PLAIN.replace("\n", "\n,,\n \n"),
    "trailing separator": each_line(lambda line: line + ","),
    "footer": PLAIN + "Total,6.75,17.125\nEnd of report\n",
    "two exports joined": PLAIN + PLAIN,
    "newest first": HEADER + "".join(reversed(BODY.splitlines(True))),
    "row numbers": "," + HEADER + "".join(f"{n},{x}" for n, x in enumerate(BODY.splitlines(True))),
    "remarks": "time,flow,Temp °C,Note\n" + each_line(lambda x: x + ',"seen,\nfine"', BODY),
    "time last": each_line(lambda line: ",".join(line.split(",")[1:] + line.split(",")[:1])),
    "nameless time last": "flow,Temp °C,\n" + each_line(lambda x: f"{x[20:]},{x[:19]}", BODY),
    "date and clock apart": "Date,Time,flow,Temp °C\n" + BODY.replace(" ", ","),
    "a time for each tag": "Time,flow,Time,Temp °C\n"
    + each_line(lambda x: "{0},{1},{0},{2}".format(*x.split(",")), BODY),
    "long": long_form("time,tag,value", "{},{},{}"),
    "long, tag first": long_form("TagName;Value;DateTime;Quality", "{1};{2};{0};192"),
    "long, unknown names": long_form("Zeitpunkt,Kanal,Zahl", "{},{},{}"),
    "long, with row ids": long_form("id,ts,name,value,description", "7,{},{},{},some words"),
}


def assert_is_the_table(table):
    assert (table.tags, table.times, table.rows) == (["flow", "Temp °C"], TIMES, ROWS)
    assert table.quality == ["GGG", "GGG"]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_alike(read, form):
    assert_is_the_table(read(FORMS[form]))


@pytest.mark.parametrize("time_name", ["time", ""])
def test_a_row_of_units_gives_units(read, time_name):
    table = read(f"{time_name},flow,Temp °C\n,[t/h],°C\n" + BODY)
    assert_is_the_table(table)
    assert table.units == ["t/h", "°C"]


def test_a_long_table_may_have_units_and_numbered_tags(read):
    table = read("time,tagid,value,unit\n" + "".join(f"{t},7,1,bar\n{t},8,2,K\n" for t in TIMES))
    assert (table.tags, table.units, table.rows) == (["7", "8"], ["bar", "K"], [[1, 2]] * 3)


def test_columns_can_be_named(read):
    text = long_form("a,b,c,d", "{},{},9,{}")
    assert_is_the_table(read(text, time_column="a", tag_column="b", value_column="d"))


def test_a_long_table_is_not_taken_for_a_wide_one(read):
    lines = [f"{1_700_000_000 + n},{tag},{n}\n" for tag in ("oil", "gas") for n in range(400)]
    table = read("time,Kanal,Zahl\n" + "".join(lines))
    assert (table.tags, table.rows) == (["oil", "gas"], [[n, n] for n in range(400)])


def test_a_column_of_batch_ids_is_no_tag(read):
    lines = [f"{1_700_000_000 + n},{n},24A{n}\n" for n in range(100)]
    assert read("time,flow,batch\n" + "".join(lines)).tags == ["flow"]


@pytest.mark.parametrize(
    ("name", "encoding"), [("Температура пара", "cp1251"), ("蒸気の温度と流量", "cp932")]
)
def test_other_scripts(read, name, encoding):
    content = PLAIN.replace("Temp °C", name).encode(encoding)
    assert read(content, encoding=encoding).tags[1] == name
    assert "--encoding" in read(content).understood


def test_columns_of_one_name_are_both_kept(read):
    table = read("time,a,a\n" + BODY)
    assert (table.tags, table.rows) == (["a", "a (2)"], ROWS)


def test_rows_with_no_time_column_need_a_period(read):
    with pytest.raises(UserError, match="--period"):
        read("a,b\n1,2\n3,4\n")
    table = read("a,b\n1,2\n3,4\n", period=60)
    assert (table.time.tolist(), table.rows) == ([0, 60], [[1, 2], [3, 4]])


def test_what_is_skipped_is_counted(read):
    table = read(PLAIN + "\n2024-01-31 10:03:00,1,2,3\nTotal,1,2\n")
    assert_is_the_table(table)
    assert "empty rows: 1" in table.skipped
    assert "more cells than columns: 1 (line 6" in table.skipped
    assert "no readable time: 1 (line 7: 'Total')" in table.skipped


def workbook(path, *sheets):
    book = Workbook()
    book.active.append(["Exported by the historian"])
    for name in sheets:
        sheet = book.create_sheet(name)
        for row in [["Boiler 2"], [], HEADER.strip().split(",")]:
            sheet.append(row)
        for time, row in zip(TIMES, ROWS, strict=True):
            sheet.append([datetime.fromisoformat(time), *row])
    book.save(path)
    return path


def test_excel(read, tmp_path):
    assert_is_the_table(read(workbook(tmp_path / "one.XLSX", "Data")))
    two = workbook(tmp_path / "two.xlsx", "Jan", "Feb")
    with pytest.raises(UserError, match=r"Jan, Feb.*--sheet"):
        read(two)
    assert_is_the_table(read(two, sheet="Feb"))


@pytest.mark.parametrize("zone", [None, "Asia/Kolkata"])
def test_parquet(read, tmp_path, zone):
    moments = [datetime.fromisoformat(time).replace(tzinfo=UTC) for time in TIMES]
    columns = {
        "flow": pa.array([row[0] for row in ROWS], pa.float32()),
        "Temp °C": [row[1] for row in ROWS],
        "time": pa.array(moments, pa.timestamp("ns", zone)),
    }
    pq.write_table(pa.table(columns), tmp_path / "wide")
    assert_is_the_table(read(tmp_path / "wide"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\n\n", "no rows"),
        (HEADER, "no rows"),
        (BODY, "no row names the columns"),
        ("time\n" + "\n".join(TIMES), "no column of readings"),
        ("time,a\n2024-01-31 10:00,high\n", "no numbers"),
        (HEADER + BODY.replace(".", ",").replace(",3,", ",3,0,"), "only 3 columns have names"),
        (HEADER + BODY.replace("1.5", '"1.5'), "line 2 opens a quote"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), r"\.xlsx"),
        (b"PK\x03\x04" + bytes(99), "not a sound"),
        (b"PAR1" + bytes(99), "Parquet file is damaged"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-12], "gzip file is damaged"),
        (b"\x7fELF\x02\x01\x01\0\x03\x04\x05\x06", "not a table"),
    ],
)
def test_a_file_that_cannot_be_read_is_explained(read, content, message):
    with pytest.raises(UserError, match=f"export.csv: .*{message}"):
        read(content)


@given(
    st.sampled_from([form for form in FORMS.values() if isinstance(form, str)]),
    st.lists(st.tuples(st.integers(0, 400), st.text(',;"\n\t :-.019eT°٣', max_size=3)), max_size=6),
)
def test_a_damaged_file_is_read_or_refused(read, text, damage):
    for place, insert in damage:
        place %= len(text)
        text = text[:place] + insert + text[place + 1 :]
    try:
        table = read(text)
    except UserError:
        return
    assert table.time.tolist() == sorted(set(table.time))
