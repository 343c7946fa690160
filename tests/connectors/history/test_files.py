"""Several files as one history."""

import gzip
import io
import zipfile

import numpy as np
import pytest

from connectors.history import files
from pipeline.errors import UserError

TIMES = np.datetime64("2025-03-03T00:00:00") + 7200 * np.arange(36)
A, B = (np.round(level + np.sin(np.arange(36) / 5), 2).tolist() for level in (60, 4))
DAYS = {f"2025-03-0{3 + day}": slice(12 * day, 12 * day + 12) for day in range(3)}


def table(header, rows, *columns, form="%Y-%m-%d %H:%M"):
    cells = zip(TIMES[rows].tolist(), *(each[rows] for each in columns), strict=True)
    return f"{header}\n" + "".join(f"{t:{form}},{','.join(map(str, row))}\n" for t, *row in cells)


def zipped(contents):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in contents.items():
            archive.writestr(name, content)
    return packed.getvalue()


def saved(folder, contents):
    for name, content in contents.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


ALL, TAGS = slice(None), {"a": A, "b": B}
BY_DAY = {f"log_{day}.csv": table("time,a,b", rows, A, B) for day, rows in DAYS.items()}
SETS = {
    "by day": BY_DAY,
    "by day, numbered": {f"part{n}.csv": each for n, each in enumerate(BY_DAY.values())},
    "by day, with open dates": {
        f"{n}.csv": table("time,a,b", rows, A, B, form="%m/%d/%Y %H:%M")
        for n, rows in enumerate(DAYS.values())
    },
    "overlapping": {
        "first.csv": table("time,a,b", slice(30), A, B),
        "second.csv": table("time,a,b", slice(5, None), A, B),
    },
    "columns in another order": {
        "1.csv": table("time,a,b", slice(20), A, B),
        "2.csv.gz": gzip.compress(table("Time,b,a", slice(20, None), B, A).encode()),
    },
    "by tag": {f"{n}.csv": table(f"time,{tag}", ALL, TAGS[tag]) for n, tag in enumerate(TAGS)},
    "by tag, named by the file": {f"{t}.csv": table("Time,Value", ALL, TAGS[t]) for t in TAGS},
    "by tag, with units": {
        "a.csv": table("Time,Value (bar)", ALL, A),
        "b.csv": table("Time,Value (K)", ALL, B),
    },
    "by tag, long": {f"x{t}.csv": table("time,ref,x", ALL, [t] * 36, TAGS[t]) for t in TAGS},
    "by tag and day": {
        f"{tag}_{day}.csv": table("Time,Value", rows, TAGS[tag])
        for tag in TAGS
        for day, rows in DAYS.items()
    },
    "a folder for each tag": {
        f"{tag}/{day}.csv": table("Time,Value", rows, TAGS[tag])
        for tag in TAGS
        for day, rows in DAYS.items()
    },
    "a zip for each day": {
        f"day{n}.zip": zipped({f"{tag}.csv": table("Time,Value", rows, TAGS[tag]) for tag in TAGS})
        for n, rows in enumerate(DAYS.values())
    },
    "among other files": BY_DAY
    | {"readme.txt": "Exported for you.\nAsk us.\n", "plot.png": "x", ".hidden.csv": "x"}
    | {"none.csv": "time,a,b\n", "empty.csv": "", "tags.csv": "tag,unit\na,bar\nb,K\n"},
}


@pytest.mark.parametrize("packing", ["folder", "zip"])
@pytest.mark.parametrize("name", SETS)
def test_every_set_reads_alike(read, tmp_path, name, packing):
    contents = SETS[name] if packing == "folder" else {"all.zip": zipped(SETS[name])}
    found = read(saved(tmp_path, contents))
    assert (found.tags, found.times) == (["a", "b"], list(map(str, TIMES)))
    assert (found.values.T.tolist(), found.quality) == ([A, B], ["G" * 36] * 2)


def test_files_of_the_same_columns_and_times_are_told_apart(read, tmp_path):
    saved(
        tmp_path, {"b1.csv": table("time,p,q", ALL, A, B), "b2.csv": table("time,p,q", ALL, B, A)}
    )
    found = read([tmp_path / "b1.csv", tmp_path / "b2.csv", tmp_path / "b1.csv"])
    assert (found.tags, found.values.T.tolist()) == (["b1/p", "b1/q", "b2/p", "b2/q"], [A, B, B, A])


def test_what_is_passed_over_is_listed(read, tmp_path):
    skipped = read(saved(tmp_path, SETS["among other files"])).skipped
    assert "not tables: 1 (plot.png)" in skipped
    assert "hold no readings: 4" in skipped


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ({}, "no file there holds readings"),
        (BY_DAY | {"odd.csv": "time,a\n3 o'clock,1\n"}, r"odd\.csv: the time column"),
        ({"x.zip": zipped({"in.csv": "time,a\n2025-03-17 08:00,1,5\n"})}, r"x\.zip/in\.csv: rows"),
        ({"x.zip": zipped(BY_DAY)[:80] + bytes(9) + zipped(BY_DAY)[89:]}, "can't unzip log_"),
        (
            {"x.zip": zipped({"y.zip": zipped({"z.zip": zipped({"w.zip": zipped(BY_DAY)})})})},
            "over 3",
        ),
    ],
)
def test_a_refusal_names_the_file(read, tmp_path, contents, message):
    with pytest.raises(UserError, match=message):
        read(saved(tmp_path, contents))


def test_too_many_files(read, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MOST_FILES", 2)
    with pytest.raises(UserError, match="over 2 files"):
        read(saved(tmp_path, BY_DAY))
