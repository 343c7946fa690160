"""What the page remembers of the plant, in bounded memory."""

import time
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from agent.charts.figures import MOST_MARKS
from agent.charts.samples import pack, pack_plain, thin
from agent.outputs.interface import Agent, AssetView
from agent.payloads import AlarmEvent
from agent.web.history import History, shape_within
from agent.web.roster import Roster
from agent.worklist.entries import Entry, ranked
from pipeline.types import Floats, Notice, Records, Results

MOST_SAMPLES = 1000  # in one line of a plot
LIST_SHARE = 0.03  # of the agent's time for each list, however long a flood or a plant makes it

Item = TypeVar("Item")


class AssetWatch:
    """Its history has a column for each tag, then each balance, then each KPI."""

    def __init__(self, view: AssetView, depth: int, tiers: int) -> None:
        self.view, self.names = view, _names(view)
        self.columns = {tag: column for column, tag in enumerate(view.spec.tags)}
        self.first_kpi = len(self.columns) + len(view.spec.balances)
        self.latest: Results | None = None
        self.kpis: Floats = np.full(len(view.kpis.names), np.nan)
        self.notices: deque[Notice] = deque(maxlen=MOST_MARKS)
        self.history = History(len(self.names), depth, tiers)

    def take(self, results: Results, kpis: Floats) -> None:
        row = self.history.vacant_row()
        pack(results, row[:, : self.first_kpi])
        if kpis.size:
            pack_plain(results.time, kpis, row[:, self.first_kpi :])
            self.kpis = kpis[0]
        self.history.advance()
        self.latest = results
        self.notices.extend(results.notices)

    def trend(self, column: int, seconds: float) -> Records:
        """The last `seconds` of a column, or for 0 all that is kept."""
        since = self.latest.time[0] - seconds if self.latest and seconds else -np.inf
        return thin(self.history.read(column, since), MOST_SAMPLES)

    def peers(self, tag: str, alarm: AlarmEvent | None) -> list[str]:
        """Those that its alarm names come first."""
        named = alarm.evidence.peers if alarm else ()
        peers = dict.fromkeys([*named, *self.view.pipeline.vouchers(tag)])
        return [peer for peer in peers if peer != tag and peer in self.columns]


class Watch:
    def __init__(self, agent: Agent, megabytes: int, period: float) -> None:
        self.agent, views = agent, agent.assets
        shape = shape_within(megabytes, sum(len(_names(view)) for view in views.values()), period)
        self.assets = {name: AssetWatch(view, *shape) for name, view in views.items()}
        self.roster = Roster({name: view.spec.tags for name, view in views.items()})
        self.alarms = _Rationed(self._alarms)
        self.worklist = _Rationed(self._worklist)

    def frame(self, asset: str, results: Results, kpis: Floats) -> None:
        self.assets[asset].take(results, kpis)
        self.roster.take(asset, results)

    def _alarms(self) -> list[AlarmEvent]:
        """What needs an operator first; then the book's own order, worst and newest first."""
        return sorted(self.agent.alarms.alarms(), key=lambda alarm: not is_loud(alarm))

    def _worklist(self) -> list[Entry]:
        return ranked(one for each in self.agent.worklists.values() for one in each.entries)


class _Rationed(Generic[Item]):
    """A list that is made anew only as often as its cost allows."""

    def __init__(self, make: Callable[[], list[Item]]) -> None:
        self._make, self._items, self._expires = make, list[Item](), 0.0

    def __call__(self, *, afresh: bool = False) -> list[Item]:
        if afresh or time.monotonic() >= self._expires:
            began = time.thread_time()
            self._items = self._make()
            self._expires = time.monotonic() + (time.thread_time() - began) / LIST_SHARE
        return self._items


def is_loud(alarm: AlarmEvent) -> bool:
    """Present, and not shelved, folded or otherwise held back."""
    return alarm.state in ("unacknowledged", "acknowledged")


def _names(view: AssetView) -> list[str]:
    kinds = {"tag": view.spec.tags, "balance": view.spec.balances, "kpi": view.kpis.names}
    return [f"{kind} {name}" for kind, names in kinds.items() for name in names]
