import asyncio
import subprocess
import sys

from agent.cli import COMMANDS
from sim_plant.live import LivePlants
from sim_plant.simulation import Simulation
from tests.support import free_port
from tests.support.broker import any_broker

HEAVY = {"numba", "scipy", "sklearn", "pyarrow", "asyncua", "pymodbus", "aiohttp", "plotly"}
WIRED = """
[sources.dcs]
url = "opc.tcp://127.0.0.1:{port}"
security = "none"
[assets.lost.tags]
a = {{ source = "dcs", node = "ns=2;s=a" }}
"""


def tagwarden(*words, flags=()):
    line = [sys.executable, *flags, "-m", "agent", *map(str, words)]
    return subprocess.run(line, capture_output=True, text=True, check=False)


def test_help_and_check_import_nothing_heavy(tmp_path):
    (tmp_path / "c.toml").write_text(WIRED.format(port=4840))
    helped = tagwarden("--help", flags=["-X", "importtime"])
    checked = tagwarden("check", "-c", tmp_path / "c.toml", flags=["-X", "importtime"])
    imported = {
        line.split("|")[-1].strip() for line in (helped.stderr + checked.stderr).split("\n")
    }
    assert "typer" in imported
    assert not imported & HEAVY
    assert all(f"  {name} " in helped.stdout for name in COMMANDS)
    assert "is valid: 1 source, 1 asset, 1 tag" in checked.stdout


def test_version():
    assert tagwarden("--version").stdout.startswith("tagwarden 0.")


def test_a_mistake_exits_with_2_and_no_traceback(tmp_path):
    (tmp_path / "c.toml").write_text("[agnet]")
    done = tagwarden("check", "-c", tmp_path / "c.toml")
    assert done.returncode == 2
    assert "did you mean `agent`" in done.stderr
    assert "Traceback" not in done.stderr


def test_connect_names_everything_that_is_down(tmp_path):
    (tmp_path / "c.toml").write_text(f"mqtt.port = {free_port()}" + WIRED.format(port=free_port()))
    done = tagwarden("check", "--connect", "-c", tmp_path / "c.toml")
    title, source, broker = done.stderr.splitlines()
    assert (done.returncode, title) == (2, "Error: 2 checks failed:")
    assert "sources.dcs" in source
    assert "mqtt" in broker


async def test_connect_shows_each_tags_value_quality_and_address(tmp_path):
    path = tmp_path / "c.toml"
    async with LivePlants([Simulation("boiler_house")], speed=0) as live:
        with any_broker(tmp_path) as broker:
            text = f"mqtt.port = {broker.port}\n" + live.config(["boiler_house.steam"])
            path.write_text(text, "utf-8")
            done = await asyncio.to_thread(tagwarden, "check", "--connect", "-c", path)
            path.write_text(
                text.replace(live.node_id("boiler_house", "water"), "ns=2;s=x"), "utf-8"
            )
            wrong = await asyncio.to_thread(tagwarden, "check", "--connect", "-c", path)
    assert done.returncode == 0, done.stderr
    rows = {line.split()[1]: line for line in done.stdout.split("\n") if line.startswith("  ")}
    names = live.simulations["boiler_house"].plant.tag_names
    for tag, reading in zip(names, live.latest["boiler_house"].readings[0], strict=True):
        assert abs(float(rows[tag].split()[2]) - reading) < 1e-5 * abs(reading)
        assert " good " in rows[tag]
    assert "holding" in rows["steam"]
    assert "Broker: connected" in done.stdout
    assert wrong.returncode == 2
    assert "no usable value for boiler_house.water" in wrong.stderr


def test_what_a_lean_install_must_run_imports_nothing_that_it_leaves_out():
    needed = "service.process web.server onboarding.steps console.actions replay.server_fit"
    line = (
        f"import sys, {', '.join(f'agent.{each}' for each in needed.split())}; print(*sys.modules)"
    )
    imported = subprocess.check_output([sys.executable, "-c", line], text=True).split()
    assert "aiohttp" in imported
    assert not {*imported} & {
        "charset_normalizer",
        "iotcore",
        "jinja2",
        "openpyxl",
        "pyarrow",
        "sklearn",
    }
