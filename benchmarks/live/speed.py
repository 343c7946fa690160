"""What the live agent costs: OPC UA, validation, outbox and MQTT, with every default witness.

python -m benchmarks.live.speed [cost] [delay] [scale] [start] [--seconds N]
"""

import argparse
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.live import plant, rig
from benchmarks.live.rig import Heard, Program

ROOT = "tagwarden/edge1"
SETTLING = 5  # frames that are not measured


class Site(NamedTuple):
    folder: Path
    broker: int
    server: int

    def config(self, assets: int, period: float, model: bool = True) -> Path:
        """A config with an empty state folder."""
        shutil.rmtree(self.folder / "state", ignore_errors=True)
        path = self.folder / "config.toml"
        path.write_text(plant.header(period, self.broker, self.server, model) + plant.units(assets))
        return path


class Meter:
    """Follows a process by the messages of its last asset, from the moment it is made."""

    def __init__(self, program: Program, heard: list[Heard], topic: str, tags: int) -> None:
        self._program, self._heard, self._topic, self._tags = program, heard, topic, tags
        rig.wait_for(lambda: program.alive() and self._frames() >= SETTLING, "the first frames")
        self._start = self._at_next_frame()
        self.megabytes = [program.megabytes()]

    def finish(self) -> None:
        frames, cpu, written = np.subtract(self._at_next_frame(), self._start)
        self.microseconds = 1e6 * cpu / (frames * self._tags)
        self.bytes_written = written / (frames * self._tags)
        self.megabytes.append(self._program.megabytes())

    def _frames(self) -> int:
        return sum(each.topic == self._topic for each in list(self._heard))

    def _at_next_frame(self) -> tuple[int, float, int]:
        before = self._frames()
        rig.wait_for(lambda: self._program.alive() and self._frames() > before, "a frame")
        return self._frames(), self._program.cpu(), self._program.written()

    def __str__(self) -> str:
        return (
            f"{self.microseconds:.1f} µs a value, {self.megabytes[0]:.0f} MB at the start and "
            f"{self.megabytes[-1]:.0f} MB at the end, {self.bytes_written:.0f} B written a value"
        )


def cost(site: Site, seconds: float) -> None:
    """100 assets at 1 Hz, beside the bare loop on the same server and broker at the same time."""
    bare = Program(
        rig.python("benchmarks.live.bare", site.server, site.broker, 100), site.folder / "bare.log"
    )
    topics = (f"{ROOT}/data/unit99", "bare/unit99")
    with rig.listen(site.broker, *topics) as heard, rig.agent(site.config(100, 1)) as agent, bare:
        ours, theirs = Meter(agent, heard, topics[0], 2000), Meter(bare, heard, topics[1], 2000)
        time.sleep(seconds)
        ours.finish()
        theirs.finish()
    print(f"Tagwarden, 2,000 tags: {ours}\nBare loop, 2,000 tags: {theirs}")
    print(f"CPU beside the bare loop: {ours.microseconds / theirs.microseconds:.2f} (target 1.6)")


def delay(site: Site, seconds: float) -> None:
    """With no model, so that every asset refits: the first refit ends by the 224th frame."""
    config = site.config(100, 1, model=False)
    with rig.listen(site.broker, f"{ROOT}/data/+") as heard, rig.agent(config) as agent:
        meter = Meter(agent, heard, f"{ROOT}/data/unit99", 2000)
        time.sleep(max(seconds, 230))
        meter.finish()
    delays = [each.time - datetime.fromisoformat(each.body["time"]).timestamp() for each in heard]
    median, high, most = 1000 * np.percentile(delays, [50, 99, 100])
    print(f"Learning, 2,000 tags: {meter}")
    print(
        f"From poll to subscriber: median {median:.0f} ms, 99 % {high:.0f} ms (target 100), "
        f"most {most:.0f} ms"
    )


def scale(site: Site, seconds: float) -> None:
    """6,000 and 60,000 tags, every 2 s, on one core."""
    costs = []
    for assets in (300, 3000):
        last, tags = f"{ROOT}/data/unit{assets - 1}", assets * plant.WIDTH
        with (
            rig.listen(site.broker, last, f"{ROOT}/status") as heard,
            rig.agent(site.config(assets, 2)) as agent,
        ):
            agent.pin()
            meter = Meter(agent, heard, last, tags)
            time.sleep(seconds)
            meter.finish()
            status = [each.body for each in heard if each.topic.endswith("status")][-1]
            stopping = time.time()
            agent.stop()
        first = next(each.time for each in heard if each.topic == last) - agent.started
        print(f"{tags:,} tags: {meter}")
        print(
            f"  {status['overruns']} overruns, backlog {status['backlog']}; "
            f"starts in {first:.0f} s and stops in {time.time() - stopping:.0f} s"
        )
        costs.append(meter.microseconds)
    print(f"CPU per tag, 60,000 beside 6,000: {costs[1] / costs[0]:.2f} (target 1.5)")


def start(site: Site, _: float) -> None:
    """From the start of the process to its first data message."""
    cache = str(site.folder / "kernels")
    for label, assets in [("No cache", 1), ("Warm cache", 1), ("Warm cache", 100)]:
        agent = rig.agent(site.config(assets, 1), NUMBA_CACHE_DIR=cache)
        with rig.listen(site.broker, f"{ROOT}/data/+") as heard, agent:
            rig.wait_for(lambda: agent.alive() and heard, "the first message")  # noqa: B023
            took = heard[0].time - agent.started
            print(
                f"{label}, {assets * plant.WIDTH:,} tags: {took:.1f} s ({agent.cpu():.1f} s of CPU)"
            )
    for arguments in (["--help"], ["check", "-c", str(site.config(100, 1))]):
        began = time.perf_counter()
        subprocess.run(rig.python("agent", *arguments), check=True, capture_output=True)
        print(f"tagwarden {arguments[0]}: {time.perf_counter() - began:.2f} s")


CASES: dict[str, Callable[[Site, float], None]] = {
    case.__name__: case for case in (cost, delay, scale, start)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; all if left out")
    parser.add_argument("--seconds", type=float, default=120, help="length of each measurement")
    given = parser.parse_args()
    if unknown := set(given.cases) - CASES.keys():
        parser.error(f"there is no case {unknown.pop()}")
    with tempfile.TemporaryDirectory() as folder:
        site = Site(Path(folder), rig.free_port(), rig.free_port())
        plant.write_model(site.config(1, 1, model=False))
        server = rig.python("benchmarks.live.server", site.server)
        with (
            rig.mosquitto(site.folder, site.broker),
            Program(server, site.folder / "server.log", site.server),
        ):
            for name in given.cases or CASES:
                CASES[name](site, given.seconds)


if __name__ == "__main__":
    main()
