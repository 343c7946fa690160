"""What the page remembers through a restart."""

import aiohttp
import numpy as np
import pytest

from agent.charts.samples import SAMPLE
from agent.web.clips import Clips
from agent.web.history import BUCKET, KEPT, shape_within
from tests.support.page import StagedAgent
from tests.support.results import START, finding, spoil, steady


async def ask(url, view, **query):
    async with aiohttp.ClientSession() as session:
        response = await session.get(f"{url}api/{view}", params={"asset": "boiler"} | query)
        return await response.json()


async def test_trends_and_every_frame_around_an_alarm_outlast_a_restart_with_other_tags():
    first, results = StagedAgent({"boiler": ["water", "spray", "steam"]}), steady(200, 3)
    spoil(results, slice(150, None), 2, 8)
    results.findings.append(finding(["steam"], START + 150))
    async with first.serving():
        first.publish("boiler", results)
    # So many tags leave room for only a few whole frames.
    tags = ["steam", "water", *(f"new{n}" for n in range(300))]
    second = StagedAgent({"boiler": tags}, history_megabytes=1)
    second.state_dir, second.logbook = first.state_dir, first.logbook
    (alarm,) = first.alarms.alarms()
    async with second.serving() as url:
        second.publish("boiler", steady(5, len(tags), start=START + 1000))
        trend = (await ask(url, "tag", tag="steam"))["figure"]["panels"][0]
        new = (await ask(url, "tag", tag="new0"))["figure"]["panels"][0]
        own, peers = (await ask(url, "alarm", id=alarm.id, since=alarm.since))["figure"]["panels"]
    assert trend["time"][0] < START + 100 and np.all(np.diff(trend["time"]) > 0)
    assert trend["raw"][-7:-5] == [pytest.approx(results.raw[-1, 2]), None]
    assert sum(raw is not None for raw in new["raw"]) == 5
    assert own["raw"] == pytest.approx(results.raw[:, 2])
    assert [line["name"] for line in peers["lines"]] == ["steam", "water", "spray"]


async def test_damaged_trends_start_afresh(caplog):
    agent = StagedAgent({"boiler": ["water"]})
    (agent.state_dir / "history").mkdir()
    (agent.state_dir / "history" / "trends.state").write_bytes(b"PK, and no more")
    async with agent.serving() as url:
        agent.publish("boiler", steady(5, 1))
        assert len((await ask(url, "tag", tag="water"))["figure"]["panels"][0]["time"]) == 5
    assert "start afresh" in caplog.text


def test_clips_keep_within_their_room(tmp_path):
    agent, clips = StagedAgent({"boiler": ["water"]}), Clips(tmp_path, megabytes=0.06)
    results = steady(1, 1)
    results.findings.extend(finding([f"tag{n}"], START - 10 + n) for n in range(5))
    samples = np.zeros(1000, SAMPLE)
    samples["time"] = np.arange(1000)
    for alarm in agent.alarms.take("boiler", results):
        clips.add(alarm, {"water": samples})
    clips.trim()
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("tags", [1, 200, 5000, 60_000])
@pytest.mark.parametrize("period", [0.1, 1, 600])
def test_trends_reach_over_a_year_within_their_memory(tags, period):
    depth, tiers = shape_within(32, tags, period)
    assert period * depth * (BUCKET / KEPT) ** (tiers - 1) > 366 * 86400
    assert tiers * depth * tags * SAMPLE.itemsize <= max(32e6, 5000 * tags)
