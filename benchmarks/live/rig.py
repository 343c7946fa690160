"""The processes of a benchmark, and a subscriber that records what it hears."""

import json
import os
import pwd
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import psutil
from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion

LONGEST_WAIT = 900.0


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def wait_for(condition: Callable[[], object], what: str, timeout: float = LONGEST_WAIT) -> None:
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"Gave up waiting for {what}.")
        time.sleep(0.02)


class Program:
    """A child process that can be ended and started again."""

    def __init__(self, command: list[str], log: Path, port: int | None = None, **env: str) -> None:
        self.log = log
        self._command, self._port, self._env = command, port, os.environ | env

    def start(self) -> None:
        self.started = time.time()
        with self.log.open("a") as log:
            self.child = subprocess.Popen(self._command, stdout=log, stderr=log, env=self._env)
        if self._port:
            wait_for(lambda: not self.alive() or self._listening(), f"port {self._port}")

    def alive(self) -> bool:
        if self.child.poll() is not None:
            raise ChildProcessError(f"{self._command} has ended:\n{self.log.read_text()[-3000:]}")
        return True

    def stop(self) -> None:
        self.child.terminate()
        self.child.wait()

    def kill(self) -> None:
        self.child.kill()
        self.child.wait()

    def pin(self) -> None:
        """Keep it, and the threads that it starts, to one core."""
        os.sched_setaffinity(self.child.pid, {max(os.sched_getaffinity(0))})

    def cpu(self) -> float:
        """With that of its children that have ended."""
        return float(sum(psutil.Process(self.child.pid).cpu_times()[:4]))

    def megabytes(self) -> float:
        return float(psutil.Process(self.child.pid).memory_info().rss / 1e6)

    def own_megabytes(self) -> float:
        """Without the pages of files, such as libraries' code."""
        memory = psutil.Process(self.child.pid).memory_info()
        return float((memory.rss - memory.shared) / 1e6)

    def written(self) -> int:
        return int(psutil.Process(self.child.pid).io_counters().write_bytes)

    def _listening(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self._port)) == 0

    def __enter__(self) -> "Program":
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()


def python(module: str, *arguments: object) -> list[str]:
    return [sys.executable, "-m", module, *map(str, arguments)]


def agent(config: Path, **env: str) -> Program:
    return Program(python("agent", "run", "-c", config), config.with_name("agent.log"), None, **env)


def mosquitto(folder: Path, port: int) -> Program:
    """It keeps its sessions over a restart, so a subscriber misses nothing that it accepted."""
    program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
    if not program:
        sys.exit("This benchmark needs Mosquitto.")
    config = folder / "mosquitto.conf"
    config.write_text(
        f"user {pwd.getpwuid(os.getuid()).pw_name}\n"
        f"listener {port} 127.0.0.1\nallow_anonymous true\n"
        f"set_tcp_nodelay true\nmax_queued_messages 1000000\n"
        f"persistence true\npersistence_location {folder}/\n"
    )
    return Program([program, "-c", str(config)], folder / "broker.log", port)


class Heard(NamedTuple):
    time: float
    topic: str
    payload: bytes

    @property
    def body(self) -> Any:
        return json.loads(self.payload)


@contextmanager
def listen(port: int, *topics: str, qos: int = 0) -> Iterator[list[Heard]]:
    """Yields a list that grows. Retained messages are left out."""
    heard: list[Heard] = []
    subscribed: list[bool] = []

    def record(_: paho.Client, __: object, message: paho.MQTTMessage) -> None:
        if message.payload and not message.retain:
            heard.append(Heard(time.time(), message.topic, bytes(message.payload)))

    client = paho.Client(CallbackAPIVersion.VERSION2, "listener", clean_session=not qos)
    client.on_connect = lambda *_: client.subscribe([(topic, qos) for topic in topics]) and None
    client.on_subscribe = lambda *_: subscribed.append(True)
    client.on_message = record
    client.reconnect_delay_set(1, 1)
    client.connect("127.0.0.1", port)
    client.loop_start()
    try:
        wait_for(lambda: subscribed, "the subscription")
        yield heard
    finally:
        client.disconnect()
        client.loop_stop()
