import asyncio
import os
import signal
import subprocess
import sys
import threading
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from asyncua import ua

from agent import compiling
from agent.config import load_config
from agent.service.asset import LiveAsset
from agent.service.core import Service
from tests.support import opcua
from tests.support.broker import Subscriber, any_broker, until

FLOWS = {"f1": 100.0, "f2": 64.0, "f3": 36.0, "f4": 64.0, "f5": 36.0, "f6": 100.0}
BALANCES = '["f1 = f2 + f3", "f2 = f4", "f3 = f5", "f4 + f5 = f6"]'
COLD_START = 280  # seconds, for a loaded machine that has yet to compile


class Network:
    """The six-stream cooling-water network on a plain asyncua server. Each read is a new row."""

    def __init__(self, plant):
        self.plant = plant
        self.reset()
        service = plant.server.iserver.attribute_service
        self._read, service.read = service.read, self._fresh

    def reset(self):
        self.errors = {}  # added to a flow's reading
        self.fixed = {}  # a value and a status in place of a flow's reading
        self.plant.report()
        self.stamp = lambda: datetime.now(UTC) - timedelta(seconds=5)
        self._noise = np.random.default_rng(1)

    def _fresh(self, parameters):
        names = [node.NodeId.Identifier for node in parameters.NodesToRead]
        if (
            not set(names) <= FLOWS.keys()
            or parameters.NodesToRead[0].AttributeId != ua.AttributeIds.Value
        ):
            return self._read(parameters)
        values = [FLOWS[name] + self._noise.normal() + self.errors.get(name, 0) for name in names]
        samples = (self.fixed.get(name, (v, 0)) for name, v in zip(names, values, strict=True))
        return [
            ua.DataValue(ua.Variant(value), ua.StatusCode(status), SourceTimestamp=self.stamp())
            for value, status in samples
        ]


@pytest.fixture(scope="session", autouse=True)
def kernels():
    """An agent that had to compile them would only screen its first frames."""
    compiling.load(["core"])


@pytest.fixture(scope="session")
def served_network():
    """On a thread, so that every test's event loop can use the one server."""
    found, ready, done = [], threading.Event(), threading.Event()

    async def serve():
        async with opcua.serve() as plant:
            for name, flow in FLOWS.items():
                await plant.add(name, flow)
            found.append(Network(plant))
            ready.set()
            await until(done.is_set, timeout=1e6)

    thread = threading.Thread(target=asyncio.run, args=(serve(),), daemon=True)
    thread.start()
    assert ready.wait(120)
    yield found[0]
    done.set()
    thread.join()


@pytest.fixture
def network(served_network):
    served_network.reset()
    return served_network


@pytest.fixture
def blocks(monkeypatch):
    """All that the pipelines of an agent in this process are given."""
    given, judge = [], LiveAsset.judge

    def watched(asset, block, *rest):
        given.append(block)
        return judge(asset, block, *rest)

    monkeypatch.setattr(LiveAsset, "judge", watched)
    return given


class Process:
    """`tagwarden run`, as a user starts it."""

    def __init__(self, config, options, env):
        self._log = config.with_name(f"log-{len(list(config.parent.glob('log-*')))}")
        command = [sys.executable, "-m", "agent", "run", "-c", config, *options]
        with self._log.open("w") as log:
            if env.get("JOURNAL_STREAM") == "stderr":
                env["JOURNAL_STREAM"] = "{0.st_dev}:{0.st_ino}".format(self._log.stat())
            self.child = subprocess.Popen(
                command, stderr=log, env=os.environ | env, cwd=Path(__file__).parents[2]
            )

    @property
    def log(self):
        return self._log.read_text()

    async def end(self, how=signal.SIGTERM):
        """Signal it, unless `how` is None, and return its exit status."""
        if how:
            self.child.send_signal(how)
        await until(lambda: self.child.poll() is not None, COLD_START)
        assert "Traceback" not in self.log, self.log
        return self.child.returncode


class Site:
    """A folder with a config, a broker, and a subscriber to all that the agent says."""

    def __init__(self, folder, network, broker, subscriber):
        self.folder, self.network, self.broker, self.subscriber = (
            folder,
            network,
            broker,
            subscriber,
        )
        self.config = folder / "config.toml"
        self.processes = []
        self.configure()

    def configure(self, *tables, agent="", mqtt="", period=0.02, port=None, assets=("water",)):
        self.config.write_text(
            f'[agent]\nname = "edge1"\nperiod = {period}\nstate_dir = "state"\n{agent}\n'
            f"[mqtt]\nport = {port or self.broker.port}\n{mqtt}\n"
            + self.source("dcs", self.network.plant.port)
            + "".join(map(self.asset, assets))
            + "\n".join(tables)
        )

    @staticmethod
    def source(name, port, more=""):
        return f'[sources.{name}]\nurl = "opc.tcp://127.0.0.1:{port}"\nsecurity = "none"\n{more}\n'

    @staticmethod
    def asset(name, source=lambda flow: "dcs"):
        return f'[assets."{name}"]\nbalances = {BALANCES}\n[assets."{name}".tags]\n' + "".join(
            f'{f} = {{ source = "{source(f)}", node = "nsu={opcua.URI};s={f}", sigma = 1 }}\n'
            for f in FLOWS
        )

    def launch(self, *options, **env):
        self.processes.append(Process(self.config, options, env))
        return self.processes[-1]

    @asynccontextmanager
    async def service(self, *outputs):
        """The agent in this process, which starts much sooner."""
        service = Service(load_config(self.config))
        for output in outputs:
            service.attach(output)
        running = asyncio.create_task(service.run())
        try:
            await until(lambda: service.ready.is_set() or running.done(), COLD_START)
            if running.done():
                running.result()
            yield service
        finally:
            service.stop()
            await running

    def data(self, asset="water", agent="edge1"):
        return self.subscriber.payloads(f"tagwarden/{agent}/data/{asset}")

    def alarms(self, event=None, asset="water", id="+"):
        events = self.subscriber.payloads(f"tagwarden/edge1/alarms/{asset}/{id}")
        return [each for each in events if event in (None, each["event"])]

    async def frames(self, count, asset="water", agent="edge1"):
        """Wait for that many more data messages, and return them."""
        start = len(self.data(asset, agent))
        await until(
            lambda: len(self.data(asset, agent)) >= start + count, 90 if start else COLD_START
        )
        return self.data(asset, agent)[start : start + count]

    async def retained(self, topic):
        """What a late subscriber is given."""
        with Subscriber(self.broker.port) as late:
            late.client.publish("tagwarden/end", b"1", qos=1)
            await until(lambda: late.payloads("tagwarden/end"))
        return late.payloads(f"tagwarden/edge1/{topic}", retained_only=True)


@pytest.fixture
def site(tmp_path, network):
    with any_broker(tmp_path) as broker, Subscriber(broker.port) as subscriber:
        site = Site(tmp_path, network, broker, subscriber)
        yield site
        for process in site.processes:
            process.child.kill()
            process.child.wait()
