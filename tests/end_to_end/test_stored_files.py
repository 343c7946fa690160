"""What a release stored must open whole in every later one. Never remake the files in stored/."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from agent.config import load_config
from agent.replay.model import load_model
from pipeline.engine import Pipeline
from pipeline.types import Block, Status
from tests.support.broker import until

RELEASES = sorted((Path(__file__).parents[1] / "stored").iterdir())
every_release = pytest.mark.parametrize("stored", RELEASES, ids=lambda folder: folder.name)


@every_release
def test_a_stored_config_opens(stored):
    (asset,) = load_config(stored / "config.toml").assets.values()
    assert len(asset.spec.balances) == 4


@every_release
def test_a_stored_model_still_finds_a_bias(stored):
    """It was fitted on three tags that read 1, 2 and 3 times a load, with noise of 0.1."""
    (learned,) = load_model(stored / "plant.model").values()
    load = 50 + 5 * np.sin(np.arange(100) / 40)
    values = np.random.default_rng(0).normal(np.outer(load, [1, 2, 3]), 0.1)
    values[50:, 1] += 5
    pipeline = Pipeline(learned.spec, model=learned.arrays)
    results = pipeline.process(Block.of(2e9 + np.arange(100.0), values))
    assert (results.status[:50] == Status.GOOD).all()
    assert (results.status[50:, 1] == Status.SUBSTITUTED).all()


@every_release
async def test_a_stored_state_and_outbox_are_taken_up(stored, site):
    """The agent was stopped with a bias of 8 standing on f2, and had never reached its broker."""
    shutil.copytree(stored / "state", site.folder / "state")
    site.network.errors["f2"] = 8
    async with site.service():
        await until(lambda: len(site.data()) > 400 + 40)
    assert [frame["seq"] for frame in site.data()] == list(range(1, len(site.data()) + 1))
    assert [alarm["tags"] for alarm in site.alarms("raised")] == [["f2"]]
    assert {frame["tags"]["f2"]["status"] for frame in site.data()[350:]} == {"substituted"}
