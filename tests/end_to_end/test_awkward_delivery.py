import asyncio
import json
from collections import defaultdict

import aiohttp
import pytest

from agent.alarms.history import History
from agent.config import load_config
from agent.config.trial import _try_broker
from agent.payloads import Command
from agent.service import watch
from agent.service.share import share_of
from tests.support import free_port, opcua
from tests.support.broker import Mosquitto, Subscriber, until

WIDE = {f"tag{number}" for number in range(40)}


def wide_asset():
    line = f' = {{ source = "dcs", node = "nsu={opcua.URI};s=f1" }}\n'
    return "[assets.wide.tags]\n" + "".join(tag + line for tag in sorted(WIDE))


async def ask(port, path, token=""):
    headers = {"Authorization": f"Bearer {token}"}
    async with aiohttp.ClientSession() as client:
        for _ in range(3000):
            try:
                async with client.get(f"http://127.0.0.1:{port}{path}", headers=headers) as reply:
                    return reply.status, await reply.text()
            except aiohttp.ClientConnectionError:
                await asyncio.sleep(0.02)
    raise AssertionError("the page never answered")


@pytest.mark.parametrize(
    ("setting", "version"),
    [("max_packet_size", "5"), ("max_packet_size", "3.1.1"), ("message_size_limit", "5")],
)
async def test_a_frame_too_large_goes_in_parts_and_check_warns(site, setting, version):
    with Mosquitto(site.folder, f"{setting} 1500") as broker, Subscriber(broker.port) as sub:
        site.configure(wide_asset(), mqtt=f'version = "{version}"', port=broker.port, period=0.1)
        assert "warning: a frame of wide" in (await _try_broker(load_config(site.config))).lines[1]
        messages, tags = {}, defaultdict(list)

        def first_ten_frames_are_whole():
            for message in sub.payloads("+/+/data/wide"):
                if message["seq"] not in messages:
                    tags[message["time"]] += message["tags"]
                assert messages.setdefault(message["seq"], message) == message
            return [sorted(tags[time]) for time in sorted(tags)[:10]] == [sorted(WIDE)] * 10

        async with site.service() as service:
            await until(first_ten_frames_are_whole)
            assert service.alarms.conditions() == []
    assert list(messages) == list(range(1, len(messages) + 1))


@pytest.mark.parametrize("version", ["auto", "5"])
async def test_a_birth_too_large_is_one_alarm_and_other_assets_flow(site, version, monkeypatch):
    monkeypatch.setattr("connectors.sparkplug.link.HOLDING", 0)
    monkeypatch.setattr(watch, "OUTPUT_DELAY", 0.3)
    with (
        Mosquitto(site.folder, "max_packet_size 3000") as broker,
        Subscriber(broker.port, "#") as sub,
    ):
        site.configure(
            wide_asset(), "[sparkplug]", mqtt=f'version = "{version}"', port=broker.port, period=0.1
        )
        said = (await _try_broker(load_config(site.config))).lines
        assert "the Sparkplug birth of wide" in said[-1]

        def count(verb):
            return sum(f"/{verb}/" in message.topic for message in list(sub.messages))

        async with site.service():
            await until(lambda: "birth of wide" in str(sub.payloads("+/+/alarms/_agent/+")))
            await until(lambda: count("DDATA"))
            births, data = count("NBIRTH"), count("DDATA")
            await until(lambda: count("DDATA") > data + 3)
            assert count("NBIRTH") <= births + 1
    events = sub.payloads("+/+/alarms/_agent/+")
    assert [event["id"] for event in events if event["event"] == "raised"] == ["output-sparkplug"]


@pytest.mark.parametrize(
    ("rules", "tables", "alarm"),
    [
        ("topic readwrite tagwarden/+/alarms/#", "", "refused"),
        ("topic readwrite tagwarden/#", '[sparkplug]\nprimary_host = "scada"', "output-sparkplug"),
    ],
)
async def test_data_that_does_not_get_through_is_an_alarm_and_degrades_health(
    site, monkeypatch, rules, tables, alarm
):
    monkeypatch.setattr(watch, "OUTPUT_DELAY", 0)
    monkeypatch.setattr("connectors.sparkplug.link.HOST_WAIT", 0.1)
    (site.folder / "rules").write_text(rules + "\n")
    page = free_port()
    with Mosquitto(site.folder, f"acl_file {site.folder}/rules") as broker:
        site.configure(f"[web]\nport = {page}", tables, port=broker.port)
        async with site.service() as service:
            await until(lambda: alarm in service.alarms.conditions())
            assert service.health().broker.connected
            assert json.loads((await ask(page, "/healthz"))[1]) == {"status": "degraded"}


async def test_a_reload_retires_the_old_token_and_the_old_broker_password(site):
    page, secret = free_port(), site.folder / "secret"
    secret.write_text(old := "o" * 16)
    site.configure(
        f'[web]\nport = {page}\ntoken = {{ file = "secret" }}',
        "[sparkplug]",
        mqtt='username = "edge"\npassword = { file = "secret" }',
    )
    with Subscriber(site.broker.port, "spBv1.0/+/NBIRTH/#") as host:
        async with site.service() as service:
            assert (await ask(page, "/metrics", old))[0] == 200
            await until(lambda: host.messages)
            secret.write_text(new := "n" * 16)
            await service.reload(load_config(site.config))
            assert [(await ask(page, "/metrics", each))[0] for each in (old, new)] == [401, 200]
            await until(lambda: len(host.messages) == 2)  # Sparkplug has logged in anew


async def test_the_history_tells_who_did_what_to_a_tag_and_why(site):
    async with site.service() as service:
        for verb, tag in [("out_of_service", "f1"), ("in_service", "f1"), ("relearn", None)]:
            service.command(Command(command=verb, asset="water", tag=tag, by="ann", comment="new"))
    history = list(History(site.folder / "state").read())
    assert [(each.event, each.tags, each.by, each.comment) for each in history] == [
        ("out_of_service", ("f1",), "ann", "new"),
        ("in_service", ("f1",), "ann", "new"),
        ("relearned", (), "ann", "new"),
    ]


def test_agents_that_share_a_config_have_distinct_sparkplug_nodes(site):
    site.configure('[sparkplug]\nnode = "site"', assets=["a", "b"])
    shares = [share_of(load_config(site.config), [asset], asset + "/1", 0) for asset in "ab"]
    assert [share.sparkplug.node for share in shares] == ["site-a%2F1", "site-b%2F1"]
