import csv
import re
from datetime import UTC, date, datetime

import numpy as np
import pytest

from agent.worklist.assessment import entries_of
from agent.worklist.entries import Group, ranked
from agent.worklist.recent import DAY, Recent
from pipeline.spec import TagSpec
from tests.support.split_feed import HISTORY, RUN, TAGS, SplitFeed

PERIOD = 900.0
DAYS = RUN * PERIOD / DAY
RAMP = np.linspace(0, 1, RUN)
ROW = np.arange(RUN)


def worklist(plant, rows=RUN, chunk=RUN, **tags):
    pipeline, recent = plant.fitted(**tags), Recent(len(TAGS))
    for start in range(HISTORY, HISTORY + rows, chunk):
        recent.add(pipeline.process(plant.block(start, min(start + chunk, HISTORY + rows))))
    return ranked(entries_of(pipeline, recent))


def mean(plant, tag):
    return plant.truth[:, TAGS.index(tag)].mean()


def read(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_meter_that_drifts_for_months_is_first_and_the_only_job(tagwarden, tmp_path):
    plant = SplitFeed(1, PERIOD).add("north", 0.05 * RAMP)
    table = np.column_stack([plant.time, plant.values])
    np.savetxt("data.csv", table, "%.4f", ",", header=",".join(["time", *TAGS]), comments="")
    tags = "".join(f'{tag} = {{ tolerance = "3%", description = "{tag} meter" }}\n' for tag in TAGS)
    (tmp_path / "feed.toml").write_text(f"[assets.feed.tags]\n{tags}")
    tagwarden("validate data.csv -c feed.toml --worklist work.csv")
    first, *rest = read(tmp_path / "work.csv")
    assert ",".join(first) == (
        "rank,asset,tag,description,unit,offset,offset_uncertainty,drift_per_day,tolerance,"
        "out_of_tolerance_on,fault,action,reason"
    )
    assert [first[key] for key in ("rank", "asset", "tag", "fault", "action")] == (
        ["1", "feed", "north", "drift", "recalibrate"]
    )
    size = 0.05 * mean(plant, "north")
    assert float(first["offset"]) == pytest.approx(size, rel=0.15)
    assert float(first["drift_per_day"]) == pytest.approx(size / DAYS, rel=0.25)
    assert re.match(r"north \(north meter\) reads .* above .*north_out.* passed", first["reason"])
    assert len(rest) == 8
    assert not any(row["action"] or row["out_of_tolerance_on"] for row in rest)
    assert "within tolerance: calibration can wait" in rest[-1]["reason"]


def test_a_drift_within_tolerance_has_a_date_and_no_action():
    plant = SplitFeed(2, PERIOD).add("north", 0.03 * RAMP)
    first, *rest = worklist(plant, north=TagSpec(tolerance=0.04 * mean(plant, "north")))
    assert (first.tag, first.action, first.group) == ("north", None, Group.WATCH)
    end = datetime.fromtimestamp(plant.time[-1], UTC).date()
    days_left = (date.fromisoformat(first.out_of_tolerance_on) - end).days
    assert days_left == pytest.approx(DAYS / 3, rel=0.4)
    assert {one.group for one in rest} == {Group.UNPROVEN}


def test_a_standing_step_is_measured_alike_in_any_chunks():
    plant = SplitFeed(3, PERIOD).add("south", -0.08 * (ROW > 700))
    first, *rest = entries = worklist(plant, rows=1000)
    assert (first.tag, first.action) == ("south", "recalibrate")
    assert first.offset == pytest.approx(-0.08 * mean(plant, "south"), rel=0.15)
    assert not any(one.action for one in rest)
    assert worklist(plant, rows=1000, chunk=37) == entries


def test_a_fault_that_has_ended_is_no_job():
    plant = SplitFeed(3, PERIOD).add("south", -0.08 * ((ROW > 700) & (ROW < 1000)))
    assert not any(one.action or one.fault for one in worklist(plant, rows=1500))


def test_a_drift_that_has_stopped_has_no_rate_to_speak_of():
    plant = SplitFeed(6, PERIOD).add("north", 0.05 * np.minimum(ROW / 2000, 1))
    first, *_ = worklist(plant, rows=4000)
    assert (first.tag, first.action) == ("north", "recalibrate")
    assert abs(first.drift_per_day) < 0.2 * first.offset / (2000 * PERIOD / DAY)


def test_a_frozen_meter_is_a_job_with_no_offset():
    plant = SplitFeed(4, PERIOD)
    plant.values[HISTORY + 300 :, 0] = plant.values[HISTORY + 300, 0]
    first, *_ = worklist(plant, rows=600)
    assert (first.tag, first.action, first.offset) == ("inlet", "replace", None)
    assert "frozen" in first.reason


def test_a_tag_with_no_peers_is_never_said_to_be_within_tolerance():
    plant = SplitFeed(5, PERIOD)
    plant.values[:, -1] = np.random.default_rng(0).normal(50, 1, len(plant.time))
    (one,) = (e for e in worklist(plant, 300, casing=TagSpec(tolerance=9)) if e.tag == "casing")
    assert (one.group, one.offset, one.action) == (Group.UNCHECKED, None, None)
    assert one.reason.startswith("Nothing can check it")


def test_the_report_opens_with_the_worklist_and_names_stay_text(tagwarden, site):
    config = site.folder / "site.toml"
    described = 'a0 = { description = "=1+1, <b>feed</b>",'
    config.write_text(config.read_text().replace("a0 = {", described))
    tagwarden("validate data.csv -c site.toml --worklist work.csv --report report.html")
    rows = read(site.folder / "work.csv")
    assert [row["rank"] for row in rows] == list("123456789")
    assert rows[0]["asset"] == "unit1"
    assert {row["tag"]: row["description"] for row in rows}["a0"] == "'=1+1, <b>feed</b>"
    html = (site.folder / "report.html").read_text()
    top = html[html.index('id="worklist"') : html.index('class="tiles"')]
    assert "=1+1, &lt;b&gt;feed" in top
    assert all(row["tag"] in top for row in rows)


def test_validate_needs_something_to_write(tagwarden, site):
    assert "Give -o OUT.csv, --report" in tagwarden("validate data.csv", status=2)
    assert "also the data" in tagwarden("validate data.csv --worklist data.csv", status=2)
