import csv
import json
from pathlib import Path
from types import SimpleNamespace

import jsonschema
import numpy as np
import pytest
from typer.testing import CliRunner

from agent.cli import build_app
from agent.kpis.calculator import Kpis
from agent.kpis.settings import KpiSettings
from agent.outputs.frames import frame_of, layout
from agent.payloads import DataEncoder
from pipeline.engine import Pipeline
from pipeline.types import Block
from tests.support.equations import asset, block

SPEC = asset(
    balances=["a = b + vent"],
    tags={name: {"sigma": 1, "unit": "t/h"} for name in "ab"},
    reconciliation={"unmeasured": ["vent"], "units": {"vent": "t/h"}, "publish": True},
)
CONFIG = """
[assets.u]
balances = ["a * b = product"]
reconciliation.unmeasured = ["product"]
tags = { a = { sigma = 1, unit = "t/h" }, b = { sigma = "1%" } }
kpis.half = { expression = "product / 2" }
[assets.v]
balances = ["c = e"]
tags = { c = { sigma = 1 }, e = { sigma = 1 } }
"""


def figures(rows, **expressions):
    settings = {name: KpiSettings(expression=text) for name, text in expressions.items()}
    kpis, results = Kpis(settings, "ab", SPEC), Pipeline(SPEC).process(rows)
    values = kpis.process(results).values
    return kpis, kpis.complete(results), values


def test_a_kpis_uncertainty_follows_its_inputs():
    expressions = {"x": "a / b", "y": "x * b - a", "z": "mean(2 * a, 60)", "w": "vent - a"}
    _, results, values = figures(block([40, 30]), **expressions)
    a, b = results.uncertainty[0]
    np.testing.assert_allclose(values[0], [4 / 3, 0, 80, -30], atol=1e-9)
    expected = [np.hypot(a / 30, b * 40 / 900), 0, 2 * a, 1.96 * 2**0.5 + a]
    np.testing.assert_allclose(results.kpi_uncertainty[0], expected, atol=1e-3)


def test_totals_span_restarts_and_leave_gaps_out():
    time = np.delete(np.arange(0, 26 * 3600, 600.0), np.s_[7:11])
    results = Pipeline(SPEC).process(Block.of(time, np.tile([40.0, 30.0], (len(time), 1))))
    ended, saved = [], Kpis({}, "ab", SPEC).snapshot()
    for start in range(0, len(time), 50):
        rows, book = slice(start, start + 50), results.reconciliation
        kpis = Kpis({}, "ab", SPEC)
        kpis.restore(saved)
        part = book._replace(value=book.value[rows], uncertainty=book.uncertainty[rows])
        ended += kpis.totals.add(time[rows], part)
        saved = kpis.snapshot()
    vent = {(each.period, each.start): each for each in ended if each.name == "vent"}
    assert len(vent) == 26
    assert (vent["hour", 0].total, vent["hour", 0].unit) == (pytest.approx(10), "t")
    assert (vent["hour", 3600].mean, vent["hour", 3600].coverage) == pytest.approx((10, 1 / 3))
    assert vent["day", 0].total == pytest.approx(240 - 40 / 6)


def test_it_reaches_mqtt_and_scada():
    rows = Block.of(np.array([3599.0, 3600.0]), np.array([[40.0, 30.0]] * 2))
    kpis, results, values = figures(rows, twice="2 * vent")
    data = json.loads(DataEncoder("ab", kpis.names).encode(1, results, values, row=1))
    schema = Path(__file__).parents[3] / "schemas" / "data.schema.json"
    jsonschema.validate(data, json.loads(schema.read_text()))
    vent = {"value": pytest.approx(10), "uncertainty": pytest.approx(2.772, abs=1e-3)}
    assert data["reconciliation"]["values"]["vent"] == vent
    assert data["reconciliation"]["totals"][0]["start"] == "1970-01-01T00:00:00.000Z"
    assert data["kpi_uncertainty"] == {"twice": pytest.approx(5.544, abs=1e-3)}
    assets = {"u": SimpleNamespace(spec=SPEC, kpis=kpis)}
    agent = SimpleNamespace(assets=assets, alarms=SimpleNamespace(out_of_service=lambda _: ()))
    readings = frame_of(agent, "u", results, values).readings
    assert list(readings) == list(layout(assets)["u"])
    assert readings["reconciled.vent"].value == vent["value"]
    assert readings["reconciled.vent"].uncertainty == vent["uncertainty"]
    assert readings["global_test.dof"].value == 0


def test_validate_writes_reconciled_values_and_totals(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    app = build_app()
    Path("c.toml").write_text(CONFIG)
    lines = [f"2025-01-01T00:{minute:02}:00Z,3,400,10,12\n" for minute in (0, 30)]
    Path("d.csv").write_text("".join(["time,a,b,c,e\n", *lines]))
    words = ["d.csv", "-c", "c.toml", "-o", "o.csv", "--reconciled", "r.csv", "--totals", "t.csv"]
    assert CliRunner().invoke(app, ["validate", *words], catch_exceptions=False).exit_code == 0
    rows = {row["name"]: row for row in csv.DictReader(Path("r.csv").read_text().splitlines())}
    assert list(rows) == ["a", "b", "product", "half", "c", "e"]
    assert list(rows["a"]) == ["time", "asset", "name", "value", "uncertainty", "chi2", "dof"]
    numbers = [float(rows["c"][key]) for key in ("value", "uncertainty", "chi2", "dof")]
    assert numbers == pytest.approx([11, 1.96 / 2**0.5, 2, 1], rel=1e-4)
    assert (float(rows["half"]["value"]), rows["half"]["chi2"]) == (pytest.approx(600), "")
    totals = csv.DictReader(Path("t.csv").read_text().splitlines())
    assert [float(row["total"]) for row in totals if row["name"] == "a"] == [3, 3]
    said = CliRunner().invoke(app, ["check", "-c", "c.toml"], catch_exceptions=False).output
    assert "Unmeasured but observable: product." in said
    assert "Redundant: c, e." in said
