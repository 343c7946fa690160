"""The OPC UA source against node-opcua: secured, with a login, small messages and a read limit."""

import json
import re
import subprocess
from math import nan
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from cryptography.hazmat.primitives.serialization import Encoding
from msgspec.structs import replace

from agent.onboarding import steps
from agent.onboarding.selection import Selection
from connectors.opcua import session
from connectors.opcua.certificates import fingerprint, own_identity, read_certificates
from connectors.opcua.settings import OpcUaAddress, OpcUaSettings
from connectors.protocols import open_source
from connectors.secrets import Secret
from pipeline.types import Quality
from tests.support import free_port
from tests.support.node import node_command
from tests.support.opcua import nodes
from tests.support.recorder import recording
from tests.support.relay import Relay


@pytest.fixture(scope="module")
def peer(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("node-opcua"), free_port()
    (folder / "password").write_text("s3cret")
    agent, user = own_identity(folder / "state/pki/own"), own_identity(folder / "user", "user")
    for store, identity in (("applications", agent), ("users", user)):
        (folder / store / "trusted/certs").mkdir(parents=True)
        pem = identity.certificate.public_bytes(Encoding.PEM)
        (folder / store / "trusted/certs/known.pem").write_bytes(pem)
    command = [*node_command("opcua_server.js"), json.dumps({"port": port, "folder": str(folder)})]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        ready = json.loads(next(line for line in server.stdout if line.startswith(b'{"')))
        settings = OpcUaSettings(
            url=f"opc.tcp://127.0.0.1:{port}",
            fingerprint=fingerprint(read_certificates(Path(ready["certificate"]))[0]),
            username="reader",
            password=Secret(file=folder / "password"),
            timeout=20,
        )

        def trust(path):
            server.stdin.write(f"{path}\n".encode())
            server.stdin.flush()

        yield SimpleNamespace(
            settings=settings, port=port, trust=trust, state=folder / "state", user=user
        )
        server.kill()


async def read_one(settings, state):
    (probe,) = await open_source(settings, nodes("T1"), state, 1).probe()
    return probe.value


@pytest.mark.parametrize("policy", ["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"])
async def test_each_policy_with_a_password_and_with_a_certificate(peer, policy):
    settings = replace(peer.settings, policy=policy)
    assert await read_one(settings, peer.state) == 1.5
    login = {"user_certificate": peer.user.path, "user_key": peer.user.path.with_suffix(".key")}
    assert (
        await read_one(replace(settings, username=None, password=None, **login), peer.state) == 1.5
    )


async def test_an_anonymous_login_is_refused_with_the_cure(peer):
    with pytest.raises(session.LoginRefused, match="`username` and `password`"):
        await read_one(replace(peer.settings, username=None, password=None), peer.state)


async def test_our_certificate_is_rejected_then_trusted(peer, tmp_path):
    async with recording(peer.settings, nodes("T1"), tmp_path) as sink:
        reason = await sink.loses("refused the agent's certificate")
        peer.trust(re.search(r"trust (\S+):", reason)[1])
        await sink.reads(1.5)


@pytest.mark.parametrize("mode", ["poll", "subscribe"])
async def test_every_kind_of_value_arrives_under_its_own_name(peer, mode):
    expected = {f"T{number}": number + 0.5 for number in range(250)}
    expected |= dict.fromkeys(["SByte", "Int16", "Int32", "Float"], -7)
    expected |= dict.fromkeys(["Byte", "UInt16", "UInt32", "UInt64"], 200)
    expected |= {"Boolean": 1, "Doubtful": 5}
    expected |= dict.fromkeys(["String", "Profile", "Failed", "Absent"], nan)
    names = list(np.random.default_rng(1).permutation(list(expected)))
    addresses = [*nodes(*names), OpcUaAddress(node="nsu=urn:plant;s=Profile", index=1)]
    addresses += [OpcUaAddress(node="i=2256"), *nodes("Counter")]  # 2256 is a structure
    async with recording(replace(peer.settings, mode=mode), addresses, peer.state, 0.1) as sink:
        await sink.until(lambda: len({each.values[-1] for each in sink.deliveries}) > 5)
    for delivery in sink.deliveries:
        np.testing.assert_equal(delivery.values[:-1], [*map(expected.get, names), 2.5, nan])
    assert delivery.quality[names.index("Doubtful")] == Quality.UNCERTAIN
    assert len(sink.problems) == 5
    assert not sink.losses


@pytest.mark.parametrize("mode", ["poll", "subscribe"])
async def test_the_channel_renews_under_load(peer, monkeypatch, mode):
    monkeypatch.setattr(session, "CHANNEL_LIFETIME", 2.0)
    async with Relay(peer.port) as relay:
        settings = replace(peer.settings, url=f"opc.tcp://127.0.0.1:{relay.port}", mode=mode)
        async with recording(settings, nodes("Counter"), peer.state, 0.02) as sink:
            await sink.next()
            relay.requests.clear()
            relay.delay = lambda _: 0.03
            await sink.until(lambda: b"OPNF" in b"".join(relay.requests))
            await sink.next(5)
    assert (sink.losses, relay.connections) == ([], 2)


def test_browsing_keeps_to_the_limits_and_finds_units_and_ranges(peer):
    _, entries = steps.from_server(peer.settings, peer.state, Selection((), ()), None)
    tags = {(entry.asset, entry.name): entry for entry in entries}
    assert {name for asset, name in tags if asset == "Bulk"} == {f"T{n}" for n in range(250)}
    assert sum(asset == "Wide" for asset, _ in tags) == 150
    drum = tags["Boiler", "Drum temperature"]
    assert drum.address.node == "nsu=urn:plant;s=TT101"
    assert (drum.spec.unit, drum.spec.min, drum.spec.max) == ("°C", None, None)
    assert drum.comment == "range 0 to 400"
    assert tags["Boiler", "Profile[2]"].address.index == 2
    assert ("Boiler", "Failed") in tags
    assert ("Boiler", "String") not in tags
