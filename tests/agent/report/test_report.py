import json
import re
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from agent.report.builder import Report
from pipeline.errors import UserError
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Fault, Status
from tests.support.results import START, finding, spoil, steady

TAGS = ["water", "spray", "steam", "lonely"]
SPEC = AssetSpec(tags=dict.fromkeys(TAGS, TagSpec(unit="t/h")), balances=("water + spray = steam",))


def vouchers(tag):
    return [] if tag == "lonely" else [other for other in TAGS[:3] if other != tag]


def report_on(tmp_path, chunks):
    report = Report(tmp_path / "report.html", "plant.csv")
    part = report.asset("boiler", SPEC, vouchers)
    for chunk in chunks:
        part.add(chunk)
    report.write()
    assert [file.name for file in tmp_path.iterdir()] == ["report.html"]
    return (tmp_path / "report.html").read_text()


def section(html, name):
    markup = re.search(f'<section class="card" id="{name}">(.*?)</section>', html, re.S)[1]
    return " ".join(re.sub("<[^>]*>", " ", markup).split())


def plots(html):
    return [json.loads(text) for text in re.findall('"application/json">(.*?)</script>', html)]


def test_standing_faults_head_the_maintenance_list(tmp_path):
    results = steady(2000, 4, 1)
    spoil(results, slice(100, 900), 0, 8)
    results.findings.extend(
        [
            finding(["water"], START + 100),
            finding(["water"], START + 100, "cleared", START + 900),
            finding(["steam"], START + 1800),
            finding(["water", "steam"], START + 1000, kind="process"),
        ]
    )
    html = report_on(tmp_path, [results])
    jobs = section(html, "maintenance")
    standing = jobs.index("steam Standing, medium bias +8 t/h 2026-01-01 00:30:00")
    assert standing < jobs.index("water Ended bias +8 t/h 2026-01-01 00:01:40")
    assert "Recalibrate the transmitter." in jobs
    assert "2026-01-01 00:16:40" in section(html, "process")
    assert [[panel["type"] for panel in plot["panels"]] for plot in plots(html)] == [
        ["reading", "agreement"],
        ["reading", "agreement"],
        ["reading", "reading", "quantity"],
    ]


def test_unchecked_tags_come_with_the_reason(tmp_path):
    results = steady(100, 4, 1)
    results.status[:, 0] = Status.BAD
    results.status[:, 1] = Status.UNCHECKED
    text = section(report_on(tmp_path, [results]), "unchecked")
    assert re.search("No usable.* water Still learning.* spray No other tag.* lonely$", text)
    assert "steam" not in text


def test_a_long_file_keeps_its_spike_in_bounded_memory(tmp_path):
    report = Report(tmp_path / "report.html", "plant.csv")
    part = report.asset("boiler", SPEC, vouchers)
    tracemalloc.start()
    for index in range(100):
        chunk = steady(5000, 4, 1, START + 5000 * index)
        if index == 37:
            spoil(chunk, 1234, 2, 4, Fault.SPIKE)
        part.add(chunk)
    assert tracemalloc.get_traced_memory()[1] < 10e6  # the samples come to 62 MB
    tracemalloc.stop()
    report.write()
    (plot,) = plots((tmp_path / "report.html").read_text())
    (panel,) = plot["panels"]
    assert len(panel["time"]) <= 1200
    assert panel["time"][panel["status"].index(Status.SUBSTITUTED)] == START + 5000 * 37 + 1234


def test_thousands_of_findings_still_fit_in_a_mail(tmp_path):
    results = steady(30_000, 4, 1)
    for index, onset in enumerate((START + np.arange(0, 29_000, 10)).tolist()):
        tags = [TAGS[index % 3]]
        results.findings.extend([finding(tags, onset), finding(tags, onset, "cleared", onset + 9)])
    html = report_on(tmp_path, [results])
    assert len(html) < 15e6
    assert re.search(r"\d+ of 2,900 findings are plotted", html)


def test_a_gap_between_chunks_is_cut_out_of_the_plot(tmp_path):
    before, after = steady(100, 4, 1), steady(100, 4, 1, START + 86_400)
    before.findings.append(finding(["steam"], START + 80))
    (plot,) = plots(report_on(tmp_path, [before, after]))
    assert plot["gaps"] == [[START + 99, START + 86_400]]


def test_the_real_boilers_report_can_be_mailed(tmp_path, public_data):
    data, report = public_data / "plants" / "drum_boiler_225mw.csv", tmp_path / "report.html"
    options = [data, "-o", tmp_path / "out.csv", "--report", report]
    subprocess.run([sys.executable, "-m", "agent", "validate", *options], check=True)
    assert report.stat().st_size < 15e6
    assert "99 tags" in report.read_text() and plots(report.read_text())


def test_a_file_with_no_rows_gives_an_empty_report(tmp_path):
    assert "No sensor fault was found" in report_on(tmp_path, [steady(0, 4, 1)])


@pytest.mark.parametrize("name", ["absent/report.html", "."])
def test_an_unwritable_place_is_refused_before_the_work(tmp_path, name):
    with pytest.raises(UserError, match="Cannot write the report"):
        Report(tmp_path / name, "plant.csv")


def test_a_duration_leaves_out_gaps(tmp_path):
    report, month = Report(tmp_path / "report.html", "plant"), 30 * 86400
    record = report.asset("boiler", AssetSpec(tags={"steam": TagSpec()}), lambda tag: [])
    before, after = steady(100, 1), steady(100, 1, start=START + month)
    before.findings.append(finding(["steam"], START + 90))
    after.findings.append(finding(["steam"], START + 90, "cleared", time=START + month + 7))
    record.add(before)
    record.add(after)
    report.write()
    assert "for 17 s of readings" in (tmp_path / "report.html").read_text()
