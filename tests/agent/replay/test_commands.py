import csv
import json
from pathlib import Path

import numpy as np
import pytest

from agent import storage
from agent.replay import learning, plan, validation
from agent.replay.model import Learned, arrays_for, load_model, save_model
from pipeline.engine import Pipeline
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import STATUS_NAMES, Block
from pipeline.witnesses.physics.settings import PhysicsSettings


def results(name="out.csv"):
    with Path(name).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def tags_in(name="out.csv"):
    return list(dict.fromkeys(row["tag"] for row in results(name)))


def test_the_file_holds_exactly_what_the_pipeline_said(tagwarden, site):
    site.values[100, 2] = np.nan
    site.write("data.csv", site.values)
    said = tagwarden("validate data.csv -o out.csv")
    rows = results()
    assert ",".join(rows[0]) == "time,tag,raw,value,reconciled,uncertainty,status,fault"
    assert [row["tag"] for row in rows] == site.tags * 700
    assert (rows[0]["time"], rows[9]["time"]) == ("2024-01-31T00:00:00Z", "2024-01-31T00:01:00Z")
    assert (rows[902]["raw"], rows[902]["fault"]) == ("", "missing")
    pipeline = Pipeline(AssetSpec(tags=dict.fromkeys(site.tags, TagSpec())), plan.WHOLE_FILE)
    direct = pipeline.process(Block.of(1706659200 + 60.0 * np.arange(700), site.values))
    for field in ("raw", "value", "reconciled", "uncertainty"):
        written = [float(row[field] or "nan") for row in rows]
        np.testing.assert_array_equal(written, getattr(direct, field).ravel())
    assert [row["status"] for row in rows] == [STATUS_NAMES[s] for s in direct.status.ravel()]
    assert all(row["value"] == row["raw"] for row in rows if row["status"] == "good")
    assert "9 tags at 700 times" in said
    assert "Validated 6,300 readings" in said


def test_a_model_brings_its_assets_and_finds_columns_by_name(tagwarden, site):
    said = tagwarden("fit history.csv -c site.toml -o model")
    assert all(f"Asset unit{n}" in said for n in range(3))
    site.write("turned.csv", site.values[:, ::-1], [tag.upper() for tag in site.tags[::-1]])
    tagwarden("validate turned.csv --model model -o out.csv --alarms a.jsonl --report r.html")
    tagwarden("validate data.csv --model model -c site.toml -o same.csv --kpis k.csv")
    assert results() == results("same.csv")
    last = {row["tag"]: row for row in results()[-9:]}
    assert [tag for tag, row in last.items() if row["status"] == "substituted"] == ["b1"]
    assert float(last["b1"]["value"]) == pytest.approx(site.values[-1, 4] - 4, abs=1)
    events = map(json.loads, Path("a.jsonl").read_text().splitlines())
    assert [event["asset"] for event in events if event["event"] == "raised"] == ["unit1"]
    assert "b1" in Path("r.html").read_text("utf-8")
    kpi = results("k.csv")[0]
    assert (kpi["asset"], kpi["kpi"]) == ("unit0", "share")
    assert float(kpi["value"]) == site.values[0, 0] / site.values[0, 2]


def test_a_file_may_have_more_or_fewer_tags_than_the_model(tagwarden, site):
    tagwarden("fit history.csv -o model")
    names = [*site.tags[:-1], "new"]
    site.write("other.csv", site.values[:400], names)
    said = tagwarden("validate other.csv --model model -o out.csv --alarms a.jsonl")
    assert tags_in() == names
    assert "not in the file: 1 (c2)" in said
    assert "learned as it goes: new" in said
    assert not Path("a.jsonl").read_text()
    site.write("alien.csv", site.values[:9, :1], ["x"])
    assert "none of the model's tags" in tagwarden("validate alien.csv --model model -o o", 2)


def test_a_config_tag_with_no_column_is_refused(tagwarden, site):
    site.write("data.csv", site.values[:9], [*site.tags[:-1], "c2x"])
    assert "'c2'; did you mean 'c2x'?" in tagwarden("validate data.csv -c site.toml -o out.csv", 2)


def test_assets_that_name_their_tags_alike(tagwarden, site):
    twins = "".join(f"[assets.{name}.tags]\nx = {{}}\nair = {{}}\n" for name in "pq")
    Path("c.toml").write_text(twins + "[assets.r.tags]\nz = {}\n")
    site.write("data.csv", site.values[:9, :4], ["p/x", "q.x", "air", "spare"])
    said = tagwarden("validate data.csv -c c.toml -o out.csv")
    assert tags_in() == ["p/x", "p/air", "q.x", "q/air"]
    assert "assets with no tag in the file: 1 (r)" in said
    assert "not in the config: 1 (spare)" in said


def test_names_stay_text(tagwarden, site):
    site.write("data.csv", site.values[:9, :4], ["=1+1", "@x", '"a,""b"""', "-\x1b[2J"])
    said = tagwarden("validate data.csv -o out.csv")
    assert tags_in() == ["'=1+1", "'@x", 'a,"b"', "'-\x1b[2J"]
    assert "\x1b" not in said


def test_a_folder_of_days_gives_what_one_file_gives(tagwarden, site):
    header, *lines = Path("data.csv").read_text().splitlines(True)
    Path("days").mkdir()
    for day in range(2):
        Path(f"days/{day}.csv").write_text(header + "".join(lines[350 * day : 350 * day + 350]))
    tagwarden("validate data.csv -o out.csv")
    assert "(2 files)" in tagwarden("validate days/1.csv days/0.csv -o days/out.csv")
    assert results("days/out.csv") == results()
    assert "(2 files): 9 tags at 700 times" in tagwarden("preview days")
    assert "also the data (days/1.csv)" in tagwarden("validate days -o days/1.csv", 2)


def test_preview_shows_the_reading_and_writes_nothing(tagwarden):
    rows = "2024-01-31 10:00,f,1.5,bar,Feed,Good\n2024-01-31 10:01,f,0,bar,Feed,Bad\n"
    Path("d.csv").write_text("time,tag,value,unit,description,quality\n" + rows)
    said = [" ".join(line.split()) for line in tagwarden("preview d.csv").splitlines()]
    assert "f bar 1 1 1.5 1.5 Feed" in said
    assert said[-2:] == ["2024-01-31T10:00:00Z 1.5", "2024-01-31T10:01:00Z 0 (bad)"]
    assert list(Path().iterdir()) == [Path("d.csv")]
    assert "no such column" in tagwarden("preview d.csv --quality-column q", 2)


def test_a_model_keeps_the_files_units_and_descriptions(tagwarden, site):
    site.write("data.csv", site.values[:, :2], ["a", "b\nUnit,t/h,bar\nDescription,Feed,Head"])
    assert " Feed\n" in tagwarden("fit data.csv -o model")
    tags = load_model(Path("model"))["plant"].spec.tags.values()
    assert [(tag.unit, tag.description) for tag in tags] == [("t/h", "Feed"), ("bar", "Head")]


def test_fractions_of_a_second_are_kept(tagwarden):
    Path("d.csv").write_text("time,a\n2024-01-31 10:00:00,1\n2024-01-31 10:00:00.25,2\n")
    tagwarden("validate d.csv -o out.csv --timezone +01:00")
    assert [row["time"][11:] for row in results()] == ["09:00:00.000Z", "09:00:00.250Z"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("validate data.csv -o data.csv", "also the data"),
        ("validate data.csv -o link.csv", "also the data"),
        ("validate data.csv -c site.toml -o o --alarms ./site.toml", "also the config"),
        ("validate data.csv -o o --report o", "also given to -o"),
        ("fit history.csv -o history.csv", "also the history"),
        ("validate data.csv -o absent/o", "no folder"),
        ("validate data.csv -o .", "a folder"),
        ("validate absent.csv -o o", "no such file"),
        ("validate data.csv -o o --model site.toml", "tagwarden fit"),
        ("validate data.csv -o o --model absent", "tagwarden fit"),
        ("validate data.csv -o o --period 0", "--period"),
    ],
)
def test_a_refusal_changes_no_file(tagwarden, site, line, message):
    Path("link.csv").symlink_to("data.csv")
    before = {path: path.read_bytes() for path in site.folder.iterdir()}
    assert message in tagwarden(line, 2)
    assert {path: path.read_bytes() for path in site.folder.iterdir()} == before


def test_a_full_disk_leaves_no_half_output(tagwarden, site, monkeypatch):
    def full(shares):
        raise OSError(28, "No space left on device")

    Path("out.csv").write_text("old")
    before = set(site.folder.iterdir())
    monkeypatch.setattr(validation.rows, "side_by_side", full)
    assert "No space left" in tagwarden("validate data.csv -o out.csv --alarms a.jsonl", 2)
    assert (set(site.folder.iterdir()), Path("out.csv").read_text()) == (before, "old")


def test_too_many_tags_for_one_asset(tagwarden, site, monkeypatch):
    monkeypatch.setattr(plan, "MOST_TAGS", 8)
    assert "Split it" in tagwarden("fit history.csv -o model", 2)


def test_a_long_history_is_sampled_from_end_to_end(tagwarden, site, monkeypatch):
    monkeypatch.setattr(learning, "MOST_ROWS", 400)
    assert "learned from 400 of 700 rows" in tagwarden("fit history.csv -o model")
    chosen = learning.chosen_rows(0, 700, 700, 9)
    assert chosen[:40].all()
    assert chosen[-40:].all()


def test_a_newer_model_is_refused(tagwarden, site):
    storage.save(Path("model"), storage.Format("model", 99), {})
    assert "Upgrade" in tagwarden("validate data.csv -o o --model model", 2)


def test_a_model_file_never_names_code_to_run(tmp_path):
    physics = PhysicsSettings(file=tmp_path / "plant.py")
    save_model(tmp_path / "m", {"a": Learned(AssetSpec(tags={}, physics=physics), {})})
    assert b"plant.py" not in (tmp_path / "m").read_bytes()
    document = {"assets": {"a": {"tags": {}, "physics": {"file": "plant.py"}}}}
    storage.save(tmp_path / "m", storage.Format("model", 1), document)
    assert load_model(tmp_path / "m")["a"].spec.physics is None


def test_an_asset_takes_the_model_of_its_name_or_the_only_one_with_its_tags():
    def learned(tags):
        return Learned(AssetSpec(tags=dict.fromkeys(tags, TagSpec())), {tags: None})

    model = {"one": learned("xy"), "two": learned("yx"), "plant": learned("pqr")}
    assert arrays_for(model, "two", ["x", "y"]) == {"yx": None}
    assert arrays_for(model, "boiler", ["p", "q"]) == {"pqr": None}
    assert arrays_for(model, "three", ["x", "y"]) is None


def test_real_plant_data_passes_through(tagwarden, public_data):
    source = public_data / "plants" / "drum_boiler_225mw.csv"
    Path("plant.csv").symlink_to(source)
    tagwarden("validate plant.csv -o out.csv")
    given = {row["time"]: row for row in results(source)}
    rows = results()
    good = [row for row in rows if row["status"] == "good"]
    assert len(rows) == 99 * len(given) < 2 * len(good)
    assert all(float(row["value"]) == float(given[row["time"]][row["tag"]]) for row in good)
