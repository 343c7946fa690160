import asyncio
import base64
import ssl
import time
from contextlib import asynccontextmanager, closing, suppress

import pytest
from aiohttp import web

from connectors.mqtt.session import probe_broker
from connectors.mqtt.settings import MqttSettings
from connectors.mqtt.trial import try_broker
from connectors.secrets import Secret
from connectors.tasks import running
from pipeline.errors import UserError
from tests.support import free_port
from tests.support.broker import Mosquitto, Subscriber, until
from tests.support.link import DATA, certificate, heard, linked, put


class QuotaBroker:
    """Speaks just enough MQTT 5, and accepts so many messages after each pause of the sender."""

    def __init__(self, burst):
        self.accepted, self.refusals, self._burst = [], 0, burst

    async def talk(self, reader, writer):
        left, refused_at = self._burst, None
        with suppress(OSError, asyncio.IncompleteReadError), closing(writer):
            while True:
                kind, body = await mqtt_packet(reader)
                if kind == 1:
                    writer.write(b"\x20\x03\0\0\0")
                elif kind == 3:
                    end = 2 + int.from_bytes(body[:2])
                    code, now = 0, time.monotonic()
                    if body[2:end] == DATA.encode():
                        if refused_at and now - refused_at > 0.008 and self.alone(body[end + 3 :]):
                            left, refused_at = self._burst, None
                        if left:
                            left -= 1
                            self.accepted.append(int(body[end + 3 :]))
                        else:
                            code, refused_at = 0x97, refused_at or now
                            self.refusals += 1
                    writer.write(b"\x40\x03" + body[end : end + 2] + bytes([code]))

    def alone(self, payload):
        """The rest of the first burst is refused however slowly it comes."""
        return len(self.accepted) > self._burst or int(payload) == self._burst


async def mqtt_packet(reader):
    (first,), length, shift = await reader.readexactly(1), 0, 0
    while True:
        (digit,) = await reader.readexactly(1)
        length, shift = length | (digit & 127) << shift, shift + 7
        if digit < 128:
            return first >> 4, await reader.readexactly(length)


async def test_an_exceeded_quota_slows_a_backlog_down_and_keeps_its_order(outbox):
    broker = QuotaBroker(burst=20)
    put(outbox, range(300))
    async with (
        await asyncio.start_server(broker.talk, "127.0.0.1", 0) as server,
        linked(outbox, port=server.sockets[0].getsockname()[1]) as link,
    ):
        await until(lambda: outbox.backlog == 0)
        assert not link.sender.refused
    assert broker.accepted == list(range(300))
    assert 0 < broker.refusals < 100


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_a_trial_says_what_a_broker_lacks(tmp_path, version):
    async def tried(setting):
        with Mosquitto(tmp_path, setting) as broker:
            settings = MqttSettings(port=broker.port, version=version)
            return await try_broker(settings, "agent", "tagwarden/check", {900, 3000})

    with pytest.raises(UserError, match="does not offer retained messages"):
        await tried("retain_available false")
    try:
        said = (await tried("max_qos 0")).warning
    except UserError as error:
        said = str(error)
    assert "QoS 1" in said
    for setting in ("max_packet_size 1000", "message_size_limit 1000"):
        offer = await tried(setting)
        assert (offer.too_large, offer.warning) == ({3000}, None)


@asynccontextmanager
async def websocket_front(port, tls=None):
    """What a cloud broker has in front of it. Yields its port, and the ALPN names agreed."""
    agreed = []

    async def bridge(request):
        if tls:
            agreed.append(request.transport.get_extra_info("ssl_object").selected_alpn_protocol())
        client = web.WebSocketResponse(protocols=["mqtt"])
        await client.prepare(request)
        reader, writer = await asyncio.open_connection("127.0.0.1", port)

        async def back():
            while data := await reader.read(1 << 16):
                await client.send_bytes(data)

        with closing(writer):
            async with running(back()):
                async for message in client:
                    writer.write(message.data)
        return client

    app = web.Application()
    app.router.add_get("/mqtt", bridge)
    runner, own_port = web.AppRunner(app, shutdown_timeout=0.1), free_port()
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", own_port, ssl_context=tls).start()
    try:
        yield own_port, agreed
    finally:
        await runner.cleanup()


@asynccontextmanager
async def proxy_to(port):
    """Speaks HTTP CONNECT and SOCKS 5, and wants a login. Yields its port and the hosts asked."""
    asked = []

    async def admit(reader, writer):
        if (first := await reader.read(4096))[:1] != b"\5":
            asked.append(first.split()[1].rpartition(b":")[0])
            known = base64.b64encode(b"edge:s3cret") in first
            writer.write(b"HTTP/1.1 %s\r\n\r\n" % (b"200 OK" if known else b"407 Who"))
            return known
        writer.write(b"\5\2")
        known = await reader.read(4096) == b"\1\4edge\6s3cret"
        writer.write(bytes([1, not known]))
        if known:
            asked.append((await reader.read(4096))[5:-2])
            writer.write(b"\5\0\0\1" + bytes(6))
        return known

    async def pump(reader, writer):
        with closing(writer), suppress(OSError):
            while data := await reader.read(1 << 16):
                writer.write(data)

    async def talk(reader, writer):
        with closing(writer), suppress(asyncio.CancelledError):
            if await admit(reader, writer):
                answers, server = await asyncio.open_connection("127.0.0.1", port)
                await asyncio.gather(pump(reader, server), pump(answers, writer))

    async with await asyncio.start_server(talk, "127.0.0.1", 0) as server:
        yield server.sockets[0].getsockname()[1], asked


@pytest.mark.parametrize("scheme", ["http", "socks5"])
async def test_websockets_with_tls_and_alpn_through_a_proxy(tmp_path, outbox, monkeypatch, scheme):
    certificate(tmp_path, "localhost", certificate(tmp_path, "authority"))
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(tmp_path / "localhost.crt", tmp_path / "localhost.key")
    tls.set_alpn_protocols(["mqtt-edge"])
    monkeypatch.setenv("WORD", "s3cret")
    with Mosquitto(tmp_path) as broker, Subscriber(broker.port) as subscriber:
        async with (
            websocket_front(broker.port, tls) as (port, agreed),
            proxy_to(port) as (proxy_port, asked),
        ):
            keys = {"host": "localhost", "port": port, "ca_file": tmp_path / "authority.crt"}
            keys |= {"websocket": "/mqtt", "alpn": ("mqtt-edge",), "proxy_username": "edge"}
            keys |= {"proxy": f"{scheme}://127.0.0.1:{proxy_port}"}
            keys["proxy_password"] = Secret(env="WORD")
            put(outbox, range(200))
            put(outbox, [200], padding=300_000)
            async with linked(outbox, **keys):
                assert await heard(subscriber, 201) == list(range(201))
            assert (asked, agreed) == ([b"localhost"], ["mqtt-edge"])
            with pytest.raises(UserError, match=r"check mqtt\.websocket"):
                await probe_broker(MqttSettings(**keys | {"websocket": "/other"}))
            monkeypatch.setenv("WORD", "mistyped")
            with pytest.raises(UserError, match="did not put us through") as refusal:
                await probe_broker(MqttSettings(**keys))
            assert "mistyped" not in str(refusal.value)


async def test_websockets_in_the_clear(tmp_path):
    with Mosquitto(tmp_path) as broker:
        async with websocket_front(broker.port) as (port, _):
            found = await probe_broker(MqttSettings(port=port, websocket="/mqtt"))
    assert found.endswith("MQTT 5, no TLS, WebSockets")
