"""A year of the pumping station through the service's own loop, to a real broker, in minutes.

    python -m benchmarks.live.year [--days 365]

Only the clock and the source are stand-ins: the clock leaps whenever the service has nothing
left to do, and the source is the simulator, called directly.
"""

import argparse
import asyncio
import logging
import selectors
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import psutil

from agent import compiling
from agent.config import Config, load_config
from agent.payloads import AlarmEvent, Command
from agent.service import memory
from agent.service.core import Service
from benchmarks.live import rig
from connectors.source import Sink
from pipeline.types import Quality
from sim_plant import describe
from sim_plant.plant import DAY
from sim_plant.plants.pump_station import PUMP_STATION as PLANT
from sim_plant.scenario import FAULT_KINDS, ProcessEvent, SensorFault
from sim_plant.simulation import Simulation

# All are early, so that a leak has most of the year in which to show.
RESTART_DAYS = (10, 30, 60, 90)
REPORT_DAYS = 30
FAULT_DAYS = 2  # from one sensor fault to the next
OUTAGE_DAYS, OUTAGE = 7, 3600.0  # the source is lost that often, for that many seconds
HISTORY_MEGABYTES = 0.2  # so that a year reaches the cap


class LeapingSelector(selectors.DefaultSelector):
    """Moves the clock on in place of sleeping, unless a thread or the broker owes an answer."""

    def __init__(self) -> None:
        super().__init__()
        self.ahead = 0.0
        self.settled: Callable[[], bool] = lambda: False
        self._jobs: set[Future[Any]] = set()

    def select(self, timeout: float | None = None) -> Any:
        self._jobs = {job for job in self._jobs if not job.done()}
        if (events := super().select(0)) or timeout == 0:
            return events
        if self._jobs or not self.settled():
            return super().select(0.001)
        self.ahead += PLANT.period / 3
        return []

    def install(self) -> None:
        monotonic, wall, submit = time.monotonic, time.time, ThreadPoolExecutor.submit

        def watched(*arguments: Any) -> Future[Any]:
            self._jobs.add(job := submit(*arguments))
            return job

        patch("time.monotonic", lambda: monotonic() + self.ahead).start()
        patch("time.time", lambda: wall() + self.ahead).start()
        patch.object(ThreadPoolExecutor, "submit", watched).start()


class Station:
    """The source. It outlasts the agent's restarts."""

    patience = 1.0

    def __init__(self, days: int) -> None:
        simulation, chance = Simulation(PLANT, seed=1), np.random.default_rng(1)
        sensors = [tag.name for tag in PLANT.tags if tag.sigma and not tag.kind]
        for day in range(5, days, FAULT_DAYS):
            kind, tag = chance.choice(FAULT_KINDS[1:]).item(), chance.choice(sensors).item()
            simulation.inject(SensorFault(kind, tag, day * DAY, DAY / 2))
        for day in range(20, days, 30):
            simulation.inject(ProcessEvent("leak", day * DAY, DAY / 4))
        self._readings = simulation.run(round((days + 1) * DAY / PLANT.period)).readings
        self._row = 0

    @property
    def day(self) -> float:
        return self._row * PLANT.period / DAY

    async def run(self, sink: Sink) -> None:
        while True:
            await sink.tick()
            values, self._row = self._readings[self._row], self._row + 1
            if self.day % OUTAGE_DAYS > OUTAGE_DAYS - OUTAGE / DAY:
                sink.lost("the link is down")
            else:
                sink.deliver(values, np.where(np.isnan(values), Quality.BAD, 0).astype(np.uint8))


class Operator:
    """An output that counts alarm events."""

    def __init__(self) -> None:
        self.events: Counter[str] = Counter()

    def frame(self, *_: object) -> None:
        pass

    def alarm(self, event: AlarmEvent) -> None:
        self.events[event.event] += 1

    async def run(self, *_: object) -> None:
        await asyncio.Event().wait()


def kilobytes(folder: Path, pattern: str) -> str:
    return f"{sum(path.stat().st_size for path in folder.rglob(pattern)) / 1000:,.0f}"


def report(day: int, service: Service, operator: Operator) -> None:
    process, health, folder = psutil.Process(), service.health(), service.state_dir
    cells = (
        *(day, f"{process.memory_info().rss / 1e6:.1f}", process.num_fds(), process.num_threads()),
        *(kilobytes(folder, pattern) for pattern in ("*.state", "alarms.*", "outbox*")),
        *(operator.events["raised"], len(service.alarms.standing()), health.overruns),
    )
    print("|", " | ".join(map(str, cells)), "|", flush=True)


async def live(config: Config, clock: LeapingSelector, station: Station, days: int) -> None:
    print("| Day | MB | Files | Threads | State kB | History kB | Outbox kB ", end="")
    print("| Alarms raised | Standing | Overruns |\n" + "|---" * 10 + "|")
    operator, first = Operator(), 1
    for last in [*(day for day in RESTART_DAYS if day < days), days]:
        service: Any = Service(config)
        service.attach(operator)
        running = asyncio.create_task(service.run())
        await service.ready.wait()
        memory.settle()
        link, outbox = service._link, service._outbox
        clock.settled = lambda: not (link.reason or outbox.backlog)  # noqa: B023
        for day in range(first, last + 1):
            while station.day < day and not running.done():
                await asyncio.sleep(10 * PLANT.period)
            if day % 7 == 0 and any(e.asset == PLANT.name for e in service.alarms.standing()):
                service.command(Command(command="acknowledge", asset=PLANT.name, id="*"))
            if day % REPORT_DAYS == 0 or day == days:
                report(day, service, operator)
        clock.settled, first = lambda: False, last + 1
        service.stop()
        await running


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=365)
    days, port = parser.parse_args().days, rig.free_port()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder, rig.mosquitto(Path(folder), port):
        (path := Path(folder, "config.toml")).write_text(
            f"[agent]\nperiod = {PLANT.period}\n[mqtt]\nport = {port}\nkeepalive = 3600\n"
            f"[alarms]\nhistory_megabytes = {HISTORY_MEGABYTES}\n"
            + describe.wired([PLANT], f"opc.tcp://127.0.0.1:{rig.free_port()}", "", ())
        )
        config, clock, station = load_config(path), LeapingSelector(), Station(days)
        compiling.load(compiling.groups_for(asset.spec for asset in config.assets.values()))
        patch("agent.service.inputs.open_source", lambda *_: station).start()
        clock.install()
        with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(clock)) as runner:
            runner.run(live(config, clock, station, days))
    print(f"\n{time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
