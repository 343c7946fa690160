"""Our edge node, through Mosquitto, as npm's sparkplug-payload reads it."""

import asyncio
import base64
import json
import subprocess
from contextlib import asynccontextmanager
from math import nan

import pytest

from agent.outputs.settings import ExceptionSettings
from agent.outputs.sparkplug import SparkplugOutput
from connectors.sparkplug.backlog import Backlog
from connectors.sparkplug.settings import SparkplugSettings
from connectors.tasks import running
from pipeline.types import Fault, Status
from tests.support.broker import Mosquitto, Subscriber
from tests.support.node import node_command
from tests.support.outputs import feed, small_agent, until
from tests.support.relay import Relay
from tests.support.verdicts import START, finding, results

NCMD = "spBv1.0/tagwarden/NCMD/edge1"


def codec(action, stdin=b""):
    command = [*node_command("sparkplug_codec.js"), action]
    return subprocess.run(command, input=stdin, capture_output=True, check=True).stdout


class Host(Subscriber):
    def __init__(self, port):
        super().__init__(port, "spBv1.0/tagwarden/#")
        self.port = port

    def verbs(self):
        return [message.topic.split("/")[2] for message in self.messages if message.topic != NCMD]

    async def hears(self, verb, count=1):
        await until(lambda: self.verbs().count(verb) >= count)

    def state(self, online, timestamp):
        payload = json.dumps({"online": online, "timestamp": timestamp})
        self.client.publish("spBv1.0/STATE/scada", payload, qos=1, retain=True).wait_for_publish()

    def decoded(self):
        """Every message, once it has been held to the specification's rules for an edge node."""
        messages = [message for message in self.messages if message.topic != NCMD]
        texts = [base64.b64encode(message.payload).decode() for message in messages]
        payloads = json.loads(codec("decode", json.dumps(texts).encode()))
        seq, names, alive = None, {}, False
        for message, payload in zip(messages, payloads, strict=True):
            verb = payload["verb"] = message.topic.split("/")[2]
            assert (message.qos, message.retain) == (verb == "NDEATH", False)
            if verb == "NBIRTH":
                seq, names, alive = 0, {}, False
            assert payload.get("seq") == (None if verb == "NDEATH" else seq)
            seq = None if verb == "NDEATH" else (seq + 1) % 256
            assert alive or verb not in ("DDATA", "DDEATH")
            alive = {"DBIRTH": True, "DDEATH": False}.get(verb, alive)
            for metric in payload.get("metrics", ()):
                assert metric["timestamp"] and ("name" in metric) != verb.endswith("DATA")
                if "name" in metric and "alias" in metric:
                    assert names.setdefault(metric["alias"], metric["name"]) == metric["name"]
            payload["by_name"] = {
                metric.get("name") or names[metric["alias"]]: metric
                for metric in payload.get("metrics", ())
            }
        return payloads


@pytest.fixture
def host(tmp_path):
    with Mosquitto(tmp_path) as broker, Host(broker.port) as listening:
        yield listening


@asynccontextmanager
async def edge_node(agent, by_exception=None, **settings):
    output = SparkplugOutput(SparkplugSettings(**settings), agent, by_exception)
    async with running(output.run()):
        await asyncio.sleep(0)
        yield output


def properties(metric):
    return {key: held["value"] for key, held in metric["properties"].items()}


def water(payloads):
    metrics = [p["by_name"]["water"] for p in payloads if p["verb"] == "DDATA"]
    return [(metric["value"], metric.get("isHistorical", False)) for metric in metrics]


def bd_seqs(payloads):
    return [
        (p["verb"], p["by_name"]["bdSeq"]["value"]) for p in payloads if "bdSeq" in p["by_name"]
    ]


@pytest.mark.parametrize("version", ["auto", "5"])
async def test_a_whole_life(tmp_path, host, version):
    agent = small_agent(tmp_path, host.port, version=version)
    async with edge_node(agent) as output:
        await host.hears("DBIRTH")
        for second in range(300):
            feed(output, agent, second, [second, 5])
        verdict = {"status": [Status.SUBSTITUTED, Status.BAD], "fault": [Fault.BIAS, Fault.MISSING]}
        feed(output, agent, 300, [10, nan], raw=[18, nan], reconciled=[10.5, nan], **verdict)
        output.alarm(*agent.alarms.take("boiler #1", results(findings=[finding("raised", 0)])))
    await host.hears("NDEATH")
    birth, device, *data, last, alarm, death = host.decoded()[:305]
    rebirth = birth["by_name"]["Node Control/Rebirth"]
    assert (rebirth["type"], rebirth["value"], rebirth.get("alias")) == ("Boolean", False, None)
    assert birth["by_name"]["bdSeq"]["type"] == "Int64"
    assert bd_seqs([birth, death]) == [("NBIRTH", 0), ("NDEATH", 0)]
    assert host.messages[1].topic == "spBv1.0/tagwarden/DBIRTH/edge1/boiler %231"
    assert list(device["by_name"]) == ["water", "steam/2", "twice"]
    assert properties(device["by_name"]["water"])["engUnit"] == "t/h"
    assert properties(device["by_name"]["water"])["documentation"] == "feed"
    assert water(data) == [(second, False) for second in range(300)]
    assert properties(data[0]["by_name"]["water"])["Quality"] == 192
    substitute, dead, kpi = last["metrics"]
    assert (substitute["value"], substitute["timestamp"]) == (10, (START + 300) * 1000)
    assert properties(substitute) == {
        "Quality": 500,
        "raw": 18,
        "uncertainty": 0.5,
        "reconciled": 10.5,
        "status": "substituted",
        "fault": "bias",
        "ne107": "maintenance_required",
    }
    assert (dead["value"], properties(dead)["Quality"], properties(dead)["raw"]) == (None, 0, None)
    assert (kpi["value"], properties(kpi)["status"]) == (20, "substituted")
    assert alarm["by_name"]["Alarms/Standing"]["value"] == 1
    assert json.loads(alarm["by_name"]["Alarms/Latest"]["value"])["id"] == "water-1"


async def test_a_rebirth_has_current_values_and_the_same_bd_seq(tmp_path, host):
    agent = small_agent(tmp_path, host.port)
    async with edge_node(agent, ExceptionSettings()) as output:
        await host.hears("DBIRTH")
        for second, value in enumerate([1, 1.1, 7, 7.1]):
            feed(output, agent, second, [value, 5])
        for command in (b"\xff\xff", b"", codec("rebirth")):
            host.client.publish(NCMD, command)
        await host.hears("DBIRTH", 2)
        payloads = host.decoded()
    assert bd_seqs(payloads) == [("NBIRTH", 0), ("NBIRTH", 0)]
    assert water(payloads) == [(1, False), (7, False)]
    assert list(payloads[3]["by_name"]) == ["water", "twice"]
    assert payloads[-1]["by_name"]["water"]["value"] == 7.1


async def test_it_follows_the_primary_host_and_sends_what_it_missed(tmp_path, host):
    agent = small_agent(tmp_path, host.port)
    host.state(False, 50)
    async with edge_node(agent, primary_host="scada") as output:
        feed(output, agent, 0, [0, 5])
        await asyncio.sleep(0.5)
        assert host.verbs() == []
        host.state(True, 100)
        await host.hears("DDATA")
        host.state(False, 99)  # the will of an earlier session
        host.client.publish(NCMD, codec("rebirth"))
        await host.hears("DBIRTH", 2)
        assert "NDEATH" not in host.verbs()
        host.state(False, 100)
        await host.hears("NDEATH")
        feed(output, agent, 1, [1, 5])
        host.state(True, 200)
        await host.hears("DDATA", 2)
        payloads = host.decoded()
    assert bd_seqs(payloads) == [("NBIRTH", 0), ("NBIRTH", 0), ("NDEATH", 0), ("NBIRTH", 1)]
    assert water(payloads) == [(0, True), (1, True)]


async def test_what_a_dead_link_swallowed_comes_as_historical(tmp_path, host):
    async with Relay(host.port) as relay:
        agent = small_agent(tmp_path, relay.port)
        async with edge_node(agent) as output:
            await host.hears("DBIRTH")
            relay.swallow = lambda request: True
            for second in range(250):
                feed(output, agent, second, [second, 5])
            await relay.stop()
            await host.hears("NDEATH")
            await asyncio.sleep(0.5)  # attempts that reach no broker spend no bdSeq
            relay.swallow = lambda request: False
            await relay.start()
            await host.hears("DDATA", 250)
            payloads = host.decoded()
    assert bd_seqs(payloads) == [("NBIRTH", 0), ("NDEATH", 0), ("NBIRTH", 1)]
    assert water(payloads) == [(second, True) for second in range(250)]


async def test_the_backlog_survives_a_restart_with_other_tags(tmp_path, host):
    before = small_agent(tmp_path, host.port, tags=("gone", "water"))
    async with edge_node(before, primary_host="scada") as output:
        feed(output, before, 0, [1, 2])
    async with edge_node(small_agent(tmp_path, host.port)):
        await host.hears("DDATA")
        assert water(host.decoded()) == [(2, True)]


async def test_an_asset_with_no_values_is_a_dead_device(tmp_path, host):
    agent, lost = small_agent(tmp_path, host.port), {"status": [Status.BAD] * 2}
    async with edge_node(agent) as output:
        feed(output, agent, 0, [1, 5])
        feed(output, agent, 1, [nan, nan], **lost)
        await host.hears("DDEATH", 2)
        feed(output, agent, 2, [nan, nan], **lost)
        feed(output, agent, 3, [3, 5])
        feed(output, agent, 4, [nan, nan], **lost)
        await host.hears("DDEATH", 3)
        payloads = host.decoded()
    assert water(payloads) == [(1, True), (None, True), (None, False)]
    assert [payload["verb"] for payload in payloads[-3:]] == ["DBIRTH", "DDATA", "DDEATH"]
    assert payloads[-3]["by_name"]["water"]["value"] == 3


def test_bd_seq_wraps_and_is_kept(tmp_path):
    backlog = Backlog(tmp_path, 1)
    for _ in range(257):
        backlog.spend_bd_seq()
    backlog.close()
    assert Backlog(tmp_path, 1).bd_seq == 1
