"""Holding all that a subscriber received to the agent's promises."""

import sys
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise
from typing import Any, NamedTuple

from benchmarks.live import plant
from benchmarks.live.rig import Heard

MOST_GROWTH = 10  # MB
# Seconds between a frame's time and that of a value in it. A live one may be held, or be slow.
LIVE_SLACK, LATE_SLACK = 3.0, 0.2

Steps = Sequence[tuple[float, float]]  # when the agent's clock was set, and how far off it then was


class Audit(NamedTuple):
    stored: int
    missing: int
    dropped: int
    duplicates: int
    conflicts: int  # one seq, two different frames
    disordered: int
    late: int
    doubled: int  # two frames of one tick
    values: int
    misfiled: int
    dated: int  # values that tell their own time
    misdated: int
    raised: int
    unpaired: int  # raised while standing, cleared while not, or never cleared
    writes: int  # requests to a source that are not reads
    growth: float  # MB, over the faults that follow the last kill

    @property
    def passed(self) -> bool:
        frames = self.conflicts or self.disordered or self.doubled or self.misfiled or self.misdated
        return (
            bool(self.values)
            and not (frames or self.unpaired or self.writes)
            and self.missing <= self.dropped
            and self.growth < MOST_GROWTH
        )


def audit(
    heard: list[Heard], last: dict[str, int], dropped: int, steps: Steps, writes: int, growth: float
) -> Audit:
    frames: dict[str, dict[int, bytes]] = defaultdict(dict)
    ticks: dict[str, list[float]] = defaultdict(list)
    counts: Counter[str] = Counter()
    for message in (each for each in heard if "data/" in each.topic):
        body, known = message.body, frames[message.topic]
        if body["seq"] in known:
            counts["duplicates" if known[body["seq"]] == message.payload else "conflicts"] += 1
            continue
        counts["disordered"] += body["seq"] < next(reversed(known), 0)
        counts["late"] += body.get("late", False)
        known[body["seq"]] = message.payload
        tick = _check_values(body, message.time, steps, counts)
        if tick and not body.get("partial"):
            ticks[message.topic].append(tick)
    for own in ticks.values():
        counts["doubled"] += sum(b - a < 0.4 * plant.CHAOS_PERIOD for a, b in pairwise(sorted(own)))
    standing = check_alarms(heard, counts)
    counts["unpaired"] += len(standing)
    stored = sum(last.values())
    counts.update(stored=stored, dropped=dropped, writes=writes)
    counts["missing"] = stored - sum(map(len, frames.values()))
    return Audit._make((*(counts[key] for key in Audit._fields[:-1]), round(growth, 1)))


def check_alarms(heard: list[Heard], counts: Counter[str]) -> set[str]:
    """Gives the topics of those that still stand."""
    standing: set[str] = set()
    for topic, event in {
        each.payload: (each.topic, each.body["event"]) for each in heard if "alarms/" in each.topic
    }.values():
        if event in ("raised", "cleared"):
            counts["raised"] += event == "raised"
            counts["unpaired"] += (event == "raised") == (topic in standing)
            (standing.add if event == "raised" else standing.discard)(topic)
    return standing


def _check_values(body: Any, heard_at: float, steps: Steps, counts: Counter[str]) -> float | None:
    """Gives the frame's true time, if its values tell."""
    dated, tick = datetime.fromisoformat(body["time"]).timestamp(), None
    slack = LATE_SLACK if body.get("late") else LIVE_SLACK
    verdicts: dict[float, float | None] = {}
    for tag, result in body["tags"].items():
        if (raw := result.get("raw")) is None:
            continue
        counts["values"] += 1
        counts["misfiled"] += round(raw / plant.SPACING) != int(tag[1:])
        if (made := plant.stamp_of(raw, heard_at)) is None:
            continue
        if made not in verdicts:
            until = heard_at if body.get("late") else made + slack
            times = (dated - offset for offset in _offsets(steps, made - slack, until))
            verdicts[made] = next((time for time in times if abs(time - made) <= slack), None)
            if verdicts[made] is None:
                print(
                    f"Misdated: a value made at {made:.2f} is in {body | {'tags': 0}}",
                    file=sys.stderr,
                )
        counts["dated"] += 1
        counts["misdated"] += verdicts[made] is None
        tick = verdicts[made] or tick
    return tick


def _offsets(steps: Steps, start: float, end: float) -> set[float]:
    """Those that the agent's clock had at some time between the two."""
    before = [offset for time, offset in steps if time <= start]
    return {*before[-1:], *(offset for time, offset in steps if start < time <= end)}
