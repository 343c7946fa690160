"""All of an agent's alarms. It has no clock and does no I/O, so replay and live agree."""

import heapq
from collections.abc import Iterable, Sequence
from itertools import groupby
from operator import attrgetter

import msgspec

from agent.alarms.flood import FLOOD
from agent.alarms.lifecycle import Alarm, Condition, Trigger
from agent.alarms.panel import Panel, PanelState
from agent.alarms.settings import AlarmSettings
from agent.payloads import AGENT, AlarmEvent, Command
from pipeline.errors import UserError
from pipeline.types import SEVERITIES, Finding, Notice, Results

FORMAT = 1
DEFAULT_SHELVE = 3600.0
_TIME = attrgetter("time")
EVERY = "*"  # as an id, acknowledges all of an asset's alarms


class _Snapshot(msgspec.Struct):
    version: int
    state: msgspec.Raw


class AlarmBook:
    """Each method that takes a time returns the events to publish, in order."""

    def __init__(self, settings: AlarmSettings | None = None) -> None:
        self.settings = settings or AlarmSettings()
        self._panels: dict[str, Panel] = {}
        self._changed: set[str] = set()

    def take(
        self, asset: str, results: Results, kpi_findings: Sequence[Finding] = ()
    ) -> list[AlarmEvent]:
        """Take in a block's findings and shutdowns, and move the asset on to its last row."""
        panel = self._panel(asset)
        streams: list[Sequence[Finding | Notice]] = [
            results.notices,
            results.findings,
            kpi_findings,
        ]
        if any(streams):  # merged, not sorted: each keeps its order even if time steps back
            for time, items in groupby(heapq.merge(*streams, key=_TIME), key=_TIME):
                _enter(panel, items, time)
        if len(results.time):
            panel.advance(results.time.item(-1))
        return self._close(panel)

    def report(self, condition: Condition, now: float) -> list[AlarmEvent]:
        """A source or agent condition is present. A repeat is silent; new words are an update."""
        panel = self._open(AGENT, now)
        panel.report(condition, now)
        panel.settle(now)
        return self._close(panel)

    def resolve(self, key: str, now: float) -> list[AlarmEvent]:
        """A source or agent condition has ended, if it was there at all."""
        panel = self._open(AGENT, now)
        panel.resolve(key, now)
        panel.settle(now)
        return self._close(panel)

    def advance(self, now: float) -> list[AlarmEvent]:
        """Let delays and shelvings run out. A live agent calls it about once a second."""
        due = [asset for asset, panel in self._panels.items() if panel.due(now)]
        return [event for asset in due for event in self._close(self._open(asset, now))]

    def resync(
        self, asset: str, standing: Iterable[Finding], shut_down: bool, now: float
    ) -> list[AlarmEvent]:
        """Agree with a pipeline that was restored, rebuilt or told to relearn."""
        panel = self._open(asset, now)
        conditions = {finding.key: Condition.of(finding) for finding in standing}
        known = set(self.conditions(asset))
        for key in sorted(known - conditions.keys()):
            panel.resolve(key, now)
        for key, condition in conditions.items():
            if key not in known:
                panel.report(condition, now)
        panel.set_shut_down(shut_down)
        panel.settle(now)
        return self._close(panel)

    def remove(self, asset: str, now: float) -> list[AlarmEvent]:
        """End every alarm of an asset that has left the config."""
        events = []
        for alarm in self._panel(asset).alarms.values():
            if alarm.last and alarm.last.stands:
                alarm.state, alarm.present = "normal", False
                events.append(alarm.describe(asset, "cleared", now))
        del self._panels[asset]
        self._changed.discard(asset)
        return events

    def apply(self, command: Command, now: float) -> list[AlarmEvent]:
        """Obey an operator's command about an alarm or a tag, or raise `UserError`."""
        trigger = Trigger[command.command.upper()]
        seconds = command.seconds or min(DEFAULT_SHELVE, self.settings.longest_shelve)
        if trigger is Trigger.SHELVE and not 0 < seconds <= self.settings.longest_shelve:
            raise UserError(
                f"An alarm may be shelved for {self.settings.longest_shelve:g} s at most. "
                "Take it out of service instead, or raise longest_shelve under [alarms]."
            )
        if command.tag is None and command.asset not in self._panels:
            raise UserError(f"There is no alarm in an asset named {command.asset!r}.")
        panel = self._open(command.asset, now)
        for alarm in _targets(panel, command, trigger):
            alarm.by, alarm.comment = command.by, command.comment
            if trigger is Trigger.SHELVE:
                alarm.expires = now + seconds
            panel.fire(alarm, trigger, now)
        panel.settle(now)
        return self._close(panel)

    def answer(
        self, command: Command, ids: Sequence[str], closing: str, now: float
    ) -> list[AlarmEvent]:
        """Feedback acknowledges these alarms, and is their last word once they clear."""
        panel = self._open(command.asset, now)
        for alarm in filter(None, map(panel.alarms.get, ids)):
            alarm.by, alarm.comment, alarm.closing = command.by, command.comment, closing
            panel.unsaved = True
            if alarm.allows(Trigger.ACKNOWLEDGE):
                panel.fire(alarm, Trigger.ACKNOWLEDGE, now)
        panel.settle(now)
        return self._close(panel)

    def unanswer(self, asset: str, ids: Sequence[str]) -> None:
        """The feedback on these alarms was undone."""
        for alarm in filter(None, map(self._panel(asset).alarms.get, ids)):
            alarm.closing = None
            self._changed.add(asset)

    def standing(self) -> list[AlarmEvent]:
        """The last event of each alarm that the broker should be retaining."""
        return [alarm.last for _, alarm in self._all() if alarm.last and alarm.last.stands]

    def alarms(self) -> list[AlarmEvent]:
        """For a display, worst and newest first: also the returned, folded and suppressed ones."""
        views = [
            alarm.describe(asset, alarm.last.event if alarm.last else "updated", alarm.changed)
            for asset, alarm in self._all()
            if alarm.state != "normal"
        ]
        return sorted(
            views, key=lambda v: (v.active, SEVERITIES.index(v.severity), v.since), reverse=True
        )

    def conditions(self, asset: str = AGENT) -> list[str]:
        """The keys of the conditions that were reported and not yet resolved."""
        alarms = self._panel(asset).alarms.values()
        return [alarm.condition.key for alarm in alarms if alarm.reported and alarm.id != FLOOD]

    def out_of_service(self, asset: str) -> frozenset[str]:
        """The tags that operators have taken out of service."""
        return self._panel(asset).state.out_of_service

    def configure(self, settings: AlarmSettings) -> None:
        self.settings = settings
        self._panels = {a: Panel(a, settings, panel.state) for a, panel in self._panels.items()}

    def changed(self) -> set[str]:
        """The assets whose snapshot has changed since this was last asked."""
        changed, self._changed = self._changed, set()
        return changed

    def snapshot(self, asset: str) -> bytes:
        state = msgspec.json.encode(self._panel(asset).state)
        return msgspec.json.encode(_Snapshot(FORMAT, msgspec.Raw(state)))

    def restore(self, asset: str, snapshot: bytes) -> None:
        """Raises `UserError` for a damaged snapshot, or one from a later version."""
        try:
            saved = msgspec.json.decode(snapshot, type=_Snapshot)
            if saved.version > FORMAT:
                raise UserError(
                    f"The saved alarms of {asset!r} have format {saved.version}, and this "
                    f"Tagwarden reads up to {FORMAT}. Upgrade Tagwarden."
                )
            state = msgspec.json.decode(saved.state, type=PanelState)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise UserError(f"The saved alarms of {asset!r} are damaged ({error}).") from error
        self._panels[asset] = Panel(asset, self.settings, state)

    def _panel(self, asset: str) -> Panel:
        if asset not in self._panels:
            self._panels[asset] = Panel(asset, self.settings, PanelState())
        return self._panels[asset]

    def _open(self, asset: str, now: float) -> Panel:
        panel = self._panel(asset)
        panel.advance(now)
        return panel

    def _close(self, panel: Panel) -> list[AlarmEvent]:
        if panel.unsaved:
            panel.unsaved = False
            self._changed.add(panel.asset)
        return panel.drain()

    def _all(self) -> list[tuple[str, Alarm]]:
        return [(a, alarm) for a, panel in self._panels.items() for alarm in panel.alarms.values()]


def _enter(panel: Panel, items: Iterable[Finding | Notice], now: float) -> None:
    panel.advance(now)
    for item in items:
        if isinstance(item, Notice):
            if item.kind in ("shutdown", "restart"):
                panel.set_shut_down(item.kind == "shutdown")
        elif item.change == "cleared":
            panel.resolve(item.key, now, Condition.of(item))
        else:
            panel.report(Condition.of(item), now)
    panel.settle(now)


def _targets(panel: Panel, command: Command, trigger: Trigger) -> list[Alarm]:
    if command.id is not None and command.tag is None:
        if command.id == EVERY and trigger is Trigger.ACKNOWLEDGE:
            return [alarm for alarm in panel.alarms.values() if alarm.allows(trigger)]
        return [_named(panel, command.id, trigger)]
    by_tag = trigger in (Trigger.OUT_OF_SERVICE, Trigger.IN_SERVICE)
    if command.id is not None or command.tag is None or not by_tag:
        wanted = 'either "id" (an alarm) or "tag" (a sensor)' if by_tag else '"id", and no "tag"'
        raise UserError(f"The command {command.command!r} needs {wanted}.")
    panel.set_out_of_service(command.tag, trigger is Trigger.OUT_OF_SERVICE)
    point = ("sensor", command.tag)
    return [a for a in panel.alarms.values() if a.condition.point == point and a.allows(trigger)]


def _named(panel: Panel, id: str, trigger: Trigger) -> Alarm:
    alarm = panel.alarms.get(id)
    if alarm is None or alarm.state == "normal":
        raise UserError(f"{panel.asset!r} has no alarm {id!r}. It may have ended.")
    if not alarm.allows(trigger):
        verb, state = trigger.name.lower(), alarm.state.replace("_", " ")
        raise UserError(f"The command {verb!r} does not apply to {id!r}, which is {state}.")
    return alarm
