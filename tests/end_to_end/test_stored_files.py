"""What a release stored must open whole in every later one. Never remake the files in stored/."""

import shutil
from pathlib import Path

import aiohttp
import numpy as np
import pytest

from agent.config import load_config
from agent.payloads import Command, seconds_of
from agent.replay.model import load_model
from pipeline.engine import Pipeline
from pipeline.types import Block, Status
from tests.end_to_end.test_webhooks import Receiver
from tests.support import free_port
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


async def test_stored_feedback_trends_and_webhook_posts_are_taken_up(site):
    """A bias on f2 had been put down to the plant, and the webhook had never been reached."""
    shutil.copytree(RELEASES[1] / "state-with-feedback", site.folder / "state")
    receiver, port = Receiver(), free_port()
    async with receiver.serving() as url:
        site.configure(f'[web]\nport = {port}\n[webhooks.cmms]\nurl = "{url}cmms"')
        site.network.errors["f2"] = 8
        async with site.service() as service, aiohttp.ClientSession() as session:
            await until(lambda: len(receiver.taken("/cmms")) >= 2)
            await site.frames(5)
            *_, logged = service.logbook.alarms("water")
            assert (logged.confirmed, logged.end.comment) == (True, "new bypass")
            began, query = seconds_of(logged.alarm.since), {"asset": "water", "tag": "f2"}
            query |= {"id": logged.alarm.id, "since": logged.alarm.since}
            for view in ("tag", "alarm"):
                response = await session.get(f"http://127.0.0.1:{port}/api/{view}", params=query)
                assert (await response.json())["figure"]["panels"][0]["time"][0] < began
            assert service.assets["water"].recent.first < began
            service.command(Command(command="undo", asset="water"))
            assert [each.tags for each in service.assets["water"].standing()] == [("f2",)]
    assert [post["alarm"]["event"] for post in receiver.taken("/cmms")[:2]] == ["raised", "cleared"]
