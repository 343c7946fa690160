"""Files with the same columns are one export: they are sampled, weighed and settled together."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from connectors.history import date_order, vocabulary
from connectors.history.account import Account
from connectors.history.body import NoData
from connectors.history.cells import Cells, Row, Table, Texts, rectangle
from connectors.history.columns import Columns
from connectors.history.files import File, differ_in_words, origins
from connectors.history.header import Header, find_header
from connectors.history.layout import find_layout
from connectors.history.numbers import settle_decimal
from connectors.history.options import DateOrder, DecimalMark, ReadOptions
from connectors.history.sample import Form, Sample, draw
from connectors.history.tables import open_table
from connectors.history.timing import Timing, possible_timings
from pipeline.errors import UserError

_NARROW, _LEADING = 12, 3  # columns; a wider table's numbered tags are in front, or named as such
_FIRST_CELLS = 800  # kept of each file, to see which way its times run


class Part(NamedTuple):
    """One file of an export."""

    file: File
    table: Table
    header: Header
    first: list[Row]  # rows of data
    origin: tuple[str, str]

    def batches(self) -> Iterator[Cells]:
        for cells in self.table.batches(self.header.start, len(self.header.names)):
            yield cells._replace(origin=self.origin)


class FileError(UserError):
    """An error that already names its file."""


@contextmanager
def blaming(name: str) -> Iterator[None]:
    try:
        yield
    except FileError:
        raise
    except UserError as error:
        raise FileError(f"{name}: {error}") from error


class Export:
    def __init__(
        self,
        parts: list[Part],
        first: list[Row],
        files_named: bool,
        options: ReadOptions,
        account: Account,
    ) -> None:
        self.parts, self._options, self._account = parts, options, account
        self.name = parts[0].file.name + (" and others like it" if len(parts) > 1 else "")
        header = parts[0].header
        sample = Sample.of([[*row, *parts[0].origin] for row in first], len(header.names) + 2)
        with blaming(self.name):
            if len(parts) > 1 or not _is_plain(header, sample):
                timings = possible_timings(header, sample, options)
                finest = max(timings, key=lambda each: _variety(each, sample))
                drawn = draw((each.widened() for each in self._batches()), finest.columns)
                sample = drawn if len(drawn) else sample
            self.layout = find_layout(Columns(header, sample, options, files_named), account)

    def _batches(self) -> Iterator[Cells]:
        for part in self.parts:
            with blaming(part.file.name):
                yield from part.batches()

    def _dates(self) -> Iterator[Texts]:
        if (timing := self.layout.groups[0].timing).dated:
            yield from (timing.texts(cells).unique() for cells in self._batches())

    def date_order(self, exports: Sequence["Export"]) -> DateOrder:
        """Where its own dates leave the order open, those of the other files may settle it."""
        timing, part = self.layout.groups[0].timing, self.parts[0]
        if self._options.date_order or not timing.dated:
            return self._options.date_order or "ymd"
        first = rectangle(list(part.first), len(part.header.names), np.arange(len(part.first)), 0)
        example = max(timing.texts(first).to_pylist(), key=bool)
        hints = date_order.hints(part.header.names, part.first[0], part.file.name)
        try:
            order, reason = date_order.settle(self._dates(), example, hints)
        except date_order.OpenOrder:
            if len(exports) == 1:
                raise
            every = (dates for export in exports for dates in export._dates())
            order, reason = date_order.settle(every, example, hints)
        if reason:
            self._account.note(f"dates are {date_order.NAMES[order]} ({reason})")
        return order

    def decimal_mark(self) -> DecimalMark:
        columns = [c for group in self.layout.groups for c in (*group.values, *group.typed)]
        first = pa.array(
            [row[column] for row in self.parts[0].first for column in columns], pa.string()
        )
        numbers = chain([first], (cells.take(columns) for cells in self._batches()))
        mark = self._options.decimal or settle_decimal(numbers, self.parts[0].table.separator)
        self._account.note(f"decimal {mark}")
        return mark


def _variety(timing: Timing, sample: Sample) -> int:
    return len(timing.texts(sample).unique()) if timing.columns else 0


def _is_plain(header: Header, sample: Sample) -> bool:
    """Say whether the first rows already show a time and measurements, and nothing else."""
    width = len(header.names)
    if (sample.share(Form.TIME)[:width] > 0.5).sum() > 1 and width <= _NARROW:
        return False
    if (sample.share(Form.TEXT)[:width] > 0.5).any():
        return False
    unproven = [c for c in range(width) if not sample.counts[c, Form.DECIMAL] and c != header.time]
    unproven = [c for c in unproven if not sample.counts[c, Form.CLOCK]]
    if width <= _NARROW:
        return not unproven
    return not any(c < _LEADING or vocabulary.is_identity(header.names[c]) for c in unproven)


def find_exports(files: Sequence[File], options: ReadOptions, account: Account) -> list[Export]:
    alike: dict[tuple[object, ...], tuple[list[Part], list[Row]]] = {}
    for file, origin in zip(files, origins(files), strict=True):
        with blaming(file.name):
            try:
                table = open_table(file.path, options, account)
                header, data = find_header(table.head, options)
            except NoData:
                if len(files) == 1:
                    raise
                account.skip("files that hold no readings", 1, file.name)
                continue
        table.head = []  # thousands of files are open at once
        kind = table.separator, header.time, *header.names
        part = Part(file, table, header, data[: max(2, _FIRST_CELLS // len(data[0]))], origin)
        alike.setdefault(kind, ([], data))[0].append(part)
    if not alike:
        raise UserError("no file there holds readings. Give CSV, Excel or Parquet files.")
    named = differ_in_words(part.origin[-1] for parts, _ in alike.values() for part in parts)
    return [Export(parts, first, named, options, account) for parts, first in alike.values()]
