"""Real brokers on loopback, and a subscriber that remembers what it heard."""

import asyncio
import getpass
import json
import socket
import subprocess
import threading
import time
from contextlib import ExitStack
from functools import cache, lru_cache
from shutil import which

from paho.mqtt import client as paho

from connectors.mqtt.embedded import embedded_broker
from tests.support import free_port, program


def wait_for(condition, timeout=90):
    """Return the first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return found


async def until(condition, timeout=90):
    """The same, while the event loop runs on."""
    deadline = time.monotonic() + timeout
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        await asyncio.sleep(0.02)
    return found


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Broker:
    """Can be stopped and started again on the same port."""

    def __init__(self):
        self.port = free_port()
        self._running = ExitStack()

    def start(self):
        self._running.enter_context(embedded_broker(self.port))

    def stop(self):
        self._running.close()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()


class Mosquitto(Broker):
    """`settings` are further lines of mosquitto.conf."""

    def __init__(self, folder, *settings, anonymous=True):
        super().__init__()
        self._config = folder / f"mosquitto-{self.port}.conf"
        lines = [
            f"user {getpass.getuser()}",
            f"listener {self.port} 127.0.0.1",
            f"allow_anonymous {str(anonymous).lower()}",
            "max_queued_messages 1000000",
            "set_tcp_nodelay true",
            f"log_dest file {self._config.with_suffix('.log')}",
            *settings,
        ]
        self._config.write_text("\n".join(lines) + "\n")

    def start(self):
        self.process = subprocess.Popen([program("mosquitto"), "-c", self._config])
        self._running.callback(self.process.wait)
        self._running.callback(self.process.terminate)
        wait_for(lambda: listening(self.port) or self.process.poll() is not None)
        assert self.process.poll() is None, "Mosquitto did not start"


def any_broker(folder):
    """Mosquitto, or the embedded broker where it is absent."""
    installed = which("mosquitto") or which("mosquitto", path="/usr/sbin")
    return Mosquitto(folder) if installed else Broker()


class Subscriber:
    """Subscribed by the time `with` enters. `prepare(client)` can set a login or TLS."""

    def __init__(self, port, topic="tagwarden/#", prepare=None):
        self.messages = []
        self.subscribed = threading.Event()
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.on_connect = lambda client, *_: client.subscribe(topic, qos=1)
        self.client.on_subscribe = lambda *_: self.subscribed.set()
        self.client.on_message = lambda _, __, message: self.messages.append(message)
        self.client.reconnect_delay_set(1, 1)
        if prepare:
            prepare(self.client)
        self.client.connect_async("127.0.0.1", port)

    def __enter__(self):
        self.client.loop_start()
        assert self.subscribed.wait(60), "the broker did not take the subscription"
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def payloads(self, topic, retained_only=False):
        """What came under a topic filter so far, as strict JSON. Empty payloads are left out."""
        return [
            _decoded(bytes(message.payload))
            for message in list(self.messages)
            if message.payload
            and _matches(topic, message.topic)
            and message.retain >= retained_only
        ]

    def wait(self, topic, count=1, where=lambda _: True):
        """Wait for `count` payloads that satisfy `where`, and return all that do."""

        def enough():
            found = [payload for payload in self.payloads(topic) if where(payload)]
            return found if len(found) >= count else None

        return wait_for(enough)


def _refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


_matches = cache(paho.topic_matches_sub)


@lru_cache(maxsize=20_000)  # tests ask again and again while they wait
def _decoded(payload):
    return json.loads(payload, parse_constant=_refuse)
