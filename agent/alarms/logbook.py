"""The alarm history as people read it: each alarm once, and what was done and said about it."""

from collections import deque
from collections.abc import Iterable, Iterator

from msgspec import Struct

from agent.payloads import RECORD, AlarmEvent

MOST_ALARMS = 5000
MOST_DEEDS = 5000


class LoggedAlarm(Struct):
    alarm: AlarmEvent  # its last word while it stood
    end: AlarmEvent | None = None
    verdicts: list[bool] = []  # whether it was right, by each feedback that still holds

    @property
    def confirmed(self) -> bool | None:
        return self.verdicts[-1] if self.verdicts else None


class Deed(Struct):
    """A person's command or feedback."""

    record: AlarmEvent
    undone: bool = False


class Score(Struct, frozen=True):
    """Of the sensor and process alarms on record."""

    confirmed: int
    wrong: int
    unanswered: int

    def __str__(self) -> str:
        judged = self.confirmed + self.wrong
        return (
            f"Alarms confirmed: {self.confirmed:,} of the {judged:,} with feedback. "
            f"Without feedback: {self.unanswered:,}."
        )


class Logbook:
    def __init__(self, events: Iterable[AlarmEvent] = ()) -> None:
        self._alarms: deque[LoggedAlarm] = deque(maxlen=MOST_ALARMS)
        self._deeds: deque[tuple[Deed, list[LoggedAlarm]]] = deque(maxlen=MOST_DEEDS)
        self._standing: dict[tuple[str, str], LoggedAlarm] = {}
        self.add(events)

    def add(self, events: Iterable[AlarmEvent]) -> None:
        for event in events:
            if event.id == RECORD or event.event in ("out_of_service", "in_service"):
                self._add_deed(event)
            if event.id != RECORD:
                self._add_event(event)

    def alarms(self, asset: str | None = None, tag: str | None = None) -> Iterator[LoggedAlarm]:
        """Newest first."""
        return (each for each in reversed(self._alarms) if _concerns(each.alarm, asset, tag))

    def deeds(self, asset: str | None = None, tag: str | None = None) -> Iterator[Deed]:
        """Newest first. What was done to a whole asset was done to each of its tags."""
        every = (deed for deed, _ in reversed(self._deeds))
        return (
            one for one in every if _concerns(one.record, asset, tag if one.record.tags else None)
        )

    def score(self, asset: str | None = None, tag: str | None = None) -> Score:
        of_plant = (
            one for one in self.alarms(asset, tag) if one.alarm.kind in ("sensor", "process")
        )
        verdicts = [one.confirmed for one in of_plant]
        return Score(*map(verdicts.count, (True, False, None)))

    def _add_event(self, event: AlarmEvent) -> None:
        key = event.asset, event.id
        if event.event == "cleared":
            if logged := self._standing.pop(key, None):
                logged.end = event
        elif key in self._standing and event.event != "raised":
            self._standing[key].alarm = event
        elif event.active:
            self._standing[key] = LoggedAlarm(event)
            self._alarms.append(self._standing[key])

    def _add_deed(self, record: AlarmEvent) -> None:
        judged = []
        if feedback := record.feedback:
            for id, right in feedback.confirms.items():
                if logged := next((e for e in self.alarms(record.asset) if e.alarm.id == id), None):
                    logged.verdicts.append(right)
                    judged.append(logged)
            if feedback.undoes:
                self._undo(record.asset, feedback.undoes)
        self._deeds.append((Deed(record), judged))

    def _undo(self, asset: str, time: str) -> None:
        for deed, judged in reversed(self._deeds):
            if (deed.record.asset, deed.record.time) == (asset, time) and not deed.undone:
                deed.undone = True
                for logged in judged:
                    logged.verdicts.pop()
                return


def _concerns(event: AlarmEvent, asset: str | None, tag: str | None) -> bool:
    return asset in (None, event.asset) and (tag is None or tag in event.tags)
