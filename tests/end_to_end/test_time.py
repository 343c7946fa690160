import time
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from agent.service import watch
from pipeline.types import Quality
from tests.support import free_port
from tests.support.broker import until
from tests.support.relay import Relay


def times(frames):
    return np.array([datetime.fromisoformat(frame["time"]).timestamp() for frame in frames])


def only_f6(source):
    return lambda flow: source if flow == "f6" else "dcs"


async def test_the_schedule_does_not_drift(site):
    async with site.service():
        moments = times(await site.frames(50))
    periods = (moments - moments[0]) / 0.02
    assert periods == pytest.approx(periods.round(), abs=0.051)
    assert abs(moments[-1] - time.time()) < 30


async def test_a_slower_source_is_held_between_its_polls(site, network, blocks):
    slow = site.source("slow", network.plant.port, "period = 0.2")
    site.configure(slow, site.asset("water", only_f6("slow")), assets=[], period=0.05)
    async with site.service() as service:
        await until(lambda: service.health().sources["slow"].polls > 6)
    readings = [(block.values[0, 5], block.quality[0, 5]) for block in blocks]
    fresh = [value for value, quality in readings if quality == Quality.GOOD]
    held = [value for value, quality in readings if quality == Quality.HELD]
    assert len(set(fresh)) == len(fresh) <= service.health().sources["slow"].polls
    assert held
    assert set(held) <= set(fresh)


async def test_a_slow_source_holds_up_no_frame_and_its_overruns_are_counted(site, network):
    async with Relay(network.plant.port) as relay:
        site.configure(site.source("far", relay.port), site.asset("mixed", only_f6("far")))
        async with site.service() as service:
            await until(lambda: service.health().sources["far"].polls)
            relay.delay = lambda reply: 1.0
            before = service.health().sources["far"].polls
            frames = await site.frames(60, "mixed")
            assert service.health().sources["far"].polls - before < 30
            quick, slow = ({frame["tags"][tag]["raw"] for frame in frames} for tag in ("f1", "f6"))
            assert len(quick) > 2 * len(slow)
            assert all(frame["tags"]["f6"]["raw"] for frame in frames[5:])
            await until(lambda: service.health().sources["far"].overruns > 10)
            relay.delay = lambda reply: 0.0


async def test_a_lost_source_is_one_alarm_and_old_values_never_look_live(site, monkeypatch):
    monkeypatch.setattr(watch, "SOURCE_DELAY", 0.1)
    async with Relay(site.network.plant.port) as relay:
        site.configure(
            site.source("far", relay.port, "timeout = 1"), site.asset("far", lambda _: "far")
        )
        async with site.service():
            await until(lambda: site.data("far") and site.data("far")[-1]["tags"]["f1"].get("raw"))
            relay.swallow = lambda request: True
            (alarm,) = await until(lambda: site.alarms("raised", "_agent", "source-far"))
            assert alarm["kind"] == "source"
            for tag in (await site.frames(20, "far"))[-1]["tags"].values():
                assert (tag["status"], tag.get("raw"), tag.get("value")) == ("bad", None, None)
            assert (await site.frames(1))[0]["tags"]["f1"]["raw"]
            relay.swallow = lambda request: False
            await until(lambda: site.alarms("cleared", "_agent", "source-far"))
    assert site.alarms("raised", "far") == []


async def test_an_unreachable_server_is_named_while_the_others_flow(site, caplog):
    port = free_port()
    site.configure(site.source("absent", port), site.asset("other", lambda _: "absent"))
    async with site.service():
        await site.frames(3)
        (alarm,) = await until(lambda: site.alarms("raised", "_agent", "source-absent"))
    assert f"127.0.0.1:{port}" in alarm["message"]
    assert caplog.text.count("WARNING  agent.service.feed") == 1


async def test_source_times_are_used_only_while_they_are_sane(site, network, blocks):
    site.configure(agent='timestamps = "source"')
    now, lagging = datetime.now(UTC), network.stamp
    wrong = [
        None,
        datetime(1601, 1, 1, tzinfo=UTC),
        datetime(2000, 1, 1, tzinfo=UTC),
        now + timedelta(1),
    ]
    async with site.service():
        for stamp in [lagging, *(lambda moment=moment: moment for moment in wrong)]:
            network.stamp = stamp
            await site.frames(15)
            published = times(site.data())
            skew = published - [block.time[0] for block in blocks[: len(published)]]
            assert np.abs(skew).max() < 30
            if stamp is lagging:
                assert skew.min() < -3
            else:
                assert abs(skew[-1]) < 0.002
    assert np.diff([block.time[0] for block in blocks]).min() > 0.018


@pytest.mark.parametrize("step", [-86_400, 86_400 * 365])
async def test_published_times_follow_a_clock_step_and_filters_do_not(
    site, blocks, monkeypatch, step
):
    async with site.service():
        await site.frames(20)
        real = time.time
        monkeypatch.setattr(time, "time", lambda: real() + step)
        await until(lambda: abs(times(site.data())[-1] - time.time()) < 60)
        await site.frames(20)
    steps = np.diff([block.time[0] for block in blocks])
    assert 0.018 < steps.min() <= steps.max() < 30
    assert site.alarms() == []
