import asyncio
import re
import signal
import socket
import uuid

import pytest

from agent.config import load_config
from agent.service import work
from agent.service.state import StateFiles
from pipeline.errors import UserError
from tests.support import free_port
from tests.support.broker import Subscriber, any_broker, listening, until


class Manager:
    """The far end of the notify socket."""

    def __init__(self, address):
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind(re.sub("^@", "\0", address))
        self.lines = []
        asyncio.get_running_loop().add_reader(self.socket, self._read)

    def _read(self):
        self.lines += self.socket.recv(4096).decode().splitlines()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        asyncio.get_running_loop().remove_reader(self.socket)
        self.socket.close()


async def test_under_systemd_it_notifies_reloads_logs_and_stops(site):
    address = f"@tagwarden-{uuid.uuid4()}"
    with Manager(address) as manager:
        agent = site.launch(NOTIFY_SOCKET=address, WATCHDOG_USEC="300000", JOURNAL_STREAM="stderr")
        await site.frames(1)
        await until(lambda: "READY=1" in manager.lines and manager.lines.count("WATCHDOG=1") > 3)
        site.config.write_text(site.config.read_text().replace("period", "perod"))
        agent.child.send_signal(signal.SIGHUP)
        await until(lambda: manager.lines.count("READY=1") == 2)
        assert re.search(r"^<3>.*perod.*period", agent.log, re.MULTILINE)
        await site.frames(3)
        site.configure(assets=["water", "added"])
        agent.child.send_signal(signal.SIGHUP)
        await site.frames(3, "added")
        await until(lambda: manager.lines.count("READY=1") == 3)
        assert await agent.end() == 0
        await until(lambda: "STOPPING=1" in manager.lines)
    assert manager.lines[manager.lines.index("RELOADING=1") + 1].startswith("MONOTONIC_USEC=")
    assert all(re.match(r"<[346]>.", line) for line in agent.log.splitlines())


async def test_the_watchdog_is_not_fed_while_the_work_loop_hangs(site, monkeypatch):
    monkeypatch.setenv("NOTIFY_SOCKET", address := f"@tagwarden-{uuid.uuid4()}")
    monkeypatch.setenv("WATCHDOG_USEC", "60000")
    monkeypatch.setattr(work, "STALL", 0.5)
    disk, save = asyncio.Event(), StateFiles.save

    async def slow_save(*given):
        await disk.wait()
        await save(*given)

    monkeypatch.setattr(StateFiles, "save", slow_save)
    with Manager(address) as manager:
        async with site.service() as service:
            try:
                await site.frames(100)
                await until(lambda: manager.lines)
                site.network.errors["f2"] = 20
                water = service.assets["water"]
                await until(lambda: water.standing() and not service.health().turning)
                await asyncio.sleep(0.1)
                manager.lines.clear()
                await asyncio.sleep(0.3)
                assert manager.lines == []
            finally:
                disk.set()
            await until(lambda: "WATCHDOG=1" in manager.lines)


async def test_a_reload_keeps_what_is_unchanged(site, network):
    site.configure(assets=["water", "changed", "removed"])
    async with site.service() as service:
        await site.frames(100)
        network.errors["f2"] = 10
        await until(lambda: all(site.alarms("raised", asset) for asset in service.assets))
        water, logins = service.assets["water"], len(network.plant.logins)
        changed = site.asset("changed").replace("balances", "sensitivity = 1.1\nbalances")
        site.configure(changed, period=0.03)
        for _ in range(20):
            await service.reload(load_config(site.config))
        await until(lambda: site.alarms("cleared", "removed"))
        assert service.assets["water"] is water
        for asset in ("water", "changed"):
            assert (await site.frames(10, asset))[-1]["tags"]["f2"]["status"] == "substituted"
            assert (len(site.alarms("raised", asset)), site.alarms("cleared", asset)) == (1, [])
        assert len(network.plant.logins) - logins <= 1  # for the new period
    frames = site.data()
    assert [frame["seq"] for frame in frames] == list(range(1, len(frames) + 1))
    assert [frame["time"] for frame in frames] == sorted({frame["time"] for frame in frames})


async def test_a_reload_moves_to_another_broker_but_refuses_what_can_not_work(site, tmp_path):
    with any_broker(tmp_path) as other, Subscriber(other.port) as subscriber:
        async with site.service() as service:
            site.configure(mqtt='username = "u"\npassword = { env = "NOT_SET_ANYWHERE" }')
            with pytest.raises(UserError, match="NOT_SET_ANYWHERE"):
                await service.reload(load_config(site.config))
            site.configure()
            site.config.write_text(site.config.read_text().replace("edge1", "edge2"))
            with pytest.raises(UserError, match=r"agent\.name can't change"):
                await service.reload(load_config(site.config))
            await site.frames(3)
            site.configure(port=other.port)
            await service.reload(load_config(site.config))
            await until(lambda: subscriber.payloads("+/+/data/water"))


async def test_a_port_in_use_stops_the_start_but_not_a_running_agent(site):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        port = holder.getsockname()[1]
        async with site.service() as service:
            site.configure(f"[web]\nport = {port}")
            await service.reload(load_config(site.config))
            (alarm,) = await until(lambda: site.alarms("raised", "_agent", "output-web"))
            assert str(port) in alarm["message"]
            await site.frames(3)
        agent = site.launch()
        assert await agent.end(None) == 2
        assert str(port) in agent.log.splitlines()[-1]


async def test_agents_share_one_config_each_with_its_own_name_and_state(site):
    port = free_port()
    site.configure(f"[web]\nport = {port - 1}", assets=["north1", "north2", "south1"])
    north = site.launch("--assets", "north*", "--name", "north", "--port-offset", "1")
    await site.frames(2, "north2", "north")
    await until(lambda: listening(port))
    site.configure(assets=["north1", "north2", "south1"])
    south = site.launch("--assets", "south*")
    await site.frames(2, "south1", "+")
    assert [await north.end(), await south.end()] == [0, 0]
    topics = {m.topic for m in site.subscriber.messages if "/data/" in m.topic}
    assert {re.sub(r"-\w{8}/", "/", topic) for topic in topics} == {
        "tagwarden/north/data/north1",
        "tagwarden/north/data/north2",
        "tagwarden/edge1-south/data/south1",
    }
    assert len(list(site.folder.glob("state/agents/*/outbox.sqlite"))) == 2


async def test_a_mistake_gives_a_message_and_status_2(site):
    nothing = site.launch("--assets", "boiler*")
    assert await nothing.end(None) == 2
    assert "'boiler*' matches no asset" in nothing.log
    site.configure(mqtt="prot = 1")
    mistyped = site.launch()
    assert await mistyped.end(None) == 2
    assert "prot" in mistyped.log
