"""`fit`: gather each asset's history on disk, and have the workers learn one asset at a time."""

import tempfile
from collections import deque
from collections.abc import Callable, Iterator
from typing import BinaryIO

import numpy as np

from agent.replay.model import MOST_ROWS, MOST_VALUES
from agent.replay.plan import Part, select
from agent.replay.workers import Desk, Worker
from agent.terminal import part_of
from connectors.history.reader import History
from pipeline.classify.training import Labelled
from pipeline.errors import UserError
from pipeline.fitting import Progress
from pipeline.labelled import fit_labelled
from pipeline.spec import AssetSpec
from pipeline.types import Arrays, Block, Mask, Survey

_STRETCHES = 10

Faults = dict[str, list[Labelled]]  # by asset


def learn(
    history: History,
    parts: list[Part],
    workers: list[Worker],
    faults: Faults | None,
    progress: Progress,
) -> Iterator[tuple[Arrays, Survey]]:
    """Give what was learned of each part, in order."""
    with tempfile.TemporaryFile(prefix="tagwarden-") as file:
        shelves, end = [], 0
        for part in parts:
            shelves.append(shelf := _Shelf(file, end, part, history.rows))
            end += shelf.size
        first = 0
        for block in history.blocks():
            for shelf in shelves:
                shelf.add(block, first)
            first += len(block.time)
        pending: deque[Callable[[], tuple[Arrays, Survey]]] = deque()
        for turn, (part, shelf) in enumerate(zip(parts, shelves, strict=True)):
            if len(pending) == len(workers):
                yield pending.popleft()()
            worker = workers[turn % len(workers)]
            known = (faults or {}).get(part.name, [])
            report = part_of(progress, turn, len(parts)) if worker.is_here else None
            name, spec = part.name, part.asset.spec
            pending.append(worker.submit(_fit, name, spec, shelf.block(), known, report))
        yield from (wait() for wait in pending)


def _fit(
    desk: Desk,
    name: str,
    spec: AssetSpec,
    block: Block,
    faults: list[Labelled],
    progress: Progress | None,
) -> tuple[Arrays, Survey]:
    try:
        return fit_labelled(spec, block, faults, progress)
    except UserError as error:
        raise UserError(f"asset {name}: {error}") from error


def chosen_rows(first: int, count: int, rows: int, tags: int) -> Mask:
    """Of a history too long to hold, take stretches spread evenly from its start to its end."""
    most = min(MOST_VALUES // tags, MOST_ROWS)
    if rows <= most:
        return np.ones(count, np.bool_)
    length = most // _STRETCHES
    starts = np.linspace(0, rows - length, _STRETCHES).astype(np.int64)
    places = np.arange(first, first + count)
    return places - starts[np.searchsorted(starts, places, side="right") - 1] < length


class _Shelf:
    """The region of a file that holds one asset's rows."""

    def __init__(self, file: BinaryIO, start: int, part: Part, rows: int) -> None:
        self._file, self._start, self._columns, self._rows = file, start, part.columns, rows
        tags = len(part.columns)
        self._row = np.dtype(
            [("time", "f8"), ("values", "f8", (tags,)), ("quality", "u1", (tags,))]
        )
        self.size = min(rows, MOST_VALUES // tags, MOST_ROWS) * self._row.itemsize
        self._filled = 0

    def add(self, block: Block, first: int) -> None:
        records = np.empty(len(block.time), self._row)
        records["time"], records["values"], records["quality"] = select(block, self._columns)
        chosen = chosen_rows(first, len(records), self._rows, len(self._columns))
        self._file.seek(self._start + self._filled)
        self._filled += self._file.write(records[chosen].tobytes())

    def block(self) -> Block:
        self._file.seek(self._start)
        records = np.frombuffer(self._file.read(self._filled), self._row)
        return Block(*(records[field].copy() for field in Block._fields))
