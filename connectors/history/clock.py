"""Turn the time cells of a table into seconds since 1970, in UTC."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from connectors.history import date_order
from connectors.history.account import Account
from connectors.history.cells import Cells, Row, Table, Texts, distinct, matches
from connectors.history.layout import Layout
from connectors.history.numbers import read_number
from connectors.history.options import DateOrder, ReadOptions, TimeUnit
from connectors.history.times import DAY, day_numbers, looks_like_time, take_apart
from connectors.history.zones import Zone
from pipeline.errors import UserError
from pipeline.types import Floats, Indices

_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "excel": DAY}
_EXCEL_1970 = 25_569
_LATEST = 7.2e9  # the year 2198
_UNIT_WORDS: dict[TimeUnit, str] = {
    "ms": "ms|millis|milliseconds",
    "s": "s|secs?|seconds?",
    "min": "min|minutes?",
    "h": "h|hrs?|hours?",
}


class Clock:
    def __init__(self, table: Table, layout: Layout, options: ReadOptions, account: Account):
        self._account = account
        self._unit: TimeUnit | None = None
        self._order: DateOrder = options.date_order or "ymd"
        self._period = options.period or 1.0
        self._rows_seen = 0
        columns = layout.groups[0].time
        texts = [" ".join(row[column] for column in columns) for row in layout.sample]
        if not columns:
            account.note(f"no time column: rows are {self._period:g} s apart, from 1970")
        elif not looks_like_time(texts[0]):
            name = layout.names[columns[0]]
            self._unit = options.time_unit or _numeric_unit(name, texts[0])
            origin = "spreadsheet days" if self._unit == "excel" else f"{self._unit} since 1970"
            account.note(f"times are {origin}")
        elif not options.date_order:
            hints = _hints(layout.names, layout.sample[0])
            self._order, reason = date_order.settle(_all_times(table, layout), texts[0], hints)
            if reason:
                account.note(f"dates are {date_order.NAMES[self._order]} ({reason})")
        self._zone = Zone(options.timezone, self._is_newest_first(texts), account)

    def read(self, cells: Cells, columns: tuple[int, ...], series: Indices) -> Floats:
        """Give each row's time, or NaN. `series` tells apart the rows of different tags."""
        if not columns:
            self._rows_seen += len(series)
            return (
                np.arange(self._rows_seen - len(series), self._rows_seen, dtype=float)
                * self._period
            )
        texts, places = distinct(time_texts(cells, columns))
        local, offsets = (each[places] for each in self._local(texts))
        times = local - offsets
        unzoned = np.isnan(offsets) & np.isfinite(local)
        if unzoned.any():
            times[unzoned] = self._zone.to_utc(local[unzoned], series[unzoned])
        return np.round(times, 6)

    def _local(self, texts: Texts) -> tuple[Floats, Floats]:
        if self._unit:
            local = self._counted(texts)
            return local, np.full(len(local), np.nan if self._unit == "excel" else 0.0)
        stamps = take_apart(texts)
        local = day_numbers(stamps, self._order) * DAY + stamps.clock
        return local, self._zone.stated_offsets(stamps)

    def _counted(self, texts: Texts) -> Floats:
        texts = pc.replace_substring(texts, ",", ".")
        readable = matches(texts, r"^-?\d+\.?\d*([eE][+-]?\d+)?$")
        counts: Floats = pc.if_else(readable, texts, "nan").cast(pa.float64()).to_numpy()
        if self._unit == "excel":
            seconds = np.round((counts - _EXCEL_1970) * DAY, 3)
            whole = np.round(seconds)  # a day's fraction is often saved with too few digits
            seconds = np.where(np.abs(seconds - whole) < 0.005, whole, seconds)
        else:
            seconds = counts * _SECONDS[self._unit or "s"]
        return np.where(np.abs(seconds) < _LATEST, seconds, np.nan)

    def _is_newest_first(self, texts: list[str]) -> bool:
        if self._unit:
            times = self._counted(pa.array(texts))
        else:
            stamps = take_apart(pa.array(texts))
            times = day_numbers(stamps, self._order) * DAY + stamps.clock
        steps = np.diff(times)
        return bool((steps < 0).sum() > (steps > 0).sum())


def time_texts(cells: Cells, columns: tuple[int, ...]) -> Texts:
    """Give each row's time as one text, also where date and clock have a column each."""
    if len(columns) == 1:
        return cells.take(columns)
    dates = pc.replace_substring_regex(cells.take(columns[:1]), r"[T ]00?:00(:00)?$", "")
    return pc.binary_join_element_wise(dates, cells.take(columns[1:]), " ")


def _all_times(table: Table, layout: Layout) -> Iterator[Texts]:
    for cells in table.batches(layout.start, len(layout.names)):
        yield pc.unique(time_texts(cells, layout.groups[0].time))


def _calendar_unit(count: float) -> TimeUnit | None:
    """Give the unit in which a count is a date between 1990 and 2100, if there is one."""
    if 32_874 <= count < 73_051:
        return "excel"
    units: tuple[TimeUnit, ...] = ("s", "ms", "us", "ns")
    return next((unit for unit in units if 6.3e8 <= count * _SECONDS[unit] < 4.1e9), None)


def _numeric_unit(name: str, text: str) -> TimeUnit:
    calendar = _calendar_unit(read_number(text.replace(",", "."), "point")[0])
    if calendar and calendar != "excel":
        return calendar
    for unit, words in _UNIT_WORDS.items():
        if re.search(f"(^|[^a-z])({words})($|[^a-z])", name.lower()):
            return unit
    if calendar:
        return calendar
    raise UserError(
        f"the time column {name!r} holds values such as {text!r}, which are not dates. If they "
        "count time, give --time-unit (s, ms, min, h or excel); or else give --time-column."
    )


def _hints(names: Row, row: Row) -> list[float]:
    """Read the numeric time columns that some systems write beside the text."""
    hints = []
    for name, text in zip(names, row, strict=True):
        if re.search("time|date|stamp", name, re.IGNORECASE):
            count = read_number(text.replace(",", "."), "point")[0]
            days = [count, count / 1e6]  # WinCC's Time_ms is in millionths of a day
            hints += [count, count / 1e3, *((each - _EXCEL_1970) * DAY for each in days)]
    return hints
