import asyncio
import math
import os
import subprocess
import sys
import time
from datetime import datetime

import numpy as np
import pytest
from asyncua import ua
from asyncua.common.utils import ServiceError

from agent.config import load_config
from agent.replay.model import load_model
from agent.replay.server_fit import fit_from_server
from agent.service import backfill
from connectors.sparkplug.payload import Payload
from pipeline.errors import UserError
from tests.end_to_end.conftest import FLOWS
from tests.support.broker import Subscriber, until
from tests.support.relay import Relay

PERIOD = 0.1


def logged(interval):
    """Each value tells its own time, in its fifth decimal and beyond."""

    def samples(name, start, end):
        first = max(math.ceil(start / interval), math.floor(end / interval) - 5000)
        numbers = np.arange(first, math.floor(end / interval) + 1)
        noise = np.sin(numbers * 12.9898 * (1 + int(name[1:]))) * 43758.5453 % 1
        values = (FLOWS[name] + 3 * (noise - 0.5)).round(2) + numbers % 1000 * 1e-6
        return [
            (n * interval, v, 0) for n, v in zip(numbers.tolist(), values.tolist(), strict=True)
        ]

    return samples


@pytest.fixture
def historian(site, monkeypatch):
    monkeypatch.setattr(backfill, "SETTLE", 0)
    site.network.plant.keep_history(logged(PERIOD / 2))


def configure(site, port, *tables, source=lambda flow: "far"):
    far = site.source("far", port, "backfill = 600\ntimeout = 1")
    site.configure(far, site.asset("water", source), *tables, assets=[], period=PERIOD)


def seconds(frame):
    return datetime.fromisoformat(frame["time"]).timestamp()


def late(site):
    return [frame for frame in site.data() if frame.get("late")]


def assert_each_once_and_at_its_time(site):
    frames = site.data()
    assert [frame["seq"] for frame in frames] == list(range(1, len(frames) + 1))
    assert np.diff(sorted(map(seconds, frames))).min() > 0.49 * PERIOD
    for frame in late(site):
        number = round(frame["tags"]["f1"]["raw"] * 1e6) % 10_000
        assert (math.floor(seconds(frame) / (PERIOD / 2)) - number + 1) % 1000 <= 2


async def test_the_time_that_the_agent_was_down_is_filled_once(site, historian, monkeypatch):
    configure(site, site.network.plant.port, "[sparkplug]")
    async with site.service():
        await site.frames(3)
    await until(lambda: site.subscriber.payloads("+/+/status")[-1]["online"] is False)
    stopped, real = seconds(site.data()[-1]), time.time
    monkeypatch.setattr(time, "time", lambda: real() + 15)  # for the server's clock too
    monkeypatch.setattr("connectors.opcua.history.SMALLEST_SKEW", 60)
    monkeypatch.setattr(backfill, "BURST", 10)
    with Subscriber(site.broker.port, "spBv1.0/+/DDATA/#") as host:

        def historical():
            payloads = (Payload.FromString(message.payload) for message in list(host.messages))
            return {p.metrics[0].timestamp for p in payloads if p.metrics[0].is_historical}

        async with site.service():  # and it is stopped halfway
            await until(lambda: late(site))
        async with site.service():
            await until(lambda: seconds(late(site)[-1]) > stopped + 15 - 2 * PERIOD)
            await until(lambda: len(historical()) > 140)
    filled = sorted(seconds(frame) for frame in late(site) if seconds(frame) < stopped + 15)
    assert np.diff([stopped, *filled]).max() < 2.5 * PERIOD
    assert len(filled) > 140
    assert not site.data()[site.data().index(late(site)[0]) - 1].get("late")
    assert seconds(site.data()[site.data().index(late(site)[0]) - 1]) > stopped + 15
    assert_each_once_and_at_its_time(site)


@pytest.mark.parametrize("fault", ["cut", "swallowed"])
async def test_the_time_that_the_link_was_down_is_filled_and_validated(site, historian, fault):
    async with Relay(site.network.plant.port) as relay:
        configure(site, relay.port)
        async with site.service() as service:
            await until(lambda: site.data() and site.data()[-1]["tags"]["f1"].get("raw"))
            relay.swallow = lambda _: True
            if fault == "cut":
                await relay.stop()
            await until(lambda: site.data()[-1]["tags"]["f1"]["status"] == "bad")
            frames, down = service.health().frames, seconds(site.data()[-1])
            await until(lambda: service.health().frames > frames + 8)
            relay.swallow, back = lambda _: False, time.time()
            if fault == "cut":
                await relay.start()
            await until(lambda: late(site) and seconds(late(site)[-1]) > back - 2 * PERIOD)
    filled = [seconds(frame) for frame in late(site) if down < seconds(frame) < back]
    assert np.diff([down, *filled]).max() < 1.5 * PERIOD
    assert all(tag["reconciled"] for frame in late(site) for tag in frame["tags"].values())
    assert_each_once_and_at_its_time(site)


async def test_an_asset_with_another_source_stays_live_and_gets_only_the_lost_tags(site, historian):
    async with Relay(site.network.plant.port) as relay:
        configure(site, relay.port, source=lambda flow: "far" if flow == "f1" else "dcs")
        async with site.service():
            await until(lambda: site.data() and site.data()[-1]["tags"]["f1"].get("raw"))
            await relay.stop()
            assert all(frame["tags"]["f2"]["raw"] for frame in await site.frames(6))
            await relay.start()
            await until(lambda: late(site))
    assert {(*frame["tags"], frame["partial"]) for frame in late(site)} == {("f1", True)}


async def test_a_server_with_no_history_costs_one_line_in_the_log(
    site, historian, monkeypatch, caplog
):
    async def unsupported(_):
        raise ServiceError(ua.StatusCodes.BadServiceUnsupported)

    manager = site.network.plant.server.iserver.history_manager
    monkeypatch.setattr(manager, "read_history", unsupported)
    configure(site, site.network.plant.port)
    async with site.service():
        await site.frames(2)
    await asyncio.sleep(3 * PERIOD)
    async with site.service():
        await until(lambda: "gives no history" in caplog.text)
        await site.frames(3)
    assert (late(site), site.alarms(asset="+")) == ([], [])
    with pytest.raises(UserError, match=r"(?s)nothing could be learned.*BadServiceUnsupported"):
        await asyncio.to_thread(fit_from_server, site.config, 1, None, site.folder / "model")


async def test_init_offers_to_fit_from_the_server_at_the_pace_of_its_history(site):
    plant, config = site.network.plant, site.folder / "first.toml"
    week_ago = time.time() - 7 * 86_400 - 60
    recent = logged(10)
    plant.keep_history(lambda name, start, end: recent(name, max(start, week_ago + 597_000), end))
    historizing = ua.DataValue(ua.Variant(True))
    await plant.server.write_attribute_value(
        plant.node_id("f1"), historizing, ua.AttributeIds.Historizing
    )
    keyboard, terminal = os.openpty()
    os.write(keyboard, b"y\n")
    command = [sys.executable, "-m", "agent", "init", plant.url, "--security", "none", "-o", config]
    process = await asyncio.create_subprocess_exec(*command, stdin=terminal, stdout=subprocess.PIPE)
    said = (await process.communicate())[0].decode()
    os.close(keyboard)
    os.close(terminal)
    assert "10 s apart" in said
    model = load_model(load_config(config).agent.model)
    assert list(model["plant"].spec.tags) == list(FLOWS)


@pytest.mark.parametrize("days", [0, -1, math.nan, 1e9, None])
def test_a_span_that_makes_no_sense_is_refused(tmp_path, days):
    with pytest.raises(UserError, match="--days"):
        fit_from_server(tmp_path / "config.toml", days, None, tmp_path / "model")
