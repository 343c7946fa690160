"""What the live agent costs: OPC UA, validation, outbox and MQTT, with every default witness.

python -m benchmarks.live.speed [cost] [learning] [scale] [start] [restart]
    [--seconds N] [--assets N]
"""

import argparse
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from agent.payloads import seconds_of
from benchmarks.live import plant, rig
from benchmarks.live.rig import Heard, Program

ROOT = "tagwarden/edge1"
SETTLING = 5  # frames that are not measured
FIRST_REFITS = 480  # frames in which an asset that had no model finishes two


class Site(NamedTuple):
    folder: Path
    broker: int
    server: int
    most_assets: int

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

    def wait(self, frames: int, seconds: float) -> None:
        """For whichever comes first."""
        deadline = time.monotonic() + seconds
        while self._program.alive() and self._frames() < frames and time.monotonic() < deadline:
            time.sleep(1)

    def finish(self) -> None:
        frames, cpu, written = np.subtract(self._at_next_frame(), self._start)
        self.microseconds = 1e6 * cpu / (frames * self._tags)
        self.bytes_written = written / (frames * self._tags)
        self.megabytes.append(self._program.megabytes())
        self.own_megabytes = self._program.own_megabytes()

    def _frames(self) -> int:
        return sum(each.topic == self._topic for each in list(self._heard))

    def _at_next_frame(self) -> tuple[int, float, int]:
        before = self._frames()
        rig.wait_for(lambda: self._program.alive() and self._frames() > before, "a frame")
        return self._frames(), self._program.cpu(), self._program.written()

    def __str__(self) -> str:
        return (
            f"{self.microseconds:.1f} µs a value, {self.megabytes[0]:.0f} MB at the start and "
            f"{self.megabytes[-1]:.0f} MB at the end ({self.own_megabytes:.0f} MB its own), "
            f"{self.bytes_written:.0f} B written a value"
        )


def cost(site: Site, seconds: float) -> None:
    """The first hour from a model, in which each asset is refitted once."""
    _beside_bare_loop(site, site.config(100, 1), min(seconds, 3600))


def learning(site: Site, seconds: float) -> None:
    """The first eight minutes from no model, in which each asset is refitted twice."""
    _beside_bare_loop(site, site.config(100, 1, model=False), min(seconds, 480))


def _beside_bare_loop(site: Site, config: Path, seconds: float) -> None:
    """100 assets at 1 Hz. Both run at the same time, on the same server and broker."""
    bare = Program(
        rig.python("benchmarks.live.bare", site.server, site.broker, 100), site.folder / "bare.log"
    )
    topics = (f"{ROOT}/data/unit99", "bare/unit99")
    with rig.listen(site.broker, *topics) as heard, rig.agent(config) as agent, bare:
        ours, theirs = Meter(agent, heard, topics[0], 2000), Meter(bare, heard, topics[1], 2000)
        time.sleep(seconds)
        ours.finish()
        theirs.finish()
    print(f"Tagwarden, 2,000 tags: {ours}\nBare loop, 2,000 tags: {theirs}")
    print(f"CPU beside the bare loop: {ours.microseconds / theirs.microseconds:.2f}")
    last = [each for each in heard if each.topic == topics[0]]
    delays = [each.time - seconds_of(each.body["time"]) for each in last]
    median, high = 1000 * np.percentile(delays, [50, 99])
    print(
        f"From poll to subscriber, for the last asset: median {median:.0f} ms, 99 % {high:.0f} ms"
    )


def scale(site: Site, seconds: float) -> None:
    """Every second on one core, from no model, until every asset has been refitted twice."""
    last, tags = f"{ROOT}/data/unit{site.most_assets - 1}", site.most_assets * plant.WIDTH
    with (
        rig.listen(site.broker, last, f"{ROOT}/status") as heard,
        rig.agent(site.config(site.most_assets, 1, model=False)) as agent,
    ):
        agent.pin()
        meter = Meter(agent, heard, last, tags)
        meter.wait(FIRST_REFITS, seconds)
        meter.finish()
        stopping = time.time()
        agent.stop()
    status = [each.body for each in heard if b"overruns" in each.payload][-1]
    times = [each.time for each in heard if each.topic == last]
    print(f"{tags:,} tags, {len(times)} frames: {meter}")
    print(
        f"  {status['overruns']} overruns, backlog {status['backlog']}; starts in "
        f"{times[0] - agent.started:.0f} s and stops in {time.time() - stopping:.0f} s"
    )
    frames = [each.body["tags"].values() for each in heard if each.topic == last]
    screened = sum(all("checked" not in tag for tag in tags) for tags in frames)
    print(f"  {screened} frames of the last asset were only screened, while it waited for a refit")


def start(site: Site, _: float) -> None:
    """From the start of the process to its first message, and to the first that is validated."""
    cache = str(site.folder / "kernels")
    for label, assets in [("No cache", 1), ("Warm cache", 1), ("Warm cache", 100)]:
        agent = rig.agent(site.config(assets, 1), NUMBA_CACHE_DIR=cache)
        with rig.listen(site.broker, f"{ROOT}/data/unit0") as heard, agent:
            rig.wait_for(partial(_is_heard, agent, heard, b""), "the first message")
            first, cpu = heard[0].time - agent.started, agent.cpu()
            rig.wait_for(partial(_is_heard, agent, heard, b'"good"'), "a validated message")
            print(
                f"{label}, {assets * plant.WIDTH:,} tags: first message at {first:.1f} s "
                f"({cpu:.1f} s of CPU), validated at {heard[-1].time - agent.started:.1f} s "
                f"({agent.cpu():.1f} s of CPU), {agent.megabytes():.0f} MB"
            )
    for arguments in (["--help"], ["check", "-c", str(site.config(100, 1))]):
        began = time.perf_counter()
        subprocess.run(rig.python("agent", *arguments), check=True, capture_output=True)
        print(f"tagwarden {arguments[0]}: {time.perf_counter() - began:.2f} s")


def restart(site: Site, _: float) -> None:
    """The gap in the data at an upgrade, whose installer has compiled the kernels beforehand."""
    for assets in (1, 100):
        agent = rig.agent(site.config(assets, 1))
        with rig.listen(site.broker, f"{ROOT}/data/unit0") as heard, agent:
            rig.wait_for(partial(_is_heard, agent, heard, b'"good"'), "a validated message")
            agent.stop()
            time_before = heard[-1].body["time"]
            heard.clear()
            agent.start()
            rig.wait_for(partial(_is_heard, agent, heard, b'"good"'), "a validated message")
            gap = seconds_of(heard[-1].body["time"]) - seconds_of(time_before)
            print(
                f"Restart, {assets * plant.WIDTH:,} tags: {gap:.1f} s between validated frames, "
                f"{agent.cpu():.1f} s of CPU to start"
            )


def _is_heard(agent: Program, heard: list[Heard], word: bytes) -> bool:
    return agent.alive() and any(word in each.payload for each in heard[-1:])


CASES: dict[str, Callable[[Site, float], None]] = {
    case.__name__: case for case in (cost, learning, scale, start, restart)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; all if left out")
    parser.add_argument("--seconds", type=float, default=3600, help="the most that a case takes")
    parser.add_argument("--assets", type=int, default=3000, help="of 20 tags each, for `scale`")
    given = parser.parse_args()
    if unknown := set(given.cases) - CASES.keys():
        parser.error(f"there is no case {unknown.pop()}")
    with tempfile.TemporaryDirectory() as folder:
        site = Site(Path(folder), rig.free_port(), rig.free_port(), given.assets)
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
