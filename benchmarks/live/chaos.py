"""Break everything around a running agent at random, then audit what a subscriber received.

    python -m benchmarks.live.chaos [--faults 100] [--seed 1]

Exits with status 1 if a promise was broken.
"""

import argparse
import random
import signal
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from agent.payloads import iso_time
from benchmarks.live import plant, rig
from benchmarks.live.relay import Relay
from benchmarks.live.rig import Heard, Program
from connectors.outbox.queue import Outbox
from connectors.outbox.settings import OutboxSettings

ASSETS, TAGS, PERIOD = 5, 20, 0.1  # half of each asset's tags come over Modbus
ROOMY, TIGHT = 500, 0.1  # caps, in MB
MOST_GROWTH = 10  # MB
RECOVERY = 120.0  # seconds


class Audit(NamedTuple):
    stored: int
    missing: int
    dropped: int
    duplicates: int
    conflicts: int  # one seq, two different frames
    disordered: int
    values: int
    misfiled: int
    growth: float  # MB, over the faults that follow the last kill

    @property
    def passed(self) -> bool:
        wrong = self.conflicts or self.disordered or self.misfiled
        return (
            bool(self.values)
            and not wrong
            and self.missing <= self.dropped
            and self.growth < MOST_GROWTH
        )


class Chaos:
    def __init__(self, folder: Path, seed: int) -> None:
        broker, opcua, modbus = (rig.free_port() for _ in range(3))
        self.port, self.chance, self.heard = broker, random.Random(seed), list[Heard]()
        self.broker = rig.mosquitto(folder, broker)
        self.server = Program(
            rig.python("benchmarks.live.server", opcua, modbus), folder / "server.log", opcua
        )
        self._relays = [Relay(port) for port in (broker, opcua, modbus)]
        self._config = folder / "config.toml"
        self._write_config(ROOMY)
        self.agent = rig.agent(self._config)

    def _write_config(self, cap: float) -> None:
        broker, opcua, modbus = (relay.port for relay in self._relays)
        lines = [
            plant.header(PERIOD, broker, opcua).replace("[mqtt]", "[mqtt]\nkeepalive = 2")
            + "timeout = 1",
            f'[sources.plc]\nurl = "modbus+tcp://127.0.0.1:{modbus}"\nmax_registers = 20',
            f"[outbox]\nmax_megabytes = {cap}",
        ]
        for number in range(ASSETS * TAGS):
            if number % TAGS == 0:
                lines.append(f"[assets.unit{number // TAGS}.tags]")
            by_opcua = f'source = "dcs", node = "{plant.node(number)}"'
            by_modbus = f'source = "plc", holding = {2 * number}, type = "float32"'
            lines.append(f"t{number} = {{ {by_opcua if number % TAGS < TAGS / 2 else by_modbus} }}")
        self._config.write_text("\n".join(lines))

    def pause(self, longest: float = 2.0) -> None:
        time.sleep(self.chance.uniform(0.05, longest))

    def broker_down(self) -> None:
        self.broker.stop()
        self.pause()
        self.broker.start()

    def link_swallowed(self) -> None:
        relay = self.chance.choice(self._relays)
        relay.swallowing = True
        self.pause()
        relay.swallowing = False

    def source_frozen(self) -> None:
        """Its replies then come after their timeout."""
        self.server.child.send_signal(signal.SIGSTOP)
        self.pause(3)
        self.server.child.send_signal(signal.SIGCONT)

    def source_restarted(self) -> None:
        self.server.kill()
        self.server.start()

    def agent_killed(self) -> None:
        self.agent.kill()
        started = self._logged("Validating")
        self.agent.start()
        self._wait(lambda: self._logged("Validating") > started, "the agent to start")

    def cap_reached(self) -> None:
        self.broker.stop()
        self._reload(TIGHT)
        time.sleep(3)
        self._reload(ROOMY)
        self.broker.start()

    def recover(self, timeout: float = RECOVERY) -> None:
        """Wait for a new frame in which every tag has a reading."""
        now = iso_time(time.time())

        def whole() -> bool:
            bodies = (each.body for each in self.heard[-ASSETS:])
            return any(
                b["time"] > now and all(t.get("raw") is not None for t in b["tags"].values())
                for b in bodies
            )

        self._wait(whole, "the data to flow", timeout)

    def _reload(self, cap: float) -> None:
        done = self._logged("Reloaded")
        self._write_config(cap)
        self.agent.child.send_signal(signal.SIGHUP)
        self._wait(lambda: self._logged("Reloaded") > done, "the reload")

    def _logged(self, words: str) -> int:
        return self.agent.log.read_text().count(f" {words}")

    def _wait(self, condition: Callable[[], bool], what: str, timeout: float = RECOVERY) -> None:
        rig.wait_for(lambda: self.agent.alive() and condition(), what, timeout)


KINDS = ("broker_down", "link_swallowed", "source_frozen", "source_restarted", "cap_reached")


def _schedule(faults: int, chance: random.Random) -> list[str]:
    """Kills fall in the first half, so that the second shows one process's memory."""
    early = [
        ("agent_killed", *KINDS[:3], "agent_killed", *KINDS[3:])[n % 7] for n in range(faults // 2)
    ]
    late = [KINDS[-1 - n % len(KINDS)] for n in range(faults - len(early))]
    return chance.sample(early, len(early)) + chance.sample(late, len(late))


def run(folder: Path, faults: int, seed: int) -> Audit:
    chaos = Chaos(folder, seed)
    schedule = _schedule(faults, chaos.chance)
    print(", ".join(f"{count} {kind}" for kind, count in Counter(schedule).items()))
    with (
        chaos.broker,
        chaos.server,
        rig.listen(chaos.port, "tagwarden/edge1/data/+", qos=1) as chaos.heard,
        chaos.agent as agent,
    ):
        chaos.recover(rig.LONGEST_WAIT)
        for number, kind in enumerate(schedule):
            if number == faults // 2:
                chaos.recover()
                megabytes = agent.megabytes()
            getattr(chaos, kind)()
            if chaos.chance.random() < 0.5:  # else the next one strikes during the recovery
                chaos.recover()
            chaos.pause(0.5)
        chaos.recover()
        growth = agent.megabytes() - megabytes
        agent.stop()
        with closing(Outbox(folder / "state", OutboxSettings())) as outbox:
            last = {f"unit{n}": outbox.last_seq(f"unit{n}") for n in range(ASSETS)}
            dropped = outbox.dropped
        rig.wait_for(lambda: _newest(chaos.heard) == last, "the last messages", RECOVERY)
    return audit(chaos.heard, last, dropped, growth)


def _newest(heard: list[Heard]) -> dict[str, int]:
    return {each.topic.rpartition("/")[2]: each.body["seq"] for each in heard[-4 * ASSETS :]}


def audit(heard: list[Heard], last: dict[str, int], dropped: int, growth: float) -> Audit:
    frames: dict[str, dict[int, bytes]] = defaultdict(dict)
    counts: Counter[str] = Counter()
    for message in heard:
        body, known = message.body, frames[message.topic]
        if body["seq"] in known:
            counts["duplicates" if known[body["seq"]] == message.payload else "conflicts"] += 1
            continue
        counts["disordered"] += body["seq"] < next(reversed(known), 0)
        known[body["seq"]] = message.payload
        for tag, result in body["tags"].items():
            if result.get("raw") is not None:
                counts["values"] += 1
                counts["misfiled"] += round(result["raw"] / plant.SPACING) != int(tag[1:])
    stored = sum(last.values())
    missing = stored - sum(map(len, frames.values()))
    found = (counts[key] for key in ("duplicates", "conflicts", "disordered", "values", "misfiled"))
    return Audit._make((stored, missing, dropped, *found, round(growth, 1)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        result = run(Path(folder), max(given.faults, 1), given.seed)
    for name, figure in result._asdict().items():
        print(f"{name:>10}  {figure:,}")
    sys.exit(0 if result.passed else 1)


if __name__ == "__main__":
    main()
