"""Our OPC UA server, as node-opcua sees it."""

import asyncio
import json
import socket
from contextlib import asynccontextmanager
from math import nan

import pytest
from asyncua import Client, ua

from agent.outputs.opcua import OpcuaOutput
from connectors.opcua import certificates
from connectors.opcua_server.settings import OpcuaServerSettings
from connectors.secrets import Secret
from connectors.tasks import running
from pipeline.errors import UserError
from pipeline.types import Fault, Status
from tests.support import free_port
from tests.support.broker import listening
from tests.support.node import node_command
from tests.support.outputs import feed, small_agent, until

WATER = "ns=2;s=boiler %231/water"
POLICIES = ["Aes256_Sha256_RsaPss", "Aes128_Sha256_RsaOaep", "Basic256Sha256"]


@asynccontextmanager
async def serving(agent, **settings):
    port = free_port()
    output = OpcuaOutput(OpcuaServerSettings(port=port, **settings), agent)
    async with running(output.run()) as (task,):
        await until(lambda: task.done() or listening(port))
        assert not task.done(), task.exception()
        try:
            yield output, f"opc.tcp://127.0.0.1:{port}"
        finally:
            if task.done():
                task.result()


@pytest.fixture
async def historian(tmp_path):
    pipes = {"stdin": asyncio.subprocess.PIPE, "stdout": asyncio.subprocess.PIPE}
    process = await asyncio.create_subprocess_exec(*node_command("historian.js"), tmp_path, **pipes)

    async def ask(*request):
        process.stdin.write(json.dumps(request).encode() + b"\n")
        async for line in process.stdout:
            if line.startswith(b"reply "):
                return json.loads(line[6:])
        raise AssertionError("the client has died")

    yield ask
    process.kill()
    await process.wait()


def pairs(values):
    return [(value["value"], value["status"]) for value in values]


async def test_a_historian_is_refused_then_trusted_and_reads_honest_status_codes(
    tmp_path, historian, caplog
):
    agent = small_agent(tmp_path)
    async with serving(agent) as (output, url):
        assert "error" in await historian("connect", url, "None")
        assert "BadUserAccessDenied" in await historian("connect", url, POLICIES[0])
        (rejected,) = (tmp_path / "opcua-server" / "rejected").iterdir()
        assert f"move {rejected} into" in caplog.text
        rejected.rename(tmp_path / "opcua-server" / "trusted" / rejected.name)
        for policy in POLICIES:
            assert (await historian("connect", url, policy))[2] == "urn:tagwarden"

        tags = await historian("browse", (await historian("browse", "i=85"))["boiler #1"])
        assert list(tags) == ["water", "steam/2", "twice"] and tags["water"] == WATER
        details = await historian("browse", WATER)
        assert pairs(await historian("read", [WATER])) == [(None, "BadWaitingForInitialData")]

        await historian("subscribe", WATER)
        feed(output, agent, 0, [10, 5])
        feed(output, agent, 1, [11, 5], status=[Status.SUSPECT, 0])
        feed(output, agent, 2, [nan, 5], status=[Status.BAD, 0], fault=[Fault.FAILURE_DEAD, 0])
        biased = {"status": [Status.SUBSTITUTED, 0], "fault": [Fault.BIAS, 0], "raw": [20, 5]}
        feed(output, agent, 3, [12, 5], **biased)
        notified = await historian("notified", 5)
        assert pairs(notified[1:]) == [
            (10, "Good"),
            (11, "UncertainSensorNotAccurate"),
            (None, "BadSensorFailure"),
            (12, "UncertainSubstituteValue"),
        ]
        assert notified[-1]["time"] == "2023-11-14T22:13:23.000Z"

        assert "BadUserAccessDenied" in await historian("write", WATER)
        assert pairs(await historian("read", list(tags.values()))) == [
            (12, "UncertainSubstituteValue"),
            (5, "Good"),
            (24, "UncertainSubstituteValue"),
        ]
        read = await historian("read", list(details.values()))
        verdict = {name: value["value"] for name, value in zip(details, read, strict=True)}
        assert verdict.pop("EngineeringUnits")["displayName"]["text"] == "t/h"
        assert verdict == {
            "raw": 20,
            "uncertainty": 0.5,
            "reconciled": None,
            "status": "substituted",
            "fault": "bias",
            "ne107": "maintenance_required",
        }


async def test_a_pinned_client_still_needs_the_password(tmp_path, monkeypatch):
    monkeypatch.setenv("HISTORIAN_PASSWORD", "sésame")
    own = certificates.own_identity(tmp_path / "client")
    (key := tmp_path / "key.pem").write_bytes(own.path.with_suffix(".key").read_bytes())
    login = {"username": "pi", "password": Secret(env="HISTORIAN_PASSWORD")}
    pins = (certificates.fingerprint(own.certificate),)

    async def connects(url, password, secure=True):
        client = Client(url, timeout=60)
        client.application_uri = own.uri
        if password:
            client.set_user("pi")
            client.set_password(password)
        if secure:
            await client.set_security_string(f"Basic256Sha256,SignAndEncrypt,{own.path},{key}")
        try:
            async with client:
                return True
        except ua.UaError:
            return False

    async with serving(small_agent(tmp_path), fingerprints=pins, **login) as (_, url):
        assert await connects(url, "sésame")
        assert not await connects(url, "wrong")
        assert not await connects(url, None)
        assert not await connects(url, "sésame", secure=False)


async def test_an_open_server_is_read_only_too(tmp_path):
    agent = small_agent(tmp_path)
    async with serving(agent, security="none") as (output, url), Client(url, timeout=60) as client:
        feed(output, agent, 0, [10, 5])
        with pytest.raises(ua.UaStatusCodeError, match="BadUserAccessDenied"):
            await client.get_node(WATER).write_value(99.0)
        with pytest.raises(ua.UaStatusCodeError, match="BadUserAccessDenied"):
            await client.nodes.objects.add_folder(2, "mine")
        assert await client.get_node(WATER).read_value() == 10


async def test_a_port_in_use_is_explained(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        settings = OpcuaServerSettings(port=taken.getsockname()[1])
        with pytest.raises(UserError, match=r"opcua_server\.port"):
            await OpcuaOutput(settings, small_agent(tmp_path)).run()
