import json
import math
import resource
import signal
import time
from datetime import datetime

import pytest

from agent.config import load_config
from agent.service import watch
from agent.service.asset import LiveAsset
from agent.service.core import Service
from pipeline.errors import UserError
from tests.support import free_port
from tests.support.broker import until
from tests.support.relay import Relay


def assert_whole(frames):
    """No gap, each `seq` first seen in order, and a duplicate is the same frame."""
    first = {}
    for frame in frames:
        assert first.setdefault(frame["seq"], frame) == frame
    assert list(first) == list(range(1, len(first) + 1))


async def raise_a_fault(site):
    await site.frames(100)
    site.network.errors["f2"] = 10
    return (await until(lambda: site.alarms("raised")))[0]


async def test_a_kill_loses_no_verdict_and_reuses_no_seq(site):
    agent = site.launch()
    alarm = await raise_a_fault(site)
    await agent.end(signal.SIGKILL)
    await until(lambda: site.subscriber.payloads("+/+/status")[-1]["online"] is False)
    assert [status["online"] for status in await site.retained("status")] == [False]
    killed_at = time.time()
    async with site.service():
        await site.frames(80)
    later = [f for f in site.data() if datetime.fromisoformat(f["time"]).timestamp() > killed_at]
    assert {frame["tags"]["f2"]["status"] for frame in later} == {"substituted"}
    assert {(event["id"], event["time"]) for event in site.alarms("raised")} == {
        (alarm["id"], alarm["time"])
    }
    assert site.alarms("cleared") == []
    assert_whole(site.data())


async def test_a_restart_keeps_what_was_learned_and_says_nothing_twice(site):
    async with site.service():
        await raise_a_fault(site)
        await until(lambda: site.data()[-1]["tags"]["f5"]["status"] == "good")
    await until(lambda: site.subscriber.payloads("+/+/status")[-1]["online"] is False)
    before = len(site.data())
    async with site.service():
        await site.frames(80)
    first = site.data()[before]["tags"]
    assert (first["f2"]["status"], first["f5"]["status"]) == ("substituted", "good")
    assert len(site.alarms("raised")) == 1
    assert [frame["seq"] for frame in site.data()] == list(range(1, len(site.data()) + 1))


async def test_an_outage_is_made_good_in_order_with_each_frames_own_time(site):
    async with Relay(site.broker.port) as relay:
        site.configure(port=relay.port)
        async with site.service() as service:
            await site.frames(5)
            await relay.stop()
            await until(lambda: service.health().outbox.backlog > 50)
            assert not service.health().broker.connected
            back = time.time()
            await relay.start()
            frames = await site.frames(60)
    assert_whole(site.data())
    assert all(datetime.fromisoformat(frame["time"]).timestamp() < back for frame in frames[:45])


async def test_losses_at_the_cap_are_counted_and_alarmed(site):
    relay = Relay(site.broker.port)
    assets = ["water", *"abcdefgh"]
    site.configure("[outbox]\nmax_megabytes = 0.1", port=relay.port, assets=assets, period=0.1)
    async with site.service() as service:
        await until(lambda: service.health().outbox.dropped > 30)
        await until(lambda: "outbox-full" in service.alarms.conditions())
        async with relay:
            await until(lambda: site.alarms("raised", "_agent", "outbox-full"))
            await until(lambda: service.health().outbox.backlog < 20)
            last = (await site.frames(1))[0]["seq"]
            await until(lambda: all(site.data(asset)[-1]["seq"] >= last for asset in assets))
            dropped = service.health().outbox.dropped
    heard = [{frame["seq"] for frame in site.data(asset)} for asset in assets]
    missing = sum(len(set(range(1, last)) - seqs) for seqs in heard)
    assert 0 < missing <= dropped
    assert all(1 not in seqs for seqs in heard)
    assert site.subscriber.payloads("+/+/status")[0]["dropped"] > 30


async def test_data_flows_and_an_alarm_stands_while_the_disk_takes_nothing(site):
    agent = site.launch()
    await site.frames(5)
    unlimited = resource.RLIM_INFINITY
    resource.prlimit(agent.child.pid, resource.RLIMIT_FSIZE, (0, unlimited))
    await until(lambda: site.alarms("raised", "_agent", "disk"))
    await site.frames(20)
    resource.prlimit(agent.child.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    await until(lambda: site.alarms("cleared", "_agent", "disk"))
    assert await agent.end() == 0
    assert_whole(site.data())


async def test_damaged_files_are_set_aside_and_reported(site):
    async with site.service():
        await raise_a_fault(site)
    site.network.errors.clear()
    state = site.folder / "state"
    for path in (state / "outbox.sqlite", *state.glob("assets/*.state")):
        path.write_bytes(path.read_bytes()[100:3000])
    async with site.service():
        (alarm,) = await until(lambda: site.alarms("raised", "_agent", "damaged"))
        damaged = list(state.rglob("*.damaged"))
        assert [path.name in alarm["message"] for path in damaged] == [True, True]
        await until(lambda: any(not message.payload for message in list(site.subscriber.messages)))
        assert await site.retained("alarms/water/+") == []
        for path in damaged:
            path.unlink()
        await until(lambda: site.alarms("cleared", "_agent", "damaged"))
    seqs = [frame["seq"] for frame in site.data()]
    assert seqs == sorted(set(seqs))


async def test_ten_broker_restarts_leave_standing_alarms_retained(site, monkeypatch):
    monkeypatch.setattr("connectors.mqtt.link.LONGEST_PAUSE", 0.1)
    async with site.service() as service:
        alarm = await raise_a_fault(site)
        for _ in range(10):
            site.broker.stop()
            await until(lambda: not service.health().broker.connected)
            site.broker.start()
            sent = service.health().broker.sent
            await until(lambda sent=sent: service.health().broker.sent > sent)
        deadline = time.monotonic() + 60
        while not (retained := await site.retained("alarms/water/+")):
            assert time.monotonic() < deadline
        assert [event["id"] for event in retained] == [alarm["id"]]
        assert [status["online"] for status in await site.retained("status")] == [True]


async def test_commands_are_obeyed_unless_malformed_or_retained(site):
    def send(payload, retain=False):
        site.subscriber.client.publish("tagwarden/edge1/commands", payload, 1, retain)

    def replies():
        return site.subscriber.payloads("tagwarden/edge1/replies")

    site.configure(mqtt="commands = true")
    send(json.dumps({"command": "out_of_service", "asset": "water", "tag": "f1"}), retain=True)
    await until(lambda: site.subscriber.messages)
    async with site.service() as service:
        alarm = await raise_a_fault(site)
        assert "retained" in replies()[0]["message"]
        for payload in (b"\xff\x00", b"[" * 9000, b'{"command": "explode"}', b"x" * 100_000):
            send(payload)
        send(json.dumps({"command": "acknowledge", "asset": "water", "id": alarm["id"]}))
        await until(lambda: len(replies()) == 6 and site.alarms("acknowledged"))
        assert [reply["ok"] for reply in replies()] == [False] * 5 + [True]
        assert not service.alarms.out_of_service("water")


async def test_a_source_alarm_outlasts_a_restart(site):
    site.configure(site.source("absent", free_port()), site.asset("other", lambda _: "absent"))
    for _ in range(2):
        async with site.service():
            await until(lambda: site.alarms("raised", "_agent", "source-absent"))
            await site.frames(60)
    assert site.alarms("cleared", "_agent", "source-absent") == []


async def test_commands_are_off_unless_asked_for(site):
    async with site.service() as service:
        await site.frames(5)
        command = {"command": "out_of_service", "asset": "water", "tag": "f1"}
        site.subscriber.client.publish("tagwarden/edge1/commands", json.dumps(command), 1)
        await until(lambda: site.subscriber.payloads("+/+/commands"))
        await site.frames(20)
        assert not service.alarms.out_of_service("water")


async def test_two_agents_can_not_share_a_state_folder(site):
    async with site.service():
        with pytest.raises(UserError, match=r"Another agent \(process \d+\) is using the state"):
            Service(load_config(site.config))
        await site.frames(3)


async def test_overload_skips_whole_periods_and_says_so(site, monkeypatch):
    monkeypatch.setattr(watch, "PACE_WINDOW", 0.5)
    judge = LiveAsset.judge
    monkeypatch.setattr(LiveAsset, "judge", lambda *given: time.sleep(0.05) or judge(*given))
    async with site.service() as service:
        await until(lambda: site.alarms("raised", "_agent", "overload"))
        assert service.health().shedding == watch.SKIPPING
        assert service.health().overruns > 5
    assert_whole(site.data())


async def test_a_pipeline_that_fails_takes_no_other_asset_with_it(site, monkeypatch):
    site.configure(assets=["water", "other"])
    async with site.service() as service:
        await site.frames(3, "other")
        monkeypatch.setattr(service.assets["other"].pipeline, "process", lambda _: math.sqrt(-1))
        (alarm,) = await until(lambda: site.alarms("raised", "_agent", "pipeline-other"))
        assert "math domain error" in alarm["message"]
        await site.frames(3)
        passed_on = (await site.frames(3, "other"))[-1]["tags"]["f1"]
        assert (passed_on["status"], passed_on["value"]) == ("unchecked", passed_on["raw"])
        await service.reload(load_config(site.config))
        await until(lambda: site.alarms("cleared", "_agent", "pipeline-other"))
