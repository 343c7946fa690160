"""`validate`: deal a file's blocks out to the lanes, and write what comes back."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from agent.payloads import encode
from agent.replay import lane, rows
from agent.replay.lane import Orders, Outcome
from agent.replay.plan import Part, select
from agent.replay.reconciled import RECONCILED_HEADER, TOTALS_HEADER, total_lines
from agent.replay.summary import Summary
from agent.replay.workers import Worker
from agent.storage import atomic_write
from agent.worklist.entries import Entry, ranked
from agent.worklist.sheet import worklist_csv
from connectors.history.reader import History
from pipeline.types import Block, Total

OFFSET_POINTS, SHORTEST_PIECE = 100, 64


class Destinations(NamedTuple):
    results: Path | None
    alarms: Path | None
    kpis: Path | None
    report: Path | None
    title: str
    reconciled: Path | None = None
    totals: Path | None = None
    worklist: Path | None = None


def replay(
    history: History,
    parts: list[Part],
    workers: list[Worker],
    orders: Orders,
    to: Destinations,
    progress: Callable[[float], None],
) -> Summary:
    summary = Summary([label for part in parts for label in part.present])
    lanes = list(zip(workers, _share(parts, len(workers)), strict=True))
    for started in [worker.submit(lane.open_lane, share, orders) for worker, share in lanes]:
        started()
    with ExitStack() as stack:
        results = to.results and _create(stack, to.results, rows.RESULTS_HEADER)
        kpis = to.kpis and _create(stack, to.kpis, rows.KPIS_HEADER)
        alarms = to.alarms and _create(stack, to.alarms, b"")
        reconciled = to.reconciled and _create(stack, to.reconciled, RECONCILED_HEADER)
        totals = to.totals and _create(stack, to.totals, TOTALS_HEADER)
        worklist = to.worklist and _create(stack, to.worklist, b"")
        ended: list[tuple[str, Total]] = []
        report = _Report(to.report, to.title, parts) if to.report else None
        for outcomes in _outcomes(_pieces(history) if report else history.blocks(), lanes):
            events = sorted((e for each in outcomes for e in each.events), key=lambda e: e.time)
            if results:
                results.write(rows.side_by_side([each.result_lines for each in outcomes]))
            if kpis:
                kpis.write(rows.side_by_side([each.kpi_lines for each in outcomes]))
            if reconciled:
                reconciled.write(rows.side_by_side([each.reconciled_lines for each in outcomes]))
            ended += (total for each in outcomes for total in each.totals if totals)
            if alarms:
                alarms.writelines(encode(event) + b"\n" for event in events)
            if report:
                report.add(outcomes)
            notices = [notice for each in outcomes for notice in each.notices]
            summary.add(np.vstack([each.statuses for each in outcomes]), events, notices)
            progress(summary.rows / history.rows)
        if totals:
            ended += (total for worker in workers for total in worker.submit(lane.last_totals)())
            totals.write(total_lines(ended))
        entries = _worklist(workers) if worklist or report else []
        if worklist:
            worklist.write(worklist_csv(entries))
        if report:
            report.write(workers, entries)
    return summary


def _worklist(workers: list[Worker]) -> list[Entry]:
    return ranked(entry for worker in workers for entry in worker.submit(lane.list_entries)())


def _create(stack: ExitStack, path: Path, header: bytes) -> BinaryIO:
    file = stack.enter_context(atomic_write(path))
    file.write(header)
    return file


def _share(parts: list[Part], lanes: int) -> list[list[Part]]:
    """Cut the assets, in order, into runs of about as many tags each, and none empty."""
    ends = np.cumsum([len(part.columns) for part in parts])
    cuts = [0]
    for cut in range(1, lanes):
        ideal = int(np.abs(ends - ends[-1] * cut / lanes).argmin()) + 1
        cuts.append(min(max(ideal, cuts[-1] + 1), len(parts) - lanes + cut))
    return [parts[start:end] for start, end in pairwise([*cuts, len(parts)])]


def _pieces(history: History) -> Iterator[Block]:
    """Short blocks, since a lane notes the offsets for the report after each."""
    size = max(history.rows // OFFSET_POINTS, SHORTEST_PIECE)
    for block in history.blocks():
        for start in range(0, len(block.time), size):
            piece = slice(start, start + size)
            yield Block(block.time[piece], block.values[piece], block.quality[piece])


def _outcomes(
    blocks: Iterator[Block], lanes: list[tuple[Worker, list[Part]]]
) -> Iterator[list[Outcome]]:
    """Keep one block in the works while the one before it is written and the next is read."""
    columns = [np.concatenate([part.columns for part in share]) for _, share in lanes]
    pending: list[Callable[[], Outcome]] = []
    for block in blocks:
        shares = [select(block, each) for each in columns]
        finished = [wait() for wait in pending]
        pending = [
            worker.submit(lane.process_block, share)
            for (worker, _), share in zip(lanes, shares, strict=True)
        ]
        if finished:
            yield finished
    yield [wait() for wait in pending]


class _Report:
    """Feeds the report builder, which can learn who vouches for whom only at the end."""

    def __init__(self, path: Path, title: str, parts: list[Part]) -> None:
        from agent.report.builder import Report

        self._report = Report(path, title)
        self._vouchers: list[dict[str, list[str]]] = [{} for _ in parts]
        self._records = [
            self._report.asset(part.name, part.asset.spec, vouchers.__getitem__)
            for part, vouchers in zip(parts, self._vouchers, strict=True)
        ]

    def add(self, outcomes: list[Outcome]) -> None:
        every = (results for each in outcomes for results in each.results)
        for record, results in zip(self._records, every, strict=True):
            record.add(results)

    def write(self, workers: list[Worker], worklist: list[Entry]) -> None:
        found = (each for worker in workers for each in worker.submit(lane.list_vouchers)())
        for vouchers, each in zip(self._vouchers, found, strict=True):
            vouchers.update(each)
        trails = (each for worker in workers for each in worker.submit(lane.list_trails)())
        for record, trail in zip(self._records, trails, strict=True):
            record.trail = trail
        self._report.write(worklist)
