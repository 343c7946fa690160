import asyncio
import signal
import socket
import subprocess
from contextlib import closing

import pytest

from connectors.mqtt import sender
from connectors.mqtt.embedded import embedded_broker
from connectors.mqtt.login import Login
from connectors.mqtt.session import LinkLost, Session, probe_broker
from connectors.mqtt.settings import MqttSettings
from connectors.outbox.queue import Outbox
from connectors.outbox.settings import OutboxSettings
from connectors.outbox.store import Lane
from connectors.secrets import Secret
from pipeline.errors import UserError
from tests.support import free_port, program
from tests.support.broker import Broker, Mosquitto, Subscriber, until
from tests.support.link import DATA, TOPICS, certificate, heard, linked, put
from tests.support.relay import Relay


@pytest.mark.parametrize("version", ["auto", "5", "3.1.1", "embedded"])
async def test_every_message_arrives_once_and_in_order(tmp_path, outbox, version):
    broker = Broker() if version == "embedded" else Mosquitto(tmp_path)
    settings = {} if version == "embedded" else {"version": version}
    with broker, Subscriber(broker.port) as subscriber:
        put(outbox, range(250))
        async with linked(outbox, port=broker.port, **settings):
            await heard(subscriber, 250)
            put(outbox, range(250, 260), padding=300_000)
            await heard(subscriber, 260)
        assert subscriber.payloads(DATA) == list(range(260))
        assert outbox.backlog == 0
        assert subscriber.wait(TOPICS.status, 2)[-1] == {"online": False}


async def test_the_probe_names_the_version_that_the_broker_speaks(tmp_path):
    with Mosquitto(tmp_path) as broker, embedded_broker() as port:
        assert "MQTT 5" in await probe_broker(MqttSettings(port=broker.port))
        assert "MQTT 3.1.1" in await probe_broker(MqttSettings(port=port))


@pytest.mark.parametrize("refusal", [b"", b"\x20\x02\x00\x01"], ids=["hangs up", "says so"])
async def test_version_5_is_given_up_only_for_a_broker_that_lacks_it(tmp_path, refusal):
    with Mosquitto(tmp_path) as broker:
        async with Relay(broker.port) as relay:
            login = Login(MqttSettings(port=relay.port), "agent")

            async def version(refusals):
                left = [refusal] * refusals

                def refuse(reply):
                    if altered := left.pop() if left and len(reply) > 4 else reply:
                        return altered
                    raise ConnectionError

                relay.alter = refuse
                session = await Session.open(login)
                session.close()
                return session.version

            assert [await version(0), await version(1), await version(9)] == ["5", "5", "3.1.1"]


async def test_an_absent_broker_is_a_clear_message():
    with pytest.raises(UserError, match=r"127\.0\.0\.1:\d+.*that the broker is running"):
        await probe_broker(MqttSettings(port=free_port()))


async def test_a_server_of_another_kind_is_a_clear_message():
    async def web_server(reader, writer):
        await reader.read(10)
        writer.write(b"HTTP/1.1 400 Bad Request\r\n" + b"Server: something else\r\n" * 10)
        writer.close()

    async with await asyncio.start_server(web_server, "127.0.0.1", 0) as server:
        with pytest.raises(UserError, match="can't be used"):
            await probe_broker(MqttSettings(port=server.sockets[0].getsockname()[1]))


def test_the_embedded_broker_says_when_its_port_is_taken():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        port = holder.getsockname()[1]
        with pytest.raises(UserError, match=f"port {port}, which is in use"), embedded_broker(port):
            pass


async def test_a_broker_that_does_not_acknowledge_loses_nothing(tmp_path, outbox):
    with Mosquitto(tmp_path) as broker, Subscriber(broker.port) as sub:
        async with (
            Relay(broker.port) as relay,
            linked(outbox, port=relay.port, keepalive=2, version="3.1.1") as link,
        ):
            put(outbox, range(5))
            await until(lambda: outbox.backlog == 0)
            relay.swallow = lambda _: True
            put(outbox, range(5, 500))
            await until(lambda: link.reason)
            assert (outbox.backlog, link.sender.sent) == (495, 5)
            relay.swallow = lambda _: False
            assert await heard(sub, 500) == list(range(500))


async def test_a_new_alarm_does_not_wait_behind_a_backlog(tmp_path, outbox):
    put(outbox, range(20_000))
    with Mosquitto(tmp_path) as broker, Subscriber(broker.port) as subscriber:
        async with linked(outbox, port=broker.port) as link:
            while link.sender.sent < 100:
                await asyncio.sleep(0.001)
            sent = link.sender.sent
            put(outbox, [1], "tagwarden/alarms/a/1", Lane.ALARMS)
            await heard(subscriber, 1, "tagwarden/alarms/#")
            topics = [message.topic for message in list(subscriber.messages)]
            assert topics.index("tagwarden/alarms/a/1") < sent + 30


async def test_a_refused_topic_is_kept_while_others_flow(tmp_path, outbox, monkeypatch):
    monkeypatch.setattr(sender, "RETRY_REFUSED", 0.1)
    rules, other = tmp_path / "rules", "tagwarden/data/b"
    rules.write_text(f"topic read #\ntopic write tagwarden/status\ntopic write {other}\n")
    with Mosquitto(tmp_path, f"acl_file {rules}") as broker, Subscriber(broker.port) as subscriber:
        async with linked(outbox, port=broker.port) as link:
            for number in range(300):
                put(outbox, [number])
                put(outbox, [number], other)
            assert await heard(subscriber, 300, other) == list(range(300))
            await until(lambda: link.sender.sent == 300)
            assert (outbox.backlog, link.sender.refused[DATA].reason) == (300, "Not authorized")
            rules.write_text("topic readwrite #\n")
            broker.process.send_signal(signal.SIGHUP)
            await heard(subscriber, 300)
            assert not link.sender.refused
        assert subscriber.payloads(DATA) == subscriber.payloads(other) == list(range(300))


@pytest.mark.parametrize(("version", "reason"), [("5", "larger than"), ("3.1.1", "hangs up")])
async def test_a_message_too_large_for_the_broker_blocks_no_other(
    tmp_path, outbox, version, reason
):
    with Mosquitto(tmp_path, "max_packet_size 1000") as broker, Subscriber(broker.port) as sub:
        put(outbox, [0], "tagwarden/data/large", padding=2000)
        put(outbox, range(50))
        async with linked(outbox, port=broker.port, version=version) as link:
            assert await heard(sub, 50) == list(range(50))
            assert reason in link.sender.refused["tagwarden/data/large"].reason
            assert not link.rival
        assert outbox.backlog == 1


async def test_a_shared_client_id_is_named(tmp_path, outbox):
    (tmp_path / "other").mkdir()
    with (
        Mosquitto(tmp_path) as broker,
        closing(Outbox(tmp_path / "other", OutboxSettings())) as box,
    ):
        async with linked(outbox, port=broker.port) as one, linked(box, port=broker.port) as two:
            assert "same client id, agent" in await until(lambda: one.rival or two.rival)


async def test_a_link_that_is_cut_a_few_times_is_no_rival(tmp_path, outbox):
    with Mosquitto(tmp_path) as broker:
        async with Relay(broker.port) as relay, linked(outbox, port=relay.port) as link:
            for number in range(1, 6):
                put(outbox, [number])
                await until(lambda number=number: link.sender.sent == number)
                assert not link.rival
                await relay.stop()
                await relay.start()


async def test_a_quiet_link_is_kept_alive_and_a_dead_one_given_up(tmp_path):
    with Mosquitto(tmp_path) as broker:
        async with Relay(broker.port) as relay:
            session = await Session.open(Login(MqttSettings(port=relay.port, keepalive=2), "a"))
            await until(lambda: relay.requests.count(b"\xc0\x00") == 2)
            relay.swallow = lambda request: True
            with pytest.raises(LinkLost, match="stopped answering"):
                await session.until(lambda: False, 60)


async def test_a_password_is_checked_and_never_shown(tmp_path, monkeypatch):
    passwords = tmp_path / "passwords"
    subprocess.run(
        [program("mosquitto_passwd"), "-c", "-b", passwords, "edge", "s3cret"], check=True
    )
    with Mosquitto(tmp_path, f"password_file {passwords}", anonymous=False) as broker:
        settings = MqttSettings(port=broker.port, username="edge", password=Secret(env="WORD"))
        monkeypatch.setenv("WORD", "s3cret")
        assert "MQTT 5" in await probe_broker(settings)
        monkeypatch.setenv("WORD", "mistyped")
        with pytest.raises(UserError, match=r"check mqtt\.username") as refusal:
            await probe_broker(settings)
        assert "mistyped" not in str(refusal.value)


@pytest.fixture
def secured(tmp_path):
    """Settings that suit a running broker, which wants a client certificate."""
    authority = certificate(tmp_path, "authority")
    certificate(tmp_path, "stranger")
    for name in ("localhost", "edge"):
        certificate(tmp_path, name, authority)
    with Mosquitto(
        tmp_path,
        f"cafile {tmp_path}/authority.crt",
        f"certfile {tmp_path}/localhost.crt",
        f"keyfile {tmp_path}/localhost.key",
        "require_certificate true",
    ) as broker:
        yield {
            "host": "localhost",
            "port": broker.port,
            "ca_file": tmp_path / "authority.crt",
            "cert_file": tmp_path / "edge.crt",
            "key_file": tmp_path / "edge.key",
        }


async def test_tls_with_a_client_certificate(outbox, secured):
    put(outbox, range(500))
    put(outbox, range(5), padding=3_000_000)
    async with linked(outbox, **secured) as link:
        await until(lambda: link.sender.sent == 505)


async def test_each_mistake_in_tls_is_named(tmp_path, secured):
    no_certificate = {"cert_file": None, "key_file": None}
    for change, words in [
        ({"ca_file": tmp_path / "stranger.crt"}, "certificate is not trusted"),
        ({"host": "127.0.0.1"}, "mqtt.host must be a name in it"),
        (no_certificate, "client certificate"),
        ({**no_certificate, "ca_file": None}, "mqtt.tls"),
        ({"ca_file": tmp_path / "edge.key"}, "not a readable PEM certificate"),
        ({"key_file": tmp_path / "stranger.key"}, "its unencrypted key"),
    ]:
        with pytest.raises(UserError, match=words):
            await probe_broker(MqttSettings(**secured | change))
