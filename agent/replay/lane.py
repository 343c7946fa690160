"""One worker's share of `validate`: some assets, from readings to finished lines."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agent.alarms.book import AlarmBook
from agent.alarms.settings import AlarmSettings
from agent.kpis.calculator import Kpis
from agent.payloads import AlarmEvent
from agent.replay import rows
from agent.replay.plan import ABSENT, Part
from agent.replay.reconciled import publishing, reconciled_lines
from agent.replay.workers import Desk
from agent.worklist.assessment import entries_of
from agent.worklist.entries import Entry
from agent.worklist.measurement import offsets_of
from agent.worklist.recent import Recent, Spread
from connectors.history.cells import Texts
from pipeline.engine import Pipeline
from pipeline.types import Block, Indices, Notice, Results, Status, Total


class Orders(NamedTuple):
    alarms: AlarmSettings
    time_digits: int
    keep_results: bool
    reconcile: bool = False


class Outcome(NamedTuple):
    """What a block gave."""

    result_lines: Texts
    kpi_lines: Texts
    statuses: Indices  # tags by statuses
    events: list[AlarmEvent]
    notices: list[tuple[str, Notice]]
    results: list[Results]  # for each asset, if the orders ask for them
    reconciled_lines: Texts | None = None
    totals: Sequence[tuple[str, Total]] = ()


class Lane:
    def __init__(self, parts: list[Part], orders: Orders) -> None:
        self._orders = orders
        self._names = [part.name for part in parts]
        specs = [publishing(p.asset.spec) if orders.reconcile else p.asset.spec for p in parts]
        pairs = list(zip(parts, specs, strict=True))
        self._pipelines = [Pipeline(spec, part.name, part.learned) for part, spec in pairs]
        self._kpis = [Kpis(part.asset.kpis, list(spec.tags), spec) for part, spec in pairs]
        self._recent = [Recent(len(part.columns)) for part in parts]
        self._book = AlarmBook(orders.alarms)
        self._edges = np.cumsum([0, *(len(part.columns) for part in parts)])
        self._shown = np.flatnonzero(np.concatenate([part.columns for part in parts]) != ABSENT)
        self._labels = [rows.cell(label) for part in parts for label in part.present]
        self._kpi_labels = [
            f"{rows.cell(part.name)},{rows.cell(kpi)}" for part in parts for kpi in part.asset.kpis
        ]

    def process(self, block: Block) -> Outcome:
        """The block holds the assets' columns side by side."""
        verdicts, kpi_values, events, notices = [], [], [], []
        for place, name in enumerate(self._names):
            own = np.s_[:, self._edges[place] : self._edges[place + 1]]
            results = self._pipelines[place].process(
                Block(block.time, block.values[own].copy(), block.quality[own].copy())
            )
            values, findings = self._kpis[place].process(results)
            results = self._kpis[place].complete(results) if self._orders.reconcile else results
            verdicts.append(results)
            self._recent[place].add(results)
            if self._orders.keep_results:
                self._recent[place].note_offsets(
                    offsets_of(self._pipelines[place], self._recent[place])
                )
            kpi_values.append(values)
            events += self._book.take(name, results, findings)
            notices += [(name, notice) for notice in results.notices]

        def column(field: str) -> NDArray[Any]:
            return np.hstack([getattr(each, field) for each in verdicts]).take(self._shown, axis=1)

        times = rows.iso_times(block.time, self._orders.time_digits)
        numbers = [column(field) for field in ("raw", "value", "reconciled", "uncertainty")]
        status = column("status")
        assets = zip(self._names, verdicts, self._kpis, kpi_values, strict=True)
        books = zip(self._names, (each.reconciliation for each in verdicts), strict=True)
        return Outcome(
            rows.result_lines(times, self._labels, numbers, status, column("fault")),
            rows.kpi_lines(times, self._kpi_labels, np.hstack(kpi_values)),
            np.column_stack([(status == each).sum(axis=0) for each in range(len(Status))]),
            events,
            notices,
            verdicts if self._orders.keep_results else [],
            reconciled_lines(times, assets) if self._orders.reconcile else None,
            [(name, total) for name, book in books if book for total in book.totals],
        )

    def last_totals(self) -> list[tuple[str, Total]]:
        each = zip(self._names, self._kpis, strict=True)
        return [(name, total) for name, kpis in each for total in kpis.totals.finish()]

    def entries(self) -> list[Entry]:
        """For the tags that the file has."""
        assets = zip(self._pipelines, self._recent, strict=True)
        every = [entry for pipeline, recent in assets for entry in entries_of(pipeline, recent)]
        return [every[column] for column in self._shown]

    def trails(self) -> list[Spread]:
        return [recent.trail for recent in self._recent]

    def vouchers(self) -> list[dict[str, list[str]]]:
        return [{tag: each.vouchers(tag) for tag in each.tags} for each in self._pipelines]


def open_lane(desk: Desk, parts: list[Part], orders: Orders) -> None:
    desk.kept = Lane(parts, orders)


def process_block(desk: Desk, block: Block) -> Outcome:
    return Lane.process(desk.kept, block)


def last_totals(desk: Desk) -> list[tuple[str, Total]]:
    return Lane.last_totals(desk.kept)


def list_entries(desk: Desk) -> list[Entry]:
    return Lane.entries(desk.kept)


def list_trails(desk: Desk) -> list[Spread]:
    return Lane.trails(desk.kept)


def list_vouchers(desk: Desk) -> list[dict[str, list[str]]]:
    return Lane.vouchers(desk.kept)
