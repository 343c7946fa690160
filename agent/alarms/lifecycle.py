"""The alarm states of ISA-18.2 and every way between them."""

from enum import Enum, auto

from msgspec import Struct

from agent.payloads import (
    AlarmEvent,
    AlarmEvidence,
    Event,
    FeedbackEvent,
    Kind,
    State,
    iso_time,
)
from pipeline.types import SEVERITIES, Finding, Severity

KPI_FAULTS = ("kpi_high", "kpi_low")


class Trigger(Enum):
    APPEAR = auto()  # the condition has outlasted the on delay
    VANISH = auto()  # it has stayed away for the off delay
    WORSEN = auto()
    ACKNOWLEDGE = auto()
    SHELVE = auto()
    UNSHELVE = auto()
    EXPIRE = auto()
    SUPPRESS = auto()  # the asset is shut down
    UNSUPPRESS = auto()
    FOLD = auto()  # a flood's alarm speaks for it
    UNFOLD = auto()
    OUT_OF_SERVICE = auto()
    IN_SERVICE = auto()


# (state, trigger): (next state, event). A pair that is not listed is refused. An alarm that
# comes back to "normal" with its condition still present goes on through APPEAR at once.
TRANSITIONS: dict[tuple[State, Trigger], tuple[State, Event | None]] = {
    ("normal", Trigger.APPEAR): ("unacknowledged", "raised"),
    ("normal", Trigger.SUPPRESS): ("suppressed", None),
    ("normal", Trigger.FOLD): ("folded", None),
    ("normal", Trigger.OUT_OF_SERVICE): ("out_of_service", None),
    ("unacknowledged", Trigger.ACKNOWLEDGE): ("acknowledged", "acknowledged"),
    ("unacknowledged", Trigger.VANISH): ("returned_unacknowledged", "cleared"),
    ("unacknowledged", Trigger.SHELVE): ("shelved", "shelved"),
    ("unacknowledged", Trigger.SUPPRESS): ("suppressed", "suppressed"),
    ("unacknowledged", Trigger.OUT_OF_SERVICE): ("out_of_service", "out_of_service"),
    ("acknowledged", Trigger.VANISH): ("normal", "cleared"),
    ("acknowledged", Trigger.WORSEN): ("unacknowledged", "updated"),
    ("acknowledged", Trigger.SHELVE): ("shelved", "shelved"),
    ("acknowledged", Trigger.SUPPRESS): ("suppressed", "suppressed"),
    ("acknowledged", Trigger.OUT_OF_SERVICE): ("out_of_service", "out_of_service"),
    ("returned_unacknowledged", Trigger.ACKNOWLEDGE): ("normal", "acknowledged"),
    ("returned_unacknowledged", Trigger.APPEAR): ("unacknowledged", "raised"),
    ("returned_unacknowledged", Trigger.SHELVE): ("shelved", "shelved"),
    ("returned_unacknowledged", Trigger.SUPPRESS): ("suppressed", None),
    ("returned_unacknowledged", Trigger.FOLD): ("folded", None),
    ("returned_unacknowledged", Trigger.OUT_OF_SERVICE): ("out_of_service", "out_of_service"),
    ("returned_unacknowledged", Trigger.EXPIRE): ("normal", None),
    ("shelved", Trigger.APPEAR): ("shelved", None),
    ("shelved", Trigger.VANISH): ("shelved", "cleared"),
    ("shelved", Trigger.SHELVE): ("shelved", "shelved"),
    ("shelved", Trigger.UNSHELVE): ("normal", "unshelved"),
    ("shelved", Trigger.EXPIRE): ("normal", "unshelved"),
    ("shelved", Trigger.OUT_OF_SERVICE): ("out_of_service", "out_of_service"),
    ("suppressed", Trigger.VANISH): ("normal", "cleared"),
    ("suppressed", Trigger.UNSUPPRESS): ("normal", "unsuppressed"),
    ("suppressed", Trigger.SHELVE): ("shelved", "shelved"),
    ("suppressed", Trigger.OUT_OF_SERVICE): ("out_of_service", "out_of_service"),
    ("folded", Trigger.VANISH): ("normal", None),
    ("folded", Trigger.UNFOLD): ("normal", None),
    ("folded", Trigger.SHELVE): ("shelved", "shelved"),
    ("folded", Trigger.SUPPRESS): ("suppressed", None),
    ("folded", Trigger.OUT_OF_SERVICE): ("out_of_service", "out_of_service"),
    ("out_of_service", Trigger.APPEAR): ("out_of_service", None),
    ("out_of_service", Trigger.VANISH): ("out_of_service", "cleared"),
    ("out_of_service", Trigger.IN_SERVICE): ("normal", "in_service"),
}


class Condition(Struct, frozen=True, kw_only=True):
    """Something abnormal, in the words of whoever found it."""

    key: str
    kind: Kind
    severity: Severity
    message: str
    action: str
    tags: tuple[str, ...] = ()
    fault: str | None = None
    evidence: AlarmEvidence | None = None

    @classmethod
    def of(cls, finding: Finding) -> "Condition":
        found = finding.evidence
        return cls(
            key=finding.key,
            kind=finding.kind,
            severity=finding.severity,
            message=finding.message,
            action=finding.action,
            tags=finding.tags,
            fault=finding.fault,
            evidence=AlarmEvidence(
                test=found.test,
                statistic=float(found.statistic),
                limit=float(found.limit),
                size=None if found.size is None else float(found.size),
                onset=iso_time(found.onset),
                reason=found.reason,
                peers=found.peers,
            ),
        )

    @property
    def rank(self) -> int:
        return SEVERITIES.index(self.severity)

    @property
    def point(self) -> tuple[str, ...]:
        """What a recurrence has in common with the first time, whatever its key."""
        if self.kind == "sensor" and self.tags:
            return ("sensor", *sorted(self.tags))
        return ("key", self.key)

    @property
    def routine(self) -> bool:
        """Sensor and KPI alarms may be held back in a shutdown. A plant upset never is."""
        return self.kind == "sensor" or self.fault in KPI_FAULTS

    @property
    def foldable(self) -> bool:
        return self.routine or self.kind == "source"


class Alarm(Struct, kw_only=True):
    id: str
    condition: Condition
    reported: bool  # what its finder says now
    changed: float  # when that last changed
    present: bool = False  # the same, after the on and off delays
    since: float  # when it last became present
    state: State = "normal"
    announced: bool = False  # "raised" has gone out, and "cleared" has not
    last: AlarmEvent | None = None  # the last event that went out
    expires: float | None = None  # when a shelving ends, or a returned alarm is forgotten
    by: str | None = None
    comment: str | None = None
    closing: str | None = None  # what a person found, which is said when it clears

    def allows(self, trigger: Trigger) -> bool:
        return (self.state, trigger) in TRANSITIONS

    def describe(self, asset: str, event: Event | FeedbackEvent, now: float) -> AlarmEvent:
        condition, since = self.condition, iso_time(self.since)
        shelved_until = self.expires if self.state == "shelved" else None
        return AlarmEvent(
            id=self.id,
            event=event,
            kind=condition.kind,
            time=iso_time(now),
            asset=asset,
            tags=condition.tags,
            fault=condition.fault,
            severity=condition.severity,
            message=(event == "cleared" and self.closing) or condition.message,
            action=condition.action,
            evidence=condition.evidence
            or AlarmEvidence(test=condition.fault or condition.kind, onset=since),
            state=self.state,
            active=self.present,
            since=since,
            shelved_until=None if shelved_until is None else iso_time(shelved_until),
            by=self.by,
            comment=self.comment,
        )
