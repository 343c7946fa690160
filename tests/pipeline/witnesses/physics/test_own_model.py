import re
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace

from agent.config import load_config
from pipeline.engine import Pipeline
from pipeline.errors import UserError
from pipeline.types import Block, Status

MANUAL = Path(__file__).parents[4] / "docs/methods/physics.md"


@pytest.fixture
def tank(tmp_path):
    """The manual's worked example."""
    text = MANUAL.read_text(encoding="utf-8")
    (tmp_path / "tank.py").write_text(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1])
    (tmp_path / "config.toml").write_text(re.findall(r"```toml\n(.*?)```", text, re.DOTALL)[-1])
    return load_config(tmp_path / "config.toml", live=False).assets["tank"].spec


def tank_readings(rows):
    """A tank that is 5 % wider than its model, and drains 4 % slower."""
    pump = 50 + 15 * np.sign(np.sin(np.arange(rows) / 40))
    level, truth = 1.5, []
    for speed in pump:
        truth.append((speed, level, 3600 * 0.0192 * level**0.5))
        level += (0.0005 * speed - 0.0192 * level**0.5) / 2.1
    truth = np.array(truth)
    return truth, truth + np.random.default_rng(0).normal(size=truth.shape) * [0, 0.005, 0.4]


def run(spec, readings):
    return Pipeline(spec).process(Block.of(np.arange(len(readings), dtype=float), readings))


def test_the_worked_example_replaces_a_biased_level(tank):
    truth, readings = tank_readings(700)
    readings[400:600, 1] += 0.1
    results = run(tank, readings)
    assert [(each.change, each.tags) for each in results.findings if each.change != "updated"] == [
        ("raised", ("level",)),
        ("cleared", ("level",)),
    ]
    assert (results.status[400:600, 1] == Status.SUBSTITUTED).all()
    assert np.abs(results.value - truth)[400:600, 1].mean() < 0.01


def test_a_model_that_fails_on_the_way_is_logged_once_and_starts_again(tank, caplog):
    source = tank.physics.file.read_text()
    tank.physics.file.write_text(source.replace("    area,", "    assert u[0] < 60\n    area,"))
    results = run(tank, tank_readings(250)[1])
    assert caplog.text.count("AssertionError") == 1
    assert (results.status[:120, 1] == Status.UNCHECKED).all()
    assert (results.status[-20:, 1] == Status.GOOD).all()


@pytest.mark.parametrize(
    ("source", "said"),
    [
        ("def rates(:", "can't run .*SyntaxError"),
        ("raise SystemExit", "can't run"),
        ("rates = 3", "rates.* is missing"),
        ("def rates(x, u, p): return x[5]", "fails at the starting state.*IndexError"),
        ("rates = measure = lambda x, u, p: [0]", "gives 1 values. It must give 2"),
    ],
)
def test_a_wrong_model_file_is_refused_at_the_start(tank, source, said):
    tank.physics.file.write_text(source)
    with pytest.raises(UserError, match=said):
        Pipeline(tank)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"file": None}, "either"),
        ({"file": Path("absent.py")}, "absent.py"),
        ({"outputs": ("level", "flow")}, "no tag 'flow'"),
        ({"outputs": ("level", "pump")}, "twice"),
        ({"states": {}}, "physics.states"),
        ({"file": None, "model": "drum_boiler"}, "give 3 tags, for fuel, valve, feedwater"),
        ({"parameters": {str(n): 1.0 for n in range(50)}}, "at most 40"),
    ],
)
def test_wrong_settings_are_refused(tank, change, said):
    with pytest.raises(UserError, match=said):
        Pipeline(replace(tank, physics=replace(tank.physics, **change)))
