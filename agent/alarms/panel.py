"""The alarms of one asset: delays, suppression, folding and expiry around the transition table."""

import heapq
from collections.abc import Iterable

from msgspec import Struct, field

from agent.alarms.flood import FLOOD, REVIEW_SECONDS, FloodGauge, flood_condition
from agent.alarms.lifecycle import TRANSITIONS, Alarm, Condition, Trigger
from agent.alarms.settings import AlarmSettings
from agent.payloads import AlarmEvent, Event

RETURNED_SECONDS = 86_400.0  # how long a cleared alarm waits to be acknowledged


class PanelState(Struct):
    """All that a restart needs."""

    alarms: dict[str, Alarm] = {}
    shut_down: bool = False
    out_of_service: frozenset[str] = frozenset()  # tags
    gauge: FloodGauge = field(default_factory=FloodGauge)
    flood_review: float | None = None


class Panel:
    """Tell it what changed at one instant, then `settle` that instant and `drain` the events."""

    def __init__(self, asset: str, settings: AlarmSettings, state: PanelState) -> None:
        self.asset = asset
        self.settings = settings
        self.state = state
        self.alarms = state.alarms
        self.unsaved = False
        self._by_key = {alarm.condition.key: alarm for alarm in self.alarms.values()}
        self._by_point = {alarm.condition.point: alarm for alarm in self.alarms.values()}
        self._touched: dict[str, Alarm] = {}
        self._events: list[AlarmEvent] = []
        self._timers: list[tuple[float, str]] = []  # may hold stale entries, which do no harm
        self._reschedule()

    def report(self, condition: Condition, now: float) -> None:
        """A condition is present. Saying so again is harmless."""
        alarm = self._by_key.get(condition.key) or self._recurring(condition)
        if alarm is None:
            id = condition.key
            while id in self.alarms:  # an alarm keeps its first id through recurrences
                id += "-2"
            alarm = Alarm(id=id, condition=condition, reported=True, changed=now, since=now)
            self.alarms[id] = alarm
        elif alarm.reported and alarm.condition == condition:
            return
        before = alarm.condition
        self._unindex(alarm)
        alarm.condition = condition
        self._by_key[condition.key] = self._by_point[condition.point] = alarm
        if not alarm.reported:
            alarm.reported, alarm.changed = True, now
        if alarm.announced and condition != before:
            if condition.rank > before.rank and alarm.allows(Trigger.WORSEN):
                self.fire(alarm, Trigger.WORSEN, now)
            else:
                self._emit(alarm, "updated", now)
        if alarm.state == "folded":
            self._flood_changed([alarm], now)
        self._touched[alarm.id] = alarm

    def resolve(self, key: str, now: float, last_word: Condition | None = None) -> None:
        """A condition has ended, if it was there at all."""
        alarm = self._by_key.get(key)
        if alarm is None or not alarm.reported:
            return
        if last_word is not None and last_word.point == alarm.condition.point:
            alarm.condition = last_word
        alarm.reported, alarm.changed = False, now
        self._touched[alarm.id] = alarm

    def set_shut_down(self, shut_down: bool) -> None:
        if shut_down != self.state.shut_down:
            self.state.shut_down, self.unsaved = shut_down, True
            self._touched.update(self.alarms)

    def set_out_of_service(self, tag: str, out: bool) -> None:
        tags = self.state.out_of_service
        self.state.out_of_service, self.unsaved = tags | {tag} if out else tags - {tag}, True

    def fire(self, alarm: Alarm, trigger: Trigger, now: float) -> None:
        """The only place where an alarm changes state."""
        if alarm.state == "folded" and trigger is not Trigger.UNFOLD:
            self._review_flood_by(now + REVIEW_SECONDS)
        alarm.state, event = TRANSITIONS[alarm.state, trigger]
        if alarm.state == "normal" and alarm.present:
            alarm.state, resumed = TRANSITIONS["normal", self._arrival(alarm)]
            if resumed and not alarm.announced:
                event = resumed
        if alarm.state != "shelved":
            returned = alarm.state == "returned_unacknowledged"
            alarm.expires = now + RETURNED_SECONDS if returned else None
        if event == "raised":
            alarm.announced, alarm.by, alarm.comment, alarm.closing = True, None, None, None
        elif event == "cleared":
            event = event if alarm.announced else None
            alarm.announced = False
        if event is None and alarm.last and alarm.last.stands and alarm.state == "normal":
            event = "updated"  # or the broker would go on retaining it
        if event:
            self._emit(alarm, event, now)
        self._touched[alarm.id] = alarm

    def due(self, now: float) -> bool:
        """Whether `advance` and `drain` have anything to do."""
        return bool(self._events or (self._timers and self._timers[0][0] <= now))

    def advance(self, now: float) -> None:
        """Run each timer at its own time, so that events don't depend on how often we are asked."""
        while self._timers and (time := self._timers[0][0]) <= now:
            while self._timers and self._timers[0][0] == time:
                if alarm := self.alarms.get(heapq.heappop(self._timers)[1]):
                    self._touched[alarm.id] = alarm
            self.settle(time)

    def settle(self, now: float) -> None:
        arrivals = [alarm for alarm in list(self._touched.values()) if self._review(alarm, now)]
        self._admit(arrivals, now)
        if self.state.flood_review is not None and now >= self.state.flood_review:
            self._review_flood(now)
        for alarm in self._touched.values():
            if alarm.state == "normal" and not alarm.reported:
                self._forget(alarm)
            else:
                self._schedule(alarm)
        self.unsaved |= bool(self._touched)
        self._touched.clear()
        if len(self._timers) > 4 * len(self.alarms) + 100:
            self._reschedule()

    def drain(self) -> list[AlarmEvent]:
        events, self._events = self._events, []
        return events

    def _review(self, alarm: Alarm, now: float) -> bool:
        """Apply what time and the asset's state call for. True if the condition has just come."""
        if alarm.present and not alarm.reported and now >= self._delay_ends(alarm):
            alarm.present = False
            self.fire(alarm, Trigger.VANISH, now)
        if alarm.expires is not None and now >= alarm.expires:
            self.fire(alarm, Trigger.EXPIRE, now)
        if alarm.state == "suppressed" and not (alarm.announced or self._suppresses(alarm)):
            alarm.present = False  # so it comes anew, and a restart's flood is folded like any
            self.fire(alarm, Trigger.VANISH, now)
        if alarm.present:
            trigger = Trigger.SUPPRESS if self._suppresses(alarm) else Trigger.UNSUPPRESS
            if alarm.allows(trigger):
                self.fire(alarm, trigger, now)
        return alarm.reported and not alarm.present and now >= self._delay_ends(alarm)

    def _admit(self, arrivals: list[Alarm], now: float) -> None:
        """Raise what has just come, or fold it all if it makes a flood."""
        loud = []
        for alarm in arrivals:
            alarm.present, alarm.since = True, now
            trigger = self._arrival(alarm)
            may_fold = alarm.condition.foldable and alarm.allows(Trigger.FOLD)
            if trigger is Trigger.APPEAR and may_fold:
                loud.append(alarm)
            else:
                self.fire(alarm, trigger if alarm.allows(trigger) else Trigger.APPEAR, now)
        if not loud:
            return
        self.state.gauge.count(len(loud), now, self.settings)
        flooded = self.state.gauge.flooded(now, self.settings)
        for alarm in loud:
            self.fire(alarm, Trigger.FOLD if flooded else Trigger.APPEAR, now)
        if flooded:
            self._flood_changed(loud, now)

    def _flood_changed(self, folded: Iterable[Alarm], now: float) -> None:
        flood = self._by_key.get(FLOOD)
        rank = flood.condition.rank if flood and flood.reported else -1
        worse = any(alarm.condition.rank > rank for alarm in folded)
        self._review_flood_by(now if worse else now + REVIEW_SECONDS)

    def _review_flood_by(self, time: float) -> None:
        if self.state.flood_review is None or time < self.state.flood_review:
            self.state.flood_review, self.unsaved = time, True
            heapq.heappush(self._timers, (time, FLOOD))

    def _review_flood(self, now: float) -> None:
        """A flood ends when new alarms are rare again and the folded ones few enough to show."""
        folded = [alarm for alarm in self.alarms.values() if alarm.state == "folded"]
        self.state.flood_review, self.unsaved = None, True
        if flooded := self.state.gauge.flooded(now, self.settings):
            self._review_flood_by(self.state.gauge.subsides(self.settings))
        if flooded or 0 < self.settings.flood_count < 2 * len(folded):
            flood = self._by_key.get(FLOOD)
            onset = flood.changed if flood and flood.reported else now
            conditions = [alarm.condition for alarm in folded]
            self.report(flood_condition(self.asset, conditions, onset, self.settings), now)
        else:
            self.resolve(FLOOD, now)
            for alarm in folded:
                self.fire(alarm, Trigger.UNFOLD, now)
        if (flood := self._by_key.get(FLOOD)) and self._review(flood, now):
            flood.present, flood.since = True, now
            self.fire(flood, Trigger.APPEAR, now)

    def _arrival(self, alarm: Alarm) -> Trigger:
        tags = alarm.condition.tags
        if alarm.condition.kind == "sensor" and tags and self.state.out_of_service >= set(tags):
            return Trigger.OUT_OF_SERVICE
        return Trigger.SUPPRESS if self._suppresses(alarm) else Trigger.APPEAR

    def _suppresses(self, alarm: Alarm) -> bool:
        wanted = self.state.shut_down and self.settings.suppress_when_shut_down
        return wanted and alarm.condition.routine

    def _delay_ends(self, alarm: Alarm) -> float:
        if alarm.id == FLOOD:  # its members have waited already
            return alarm.changed
        delay = self.settings.on_delay if alarm.reported else self.settings.off_delay
        return alarm.changed + delay

    def _recurring(self, condition: Condition) -> Alarm | None:
        """An ended condition's alarm that is shelved, or not yet cleared, takes its recurrence."""
        alarm = self._by_point.get(condition.point)
        if alarm is None or alarm.reported:
            return None
        if alarm.state in ("normal", "returned_unacknowledged"):
            self._touched.pop(alarm.id, None)
            self._forget(alarm)
            return None
        return alarm

    def _reschedule(self) -> None:
        review = self.state.flood_review
        self._timers = [] if review is None else [(review, FLOOD)]
        for alarm in self.alarms.values():
            self._schedule(alarm)

    def _schedule(self, alarm: Alarm) -> None:
        if alarm.reported != alarm.present:
            heapq.heappush(self._timers, (self._delay_ends(alarm), alarm.id))
        if alarm.expires is not None:
            heapq.heappush(self._timers, (alarm.expires, alarm.id))

    def _emit(self, alarm: Alarm, event: Event, now: float) -> None:
        alarm.last = alarm.describe(self.asset, event, now)
        self._events.append(alarm.last)

    def _unindex(self, alarm: Alarm) -> None:
        if self._by_key.get(alarm.condition.key) is alarm:
            del self._by_key[alarm.condition.key]
        if self._by_point.get(alarm.condition.point) is alarm:
            del self._by_point[alarm.condition.point]

    def _forget(self, alarm: Alarm) -> None:
        self._unindex(alarm)
        del self.alarms[alarm.id]
