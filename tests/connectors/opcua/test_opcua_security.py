import copy
import logging
import re
import shutil
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import pytest
import pytest_asyncio
from asyncua.common.connection import SecureConnection
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding
from msgspec.structs import replace

from connectors.opcua import certificates, session, trust
from connectors.opcua.certificates import fingerprint, own_identity
from connectors.opcua.settings import OpcUaSettings
from connectors.opcua_server.addresses import addresses_of
from connectors.opcua_server.settings import OpcuaServerSettings
from connectors.protocols import open_source
from connectors.secrets import Secret
from pipeline.errors import UserError
from tests.support.opcua import PASSWORD, nodes, serve
from tests.support.recorder import recording
from tests.support.relay import Relay

on_the_servers_loop = pytest.mark.asyncio(loop_scope="module")


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def shared_plant(tmp_path_factory):
    async with serve(pki=tmp_path_factory.mktemp("server") / "own") as plant:
        await plant.add("flow-meter", 12.5)
        yield plant


@pytest.fixture
def plant(shared_plant):
    shared_plant.reset()
    return shared_plant


@pytest.fixture(scope="module")
def state(tmp_path_factory):
    return tmp_path_factory.mktemp("state")


@pytest.fixture(scope="module")
def stranger(tmp_path_factory):
    return own_identity(tmp_path_factory.mktemp("stranger") / "own", "stranger")


def pinned(plant, port=None, **keys):
    url = f"opc.tcp://127.0.0.1:{port or plant.port}"
    return OpcUaSettings(url=url, fingerprint=fingerprint(plant.identity.certificate), **keys)


async def read(settings, state):
    (probe,) = await open_source(settings, nodes("flow-meter"), state, 1).probe()
    return probe.value


@on_the_servers_loop
@pytest.mark.parametrize(
    ("keys", "policy", "readable"),
    [
        ({}, b"#Aes256_Sha256_RsaPss", False),
        ({"policy": "Aes128Sha256RsaOaep"}, b"#Aes128_Sha256_RsaOaep", False),
        ({"policy": "Basic256Sha256"}, b"#Basic256Sha256", False),
        ({"security": "sign"}, b"#Basic256Sha256", True),
    ],
)
async def test_each_policy_and_the_strongest_by_default(plant, state, keys, policy, readable):
    async with Relay(plant.port) as relay:
        assert await read(pinned(plant, relay.port, **keys), state) == 12.5
    assert policy in b"".join(relay.requests)
    assert (b"flow-meter" in b"".join(relay.requests)) == readable


@on_the_servers_loop
async def test_a_security_that_is_not_offered_is_never_lowered(plant, state):
    with pytest.raises(UserError, match=r"does not offer.*It offers none \(None\), sign \("):
        await read(pinned(plant, security="sign", policy="Aes256Sha256RsaPss"), state)
    assert not plant.logins


@on_the_servers_loop
async def test_an_unknown_server_is_refused_until_its_certificate_is_moved(plant, tmp_path):
    async with recording(OpcUaSettings(url=plant.url), nodes("flow-meter"), tmp_path) as sink:
        reason = await sink.loses("is not trusted")
        assert fingerprint(plant.identity.certificate) in reason
        assert not plant.logins
        shutil.move(*re.search(r"move (\S+) into (\S+)$", reason).groups())
        await sink.reads(12.5)


@on_the_servers_loop
async def test_a_changed_server_certificate_is_refused(plant, state, stranger, tmp_path):
    shutil.copy(stranger.path, tmp_path)
    for keys in ({"fingerprint": fingerprint(stranger.certificate)}, {"trust_dir": tmp_path}):
        with pytest.raises(UserError, match=fingerprint(plant.identity.certificate)):
            await read(OpcUaSettings(url=plant.url, **keys), state)
    assert not plant.logins


@on_the_servers_loop
async def test_our_certificate_is_rejected_then_trusted_across_a_restart(plant, tmp_path):
    shown = []
    plant.admits = lambda certificate: shown.append(certificate)
    async with recording(pinned(plant), nodes("flow-meter"), tmp_path) as sink:
        reason = await sink.loses("refused the agent's certificate")
    own = own_identity(tmp_path / "pki" / "own")
    assert all(part in reason for part in (str(own.path), fingerprint(shown[0]), own.uri))
    assert own.path.with_suffix(".key").stat().st_mode & 0o077 == 0
    plant.admits = lambda certificate: certificate == shown[0]
    assert await read(pinned(plant), tmp_path) == 12.5


@on_the_servers_loop
async def test_a_password_logs_in_and_reaches_no_log(plant, state, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    caplog.set_level(logging.ERROR, "asyncua.server")
    caplog.handler.setLevel(logging.DEBUG)
    settings = pinned(plant, username="reader", password=Secret(env="PLANT_PASSWORD"))
    monkeypatch.setenv("PLANT_PASSWORD", PASSWORD)
    assert await read(settings, state) == 12.5
    monkeypatch.setenv("PLANT_PASSWORD", "s3cret-but-wrong")
    with pytest.raises(session.LoginRefused, match="login of reader") as refusal:
        await read(settings, state)
    assert plant.logins == ["reader", "reader"]
    assert "s3cret" not in caplog.text + str(refusal.value) + repr(settings)


@on_the_servers_loop
async def test_a_certificate_with_an_encrypted_key_logs_in(plant, state, stranger, tmp_path):
    locked = serialization.BestAvailableEncryption(b"open sesame")
    key = tmp_path / "user.pem"
    key.write_bytes(
        stranger.key.private_bytes(Encoding.PEM, serialization.PrivateFormat.PKCS8, locked)
    )
    (tmp_path / "word").write_text("open sesame\n")
    keys = {"user_certificate": stranger.path, "user_key": key}
    with pytest.raises(UserError, match="set `key_password`"):
        await read(pinned(plant, **keys), state)
    assert await read(pinned(plant, **keys, key_password=Secret(file=tmp_path / "word")), state)
    assert plant.logins == [stranger.path.read_bytes()]


@on_the_servers_loop
async def test_a_certificate_near_its_end_is_reported(plant, state, stranger, tmp_path):
    ending = certificates.self_signed(stranger.key, "ending", timedelta(days=29))
    (tmp_path / "ending.pem").write_bytes(ending.public_bytes(Encoding.PEM))
    keys = {
        "certificate": tmp_path / "ending.pem",
        "private_key": stranger.path.with_suffix(".key"),
    }
    async with recording(pinned(plant, **keys), nodes("flow-meter"), state) as sink:
        await sink.reads(12.5)
    assert f"expires on {ending.not_valid_after_utc:%Y-%m-%d}" in sink.problems["certificate"]


@on_the_servers_loop
@pytest.mark.parametrize("mode", ["poll", "subscribe"])
async def test_the_channel_renews_under_load_without_a_gap(plant, state, monkeypatch, mode):
    issue = SecureConnection.open

    def issue_by_a_clock_that_was_never_set(*arguments):
        result = copy.deepcopy(issue(*arguments))
        result.SecurityToken.CreatedAt = datetime(2000, 1, 1, tzinfo=UTC)
        return result

    monkeypatch.setattr(SecureConnection, "open", issue_by_a_clock_that_was_never_set)
    monkeypatch.setattr(session, "CHANNEL_LIFETIME", 1.5)
    async with Relay(plant.port) as relay:
        settings = pinned(plant, relay.port, mode=mode)
        async with recording(settings, nodes("flow-meter"), state, period=0.01) as sink:
            await sink.next()
            relay.requests.clear()
            relay.delay = lambda _: 0.02  # so that a request is always under way
            await sink.until(lambda: b"".join(relay.requests).count(b"OPNF") >= 2)
            await sink.next(2)
    assert (sink.losses, relay.connections) == ([], 2)


def test_a_damaged_identity_is_reported_and_never_replaced(tmp_path, stranger):
    shutil.copytree(stranger.path.parent, tmp_path / "own")
    (tmp_path / "own" / "stranger.der").write_bytes(b"junk")
    with pytest.raises(UserError, match=r"stranger\.der is not a certificate"):
        own_identity(tmp_path / "own", "stranger")
    assert (tmp_path / "own" / "stranger.der").read_bytes() == b"junk"


def test_an_authority_vouches_only_for_the_named_current_unrevoked_server(tmp_path):
    key, forger = ec.generate_private_key(ec.SECP256R1()), ec.generate_private_key(ec.SECP256R1())
    authority, now = x509.Name.from_rfc4514_string("CN=Plant CA"), datetime.now(UTC)

    def issue(name, serial, extension, days=1, signer=key):
        start, end = now - timedelta(days=9), now + timedelta(days=days)
        builder = x509.CertificateBuilder(authority, name, key.public_key(), serial, start, end)
        return builder.add_extension(extension, critical=False).sign(signer, hashes.SHA256())

    def doubt(serial, host="10.0.0.5", require_crl=None, listed=False, **keys):
        names = x509.SubjectAlternativeName([x509.IPAddress(ip_address("10.0.0.5"))])
        server = issue(x509.Name.from_rfc4514_string("CN=dcs"), serial, names, **keys)
        if listed:
            (tmp_path / "server.der").write_bytes(server.public_bytes(Encoding.DER))
        return trust.doubt_about(server, tmp_path, host, require_crl)

    root = issue(authority, 1, x509.BasicConstraints(ca=True, path_length=None))
    (tmp_path / "ca.pem").write_bytes(root.public_bytes(Encoding.PEM))
    revoked = [x509.RevokedCertificateBuilder(3, now).build()]

    def publish(entries, days=1, signer=key):
        span = now - timedelta(days=9), now + timedelta(days=days)
        crl = x509.CertificateRevocationListBuilder(authority, *span, [], entries)
        signed = crl.sign(signer, hashes.SHA256())
        (tmp_path / "ca.crl").write_bytes(signed.public_bytes(Encoding.DER))

    assert doubt(2) is None
    assert "is missing" in doubt(2, require_crl=True)
    publish([], signer=forger)
    assert "not signed by it" in doubt(2)
    publish(revoked, days=-1)
    assert "is out of date" in doubt(2)
    assert [doubt(2, require_crl=False), doubt(3, require_crl=False)] == [None, "is revoked"]
    publish(revoked)
    assert doubt(2) is None
    assert doubt(2, host="10.0.0.6") == "is not made out to 10.0.0.6"
    assert "out of date" in doubt(2, days=-1)
    assert doubt(2, signer=forger) == "is not trusted"
    assert doubt(3) == doubt(3, listed=True) == "is revoked"

    unit = x509.Name.from_rfc4514_string("CN=Unit CA")
    between = issue(unit, 3, x509.BasicConstraints(ca=True, path_length=None))
    (tmp_path / "unit.der").write_bytes(between.public_bytes(Encoding.DER))
    below = x509.CertificateBuilder(unit, unit, forger.public_key(), 9, now, now + timedelta(1))
    assert trust.doubt_about(below.sign(key, hashes.SHA256()), tmp_path, None) == (
        "has an issuer that is revoked"
    )


@pytest.mark.parametrize("host", ["127.0.0.1", "0.0.0.0"])
def test_our_servers_certificate_names_its_addresses(tmp_path, host):
    addresses = addresses_of(OpcuaServerSettings(host=host, names=("Edge.example", "10.1.2.3")))
    made = own_identity(tmp_path / "own", "server", addresses).certificate
    names = certificates.extension(made, x509.SubjectAlternativeName)
    assert {"localhost", "edge.example"} <= set(names.get_values_for_type(x509.DNSName))
    numeric = set(map(str, names.get_values_for_type(x509.IPAddress)))
    assert {"127.0.0.1", "10.1.2.3"} <= numeric
    assert "0.0.0.0" not in numeric


@on_the_servers_loop
async def test_a_password_goes_in_clear_only_if_that_is_asked_for(plant, state, monkeypatch):
    for endpoint in plant.server.iserver.endpoints:
        for policy in endpoint.UserIdentityTokens:
            uri = "http://opcfoundation.org/UA/SecurityPolicy#None"
            monkeypatch.setattr(policy, "SecurityPolicyUri", uri)
    monkeypatch.setenv("WORD", PASSWORD)
    login = {"username": "reader", "password": Secret(env="WORD")}
    async with Relay(plant.port) as relay:
        assert await read(pinned(plant, relay.port, **login), state) == 12.5
        with pytest.raises(UserError, match="clear_password = true"):
            await read(pinned(plant, relay.port, security="sign", **login), state)
        assert PASSWORD.encode() not in b"".join(relay.requests)
    assert await read(pinned(plant, security="sign", clear_password=True, **login), state) == 12.5


@on_the_servers_loop
@pytest.mark.parametrize("path", ["", "/discovery"])
async def test_discovery_on_a_path_of_its_own(plant, state, path):
    hellos = []

    def as_ignition(request):
        """An open channel only for discovery, and nothing else there."""
        if request.startswith(b"HEL"):
            hellos.append(request.endswith(b"/discovery"))
        elif request.startswith(b"OPN") and (b"#None" in request) != hellos[-1]:
            raise ConnectionError

    async with Relay(plant.port) as relay:
        relay.swallow = as_ignition
        relay.alter = lambda reply: reply.replace(b"/discovery", b"/sessions!")
        settings = pinned(plant, relay.port)
        assert await read(replace(settings, url=settings.url + path), state) == 12.5
    assert hellos[-2:] == [True, False]
