"""Counts new alarms, and words the one alarm that speaks for a flood of them."""

from collections.abc import Collection

from msgspec import Struct

from agent.alarms.lifecycle import Condition
from agent.alarms.settings import AlarmSettings
from agent.payloads import AGENT, AlarmEvidence, iso_time

FLOOD = "flood"  # the key, and the fault, of a flood's alarm
REVIEW_SECONDS = 60.0  # a flood's alarm takes this long to follow its members, unless it gets worse
_MOST_TAGS = 100


class FloodGauge(Struct):
    """The times of the latest new alarms: one more than the limit, at most."""

    times: list[float] = []

    def count(self, alarms: int, now: float, settings: AlarmSettings) -> None:
        self.times = (self.times + [now] * alarms)[-settings.flood_count - 1 :]

    def flooded(self, now: float, settings: AlarmSettings) -> bool:
        latest = self.times[-settings.flood_count - 1 :]
        recent = sum(time <= now < time + settings.flood_window for time in latest)
        return 0 < settings.flood_count < recent

    def subsides(self, settings: AlarmSettings) -> float:
        """When a flood will be over, if no more alarms come."""
        return min(self.times[-settings.flood_count - 1 :]) + settings.flood_window


def flood_condition(
    asset: str, folded: Collection[Condition], onset: float, settings: AlarmSettings
) -> Condition:
    worst = max(folded, key=lambda condition: condition.rank, default=None)
    tags = tuple(dict.fromkeys(tag for condition in folded for tag in condition.tags))
    message = f"Alarm flood: {len(folded)} standing alarms are folded into this one."
    return Condition(
        key=FLOOD,
        kind="source" if asset == AGENT else "process",
        severity=worst.severity if worst else "low",
        message=f"{message} The worst: {worst.message}" if worst else message,
        action="Look for a common cause, such as a power supply, an I/O card or an upset.",
        tags=tags[:_MOST_TAGS],
        fault=FLOOD,
        evidence=AlarmEvidence(
            test="alarm rate",
            statistic=len(folded),
            limit=settings.flood_count,
            onset=iso_time(onset),
        ),
    )
