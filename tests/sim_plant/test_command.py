import csv
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from agent.cli import build_app
from agent.commands.sim import sim as command
from agent.config import load_config
from pipeline.engine import warm_up
from pipeline.errors import UserError
from sim_plant.plants import PLANTS
from sim_plant.servers.addresses import holding, node_id
from tests.support import free_port
from tests.support.broker import Subscriber, any_broker

ROOT = Path(__file__).parents[2]
TAGWARDEN = [sys.executable, "-m", "agent"]


def sim(*arguments):
    return CliRunner().invoke(build_app("sim"), ["sim", *arguments], catch_exceptions=False)


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_the_manuals_scenario_is_written_with_its_truth_and_a_config(tmp_path):
    manual = (ROOT / "docs/simulator.md").read_text(encoding="utf-8")
    scenario = tmp_path / "scenario.toml"
    scenario.write_text(re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1])
    sim("--scenario", str(scenario), "-o", str(tmp_path / "run.csv"))
    readings, truth = rows(tmp_path / "run.csv"), rows(tmp_path / "run.truth.csv")
    assert (len(readings), len(truth)) == (3600, 3600 * 17)
    biased = [row for row in truth if row["fault"] == "bias"]
    assert {row["tag"] for row in biased} == {"f3"} and len(biased) == 300
    assert readings[600]["time"] == biased[0]["time"] == "2025-01-01T00:10:00Z"
    assert float(readings[600]["f3"]) - float(biased[0]["truth"]) == pytest.approx(8, abs=2)
    assert {row["event"] for row in truth} == {"", "leak", "mode_change"}
    assert truth[-1]["mode"] == "heavy_crude"
    config = load_config(tmp_path / "run.config.toml", live=False)
    assert config.assets["crude_unit"].spec.balances == PLANTS["crude_unit"].balances


def test_heat_adds_temperatures_that_can_be_broken_and_their_balances(tmp_path):
    scenario = tmp_path / "scenario.toml"
    scenario.write_text('[[boiler_house.faults]]\nkind = "dropout"\ntag = "stack_temperature"')
    sim("--heat", "--scenario", str(scenario), "--duration", "2", "-o", str(tmp_path / "run.csv"))
    last = rows(tmp_path / "run.csv")[-1]
    assert list(last)[1:12] == PLANTS["boiler_house"].tag_names
    assert last["gas_temperature"] and not last["stack_temperature"]
    spec = load_config(tmp_path / "run.config.toml", live=False).assets["boiler_house"].spec
    assert list(spec.equipment) == ["attemperator", "economiser", "drum"]


def test_a_folder_gets_every_plant(tmp_path):
    sim("-o", str(tmp_path / "all"), "--duration", "1", "--period", "0.5")
    for name, plant in PLANTS.items():
        readings = rows(tmp_path / "all" / f"{name}.csv")
        assert list(readings[1]) == ["time", *plant.tag_names]
        assert readings[1]["time"] == "2025-01-01T00:00:00.500Z"
        assert name in load_config(tmp_path / "all" / f"{name}.config.toml", live=False).assets


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("-p boiler", "boiler_house"),
        ("--speed 0", "--speed"),
        ("--period nan", "period"),
        ("--duration -1", "--duration"),
        ("-p crude_unit -p well_field -o two.csv", "one plant"),
        ("--duration 1e300 -o long.csv", "at most"),
        ("-o file/under.csv", "Can't write"),
    ],
)
def test_mistakes_are_refused(arguments, said, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("file").touch()
    with pytest.raises(UserError, match=said):
        sim(*arguments.split())


def test_the_example_config_names_the_simulators_default_ports_and_addresses():
    options = inspect.signature(command).parameters
    host, opcua_port, modbus_port = (
        options[name].default for name in ("host", "opcua_port", "modbus_port")
    )
    config = load_config(ROOT / "config.toml")
    assert config.sources["dcs"].url == f"opc.tcp://{host}:{opcua_port}"
    assert config.sources["plc"].url == f"modbus+tcp://{host}:{modbus_port}"
    for name, asset in config.assets.items():
        for tag in PLANTS[name].tags:
            source, address = asset.wiring[tag.name]
            assert asset.spec.tags[tag.name].sigma == (tag.sigma or None)
            if source == "plc":
                assert address.holding == holding(name, tag.name)
            else:
                assert address.node == node_id(name, tag.name)


def test_the_example_config_runs_against_the_simulator(tmp_path):
    """Only the ports differ from the defaults, so that tests can run side by side."""

    for asset in load_config(ROOT / "config.toml").assets.values():
        warm_up(asset.spec)
    opcua, modbus = str(free_port()), str(free_port())
    with any_broker(tmp_path) as broker:
        text = (ROOT / "config.toml").read_text(encoding="utf-8")
        for usual, free in (("4840", opcua), ("5020", modbus), ("1883", str(broker.port))):
            text = text.replace(usual, free)
        (tmp_path / "config.toml").write_text(text, encoding="utf-8")
        plants = subprocess.Popen(
            [*TAGWARDEN, "sim", "--opcua-port", opcua, "--modbus-port", modbus], cwd=ROOT
        )
        agent = subprocess.Popen([*TAGWARDEN, "run", "-c", tmp_path / "config.toml"], cwd=ROOT)
        try:
            with Subscriber(broker.port) as subscriber:
                for name in ("boiler_house", "crude_unit", "drum_boiler"):
                    subscriber.wait(f"tagwarden/edge1/data/{name}", 1, is_whole)
        finally:
            for process in (agent, plants):
                process.terminate()
                process.wait()
    assert (agent.returncode, plants.returncode) == (0, 0)


def is_whole(message):
    return all(result.get("raw") is not None for result in message["tags"].values())
