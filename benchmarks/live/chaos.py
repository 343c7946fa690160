"""Break everything around a running agent at random, then audit what a subscriber received.

    python -m benchmarks.live.chaos [--faults 1000] [--seed 1]

The agent's state lies on a small file system of its own, in a private mount namespace, so this
needs Linux and `unshare`. Exits with status 1 if a promise was broken.
"""

import argparse
import os
import random
import signal
import struct
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from benchmarks.live import plant, rig
from benchmarks.live.audit import Audit, audit, check_alarms
from benchmarks.live.relay import Relay
from benchmarks.live.rig import Heard, Program
from connectors.outbox.queue import Outbox
from connectors.outbox.settings import OutboxSettings

ASSETS, TAGS = 5, 20  # half of each asset's tags come over Modbus, but none of the last one's
ROOMY, TIGHT = 500, 0.1  # caps, in MB
DISK = "64m"
RECOVERY = 120.0  # seconds
UNSHARE = ["unshare", "--map-root-user", "--mount"]

# How many of each in a hundred faults. Those that end the agent fall in the first half, so that
# the second shows one process's memory.
ENDINGS = {"killed_while_writing": 8, "started_on_a_full_disk": 2}
OTHERS = {
    "link_cut": 22,
    "link_swallowed": 15,
    "broker_restarted": 12,
    "source_frozen": 6,
    "source_restarted": 4,
    "disk_full": 6,
    "reloaded": 13,
    "clock_stepped": 10,
    "cap_reached": 2,
}


class Chaos:
    def __init__(self, folder: Path, seed: int) -> None:
        broker, opcua, modbus = (rig.free_port() for _ in range(3))
        self.port, self.chance, self.heard = broker, random.Random(seed), list[Heard]()
        self.broker = rig.mosquitto(folder, broker)
        self.server = Program(
            rig.python("benchmarks.live.server", opcua, modbus), folder / "server.log", opcua
        )
        self.state, self.steps = folder / "state", [(0.0, 0.0)]
        self._relays = [Relay(port) for port in (broker, opcua, modbus)]
        self._config, self._clock = folder / "config.toml", folder / "clock"
        self._clock.write_bytes(struct.pack("d", 0))
        self._write_config(ROOMY)
        command = rig.python("benchmarks.live.rigged_agent", self._config, self._clock)
        self.agent = Program(command, folder / "agent.log")

    def _write_config(self, cap: float, variant: int = 0) -> None:
        """Variants differ in a source, the broker link or the assets, which a reload renews."""
        broker, opcua, modbus = (relay.port for relay in self._relays)
        header = plant.header(plant.CHAOS_PERIOD, broker, opcua)
        lines = [
            header.replace(
                "[mqtt]", f"[mqtt]\nkeepalive = 2\ncommands = {str(variant == 1).lower()}"
            )
            + f"timeout = 1\nbackfill = {60 + (variant == 2)}",
            f'[sources.plc]\nurl = "modbus+tcp://127.0.0.1:{modbus}"\nmax_registers = 20',
            f"[outbox]\nmax_megabytes = {cap}\n[alarms]\nflood_count = 0",
        ]
        for number in range(ASSETS * TAGS):
            if number % TAGS == 0:
                lines.append(f"[assets.unit{number // TAGS}.tags]")
            address = f'source = "plc", holding = {2 * number}, type = "float32"'
            if number % TAGS < TAGS / 2 or number // TAGS == ASSETS - 1:
                address = f'source = "dcs", node = "{plant.node(number)}"'
            lines.append(f't{number} = {{ {address}, unit = "{"m" * (variant == 3)}" }}')
        self._config.write_text("\n".join(lines))

    def pause(self, longest: float = 0.8) -> None:
        time.sleep(self.chance.uniform(0.05, longest))

    def link_cut(self) -> None:
        relay = self.chance.choice(self._relays)
        relay.cut = True
        self.pause()
        relay.cut = False

    def link_swallowed(self) -> None:
        relay = self.chance.choice(self._relays)
        relay.swallowing = True
        self.pause()
        relay.swallowing = False

    def broker_restarted(self) -> None:
        self.broker.stop()
        self.pause()
        self.broker.start()

    def source_frozen(self) -> None:
        """Its replies may then come after their timeout."""
        self.server.child.send_signal(signal.SIGSTOP)
        self.pause(2.5)
        self.server.child.send_signal(signal.SIGCONT)

    def source_restarted(self) -> None:
        self.server.kill()
        self.server.start()

    def killed_while_writing(self) -> None:
        self.agent.child.send_signal(signal.SIGUSR1)
        if self.agent.child.wait(RECOVERY) != -signal.SIGALRM:
            self.agent.alive()
        self.start_agent()

    def disk_full(self) -> None:
        with self._no_room():
            self.pause(1.5)

    def started_on_a_full_disk(self) -> None:
        self.agent.stop()
        with self._no_room():
            self.start_agent()
            self.recover()

    def reloaded(self) -> None:
        self._reload(ROOMY, self.chance.randrange(4))

    def clock_stepped(self) -> None:
        offsets = [hours * 3600.0 for hours in (-24, -1, 0, 1, 24)]
        offset = self.chance.choice([each for each in offsets if each != self.steps[-1][1]])
        with self._until_logged("The box's clock stepped"), self._clock.open("r+b") as file:
            self.steps.append((time.time(), offset))
            file.write(struct.pack("d", offset))
        self._await_commit()

    def cap_reached(self) -> None:
        self.broker.stop()
        self._reload(TIGHT)
        time.sleep(3)
        self._reload(ROOMY)
        self.broker.start()

    def start_agent(self, timeout: float = RECOVERY) -> None:
        with self._until_logged("Validating", timeout):
            self.agent.start()

    def recover(self) -> None:
        """Wait for a new frame in which every tag, of either source, has a reading."""
        now = time.time()

        def whole(message: Heard) -> bool:
            if not message.topic.endswith("data/unit0") or message.body.get("late"):
                return False
            raws = [tag.get("raw") for tag in message.body["tags"].values()]
            return None not in raws and (plant.stamp_of(raws[0], message.time) or 0) > now

        self.wait(lambda: any(map(whole, self.heard[-4 * ASSETS :])), "the data to flow")

    def wait(self, condition: Callable[[], bool], what: str, timeout: float = RECOVERY) -> None:
        rig.wait_for(lambda: self.agent.alive() and condition(), what, timeout)

    @contextmanager
    def _no_room(self) -> Iterator[None]:
        filler = self.state / "filler"
        with filler.open("wb", buffering=0) as file, suppress(OSError):
            while True:
                file.write(bytes(1 << 20))
        yield
        filler.unlink()
        self._await_commit()  # what is only in memory is not promised to outlast a kill

    def _await_commit(self) -> None:
        mark = self.state / "outbox.mark"
        seen: set[bytes] = set()

        def moved() -> bool:
            seen.add(mark.read_bytes())
            return len(seen - {b""}) > 1

        self.wait(moved, "a commit")

    def _reload(self, cap: float, variant: int = 0) -> None:
        self._write_config(cap, variant)
        with self._until_logged("Reloaded"):
            self.agent.child.send_signal(signal.SIGHUP)

    @contextmanager
    def _until_logged(self, words: str, timeout: float = RECOVERY) -> Iterator[None]:
        self.agent.log.touch()
        start = self.agent.log.stat().st_size
        yield

        def logged() -> bool:
            with self.agent.log.open("rb") as log:
                log.seek(start)
                return f" {words}".encode() in log.read()

        self.wait(logged, words, timeout)


def _schedule(faults: int, chance: random.Random) -> list[str]:
    """Each kind comes once at least."""

    def share(kinds: dict[str, int]) -> list[str]:
        return [
            kind for kind, weight in kinds.items() for _ in range(max(weight * faults // 100, 1))
        ]

    endings, others = share(ENDINGS), share(OTHERS)
    others += chance.choices(list(OTHERS), k=max(faults - len(endings) - len(others), 0))
    chance.shuffle(others)
    first_half = (len(endings) + len(others)) // 2
    early = endings + others[: first_half - len(endings)]
    return chance.sample(early, len(early)) + others[first_half - len(endings) :]


def run(folder: Path, faults: int, seed: int) -> Audit:
    chaos = Chaos(folder, seed)
    schedule = _schedule(faults, chaos.chance)
    print(
        ", ".join(f"{count} {kind}" for kind, count in Counter(schedule).most_common()), flush=True
    )
    topics = "tagwarden/edge1/data/+", "tagwarden/edge1/alarms/#"
    with (
        _own_disk(chaos.state),
        chaos.broker,
        chaos.server,
        rig.listen(chaos.port, *topics, qos=1) as chaos.heard,
    ):
        try:
            growth = _strike(chaos, schedule)
        finally:
            chaos.agent.kill()
        with closing(Outbox(chaos.state, OutboxSettings())) as outbox:
            last = {f"unit{n}": outbox.last_seq(f"unit{n}") for n in range(ASSETS)}
            dropped = outbox.dropped
        with suppress(TimeoutError):  # the audit counts them as missing
            rig.wait_for(lambda: _newest(chaos.heard) == last, "the last messages", RECOVERY)
    writes = chaos.server.log.read_text().count(plant.NOT_A_READ)
    return audit(chaos.heard, last, dropped, chaos.steps, writes, growth)


def _strike(chaos: Chaos, schedule: list[str]) -> float:
    """Gives the growth of the agent's memory over the second half."""
    agent = chaos.agent
    chaos.start_agent(rig.LONGEST_WAIT)
    chaos.recover()
    for number, kind in enumerate(schedule):
        if number == len(schedule) // 2:
            chaos.recover()
            megabytes = agent.megabytes()
        with agent.log.open("a") as log:
            print(f"-- fault {number}: {kind}", file=log)
        getattr(chaos, kind)()
        if chaos.chance.random() < 0.2:  # else the next one strikes during the recovery
            chaos.recover()
        chaos.pause(0.2)
    chaos.recover()
    growth = agent.megabytes() - megabytes
    agent.stop()  # a new start ends the alarm that lingers after losses at the cap
    chaos.start_agent()
    chaos.recover()
    with suppress(TimeoutError):  # the audit counts them as unpaired
        chaos.wait(lambda: not check_alarms(chaos.heard, Counter()), "the alarms to clear")
    agent.stop()
    return growth


@contextmanager
def _own_disk(folder: Path) -> Iterator[None]:
    folder.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={DISK}", "state", folder], check=True)
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


def _newest(heard: list[Heard]) -> dict[str, int]:
    frames = (each for each in heard[-100 * ASSETS :] if "/data/" in each.topic)
    return {each.topic.rpartition("/")[2]: each.body["seq"] for each in frames}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="a new folder in which to keep the logs")
    parser.add_argument("--unshared", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if not given.unshared:
        command = [*UNSHARE, *rig.python("benchmarks.live.chaos", *sys.argv[1:], "--unshared")]
        os.execvp(command[0], command)
    with tempfile.TemporaryDirectory() as scratch:
        (folder := given.keep or Path(scratch)).mkdir(exist_ok=not given.keep)
        result = run(folder.absolute(), given.faults, given.seed)
    for name, figure in result._asdict().items():
        print(f"{name:>10}  {figure:,}")
    sys.exit(0 if result.passed else 1)


if __name__ == "__main__":
    main()
