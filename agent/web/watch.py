"""What the page remembers of the plant, in bounded memory."""

import time
from collections import deque
from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple

import numpy as np

from agent.alarms.book import AlarmBook
from agent.charts.figures import MOST_MARKS, Span
from agent.charts.samples import pack, pack_plain, thin
from agent.outputs.interface import AssetView
from agent.payloads import AlarmEvent
from agent.web.history import History, depth_within
from agent.web.roster import Roster
from pipeline.types import Floats, Notice, Records, Results

MOST_EPISODES = 5000
MOST_SAMPLES = 1000  # in one line of a plot
ALARM_LIST_SHARE = 0.03  # of the agent's time, however many alarms a flood brings


class Episode(NamedTuple):
    asset: str
    tags: tuple[str, ...]
    span: Span

    @classmethod
    def of(cls, alarm: AlarmEvent) -> "Episode":
        label = (alarm.fault or f"{alarm.kind} alarm").replace("_", " ")
        end = None if alarm.active else _seconds(alarm.time)
        return cls(alarm.asset, alarm.tags, Span(label, _seconds(alarm.evidence.onset), end))


class AssetWatch:
    """Its history has a column for each tag, then each balance, then each KPI."""

    def __init__(self, view: AssetView, depth: int) -> None:
        self.view = view
        self.columns = {tag: column for column, tag in enumerate(view.spec.tags)}
        self.first_kpi = len(self.columns) + len(view.spec.balances)
        self.latest: Results | None = None
        self.kpis: Floats = np.full(len(view.kpis.names), np.nan)
        self.notices: deque[Notice] = deque(maxlen=MOST_MARKS)
        self._history = History(_width(view), depth)

    def take(self, results: Results, kpis: Floats) -> None:
        row = self._history.vacant_row()
        pack(results, row[:, : self.first_kpi])
        if kpis.size:
            pack_plain(results.time, kpis, row[:, self.first_kpi :])
            self.kpis = kpis[0]
        self._history.advance()
        self.latest = results
        self.notices.extend(results.notices)

    def trend(self, column: int, seconds: float) -> Records:
        """The last `seconds` of a column, or for 0 all that is kept."""
        since = self.latest.time[0] - seconds if self.latest and seconds else -np.inf
        return thin(self._history.read(column, since), MOST_SAMPLES)


class Watch:
    def __init__(self, assets: Mapping[str, AssetView], book: AlarmBook, megabytes: int) -> None:
        depth = depth_within(megabytes, sum(_width(view) for view in assets.values()))
        self.assets = {name: AssetWatch(view, depth) for name, view in assets.items()}
        self.roster = Roster({name: list(view.spec.tags) for name, view in assets.items()})
        self.ended: deque[Episode] = deque(maxlen=MOST_EPISODES)
        self.book = book
        self._alarms: list[AlarmEvent] = []
        self._alarms_expire = 0.0

    def frame(self, asset: str, results: Results, kpis: Floats) -> None:
        self.assets[asset].take(results, kpis)
        self.roster.take(asset, results)

    def alarm(self, event: AlarmEvent) -> None:
        if event.event == "cleared":
            self.ended.append(Episode.of(event))

    def alarms(self, *, afresh: bool = False) -> list[AlarmEvent]:
        """What needs an operator first; then the book's own order, worst and newest first."""
        if afresh or time.monotonic() >= self._alarms_expire:
            began = time.thread_time()
            self._alarms = sorted(self.book.alarms(), key=lambda alarm: not is_loud(alarm))
            self._alarms_expire = time.monotonic() + (time.thread_time() - began) / ALARM_LIST_SHARE
        return self._alarms


def is_loud(alarm: AlarmEvent) -> bool:
    """Present, and not shelved, folded or otherwise held back."""
    return alarm.state in ("unacknowledged", "acknowledged")


def _width(view: AssetView) -> int:
    return len(view.spec.tags) + len(view.spec.balances) + len(view.kpis.names)


def _seconds(iso_time: str) -> float:
    return datetime.fromisoformat(iso_time).timestamp()
