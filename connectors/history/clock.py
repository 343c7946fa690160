"""Turn the time cells of one file into seconds since 1970, in UTC."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from connectors.history import date_order, preamble
from connectors.history.account import Account
from connectors.history.cells import Cells, Row, Texts, distinct, matches
from connectors.history.header import Header
from connectors.history.options import DateOrder, ReadOptions, TimeUnit
from connectors.history.sample import Form, Sample
from connectors.history.times import (
    DAY,
    EXCEL_1970,
    SECONDS,
    calendar_unit,
    day_numbers,
    durations,
    looks_like_time,
    take_apart,
    unit_named,
)
from connectors.history.timing import Timing
from connectors.history.zones import Zone, file_zone, zone_in
from pipeline.errors import UserError
from pipeline.types import Floats, Indices

_LATEST = 7.2e9  # the year 2198


class Clock:
    def __init__(
        self,
        header: Header,
        first: list[Row],
        timing: Timing,
        order: DateOrder,
        options: ReadOptions,
        account: Account,
    ) -> None:
        self._header, self._order, self._options, self._account = header, order, options, account
        self._unit: TimeUnit = "s"
        self._origin = 0.0
        self._step = 1.0  # seconds that a row, or one count, stands for
        self._rows_seen, self._last_clock = 0, np.nan
        self._clocked = False  # counts are written as 01:30:00
        sample = Sample.of(
            [[row[each] for each in timing.columns] for row in first], len(timing.columns) or 1
        )
        own = timing._replace(columns=tuple(range(len(timing.columns))), milliseconds=None)
        rough = own.rough(sample)
        steps = np.diff(rough)
        titles = [" ".join([header.names[c], header.units[c]]) for c in timing.columns]
        self._heading_zone = zone_in(" ".join(titles))
        name = options.timezone or self._heading_zone
        name = name or (
            None if timing.zone is not None else file_zone(header.above[: header.line - 1])
        )
        self._zone = Zone(name, bool((steps < 0).sum() > (steps > 0).sum()), account)
        if name and not options.timezone:
            account.note(f"the header states the zone {name} (see --timezone)")
        if timing.ranged:
            account.note("a range of times stands for its start")
        if not timing.columns:
            self._origin = self._start(0.0) or 0.0
            self._step = options.period or preamble.stated_step(header.above) or 1.0
            since = "the start" if self._origin else "1970"
            account.note(f"no time column: rows are {self._step:g} s apart, from {since}")
        elif not timing.dated:
            self._settle_count(sample, timing.columns[0], rough[np.isfinite(rough)])

    def read(self, cells: Cells, timing: Timing, series: Indices) -> Floats:
        """Give each row's time, or NaN. `series` tells apart the rows of different tags."""
        if not timing.columns:
            self._rows_seen += len(series)
            rows = np.arange(self._rows_seen - len(series), self._rows_seen, dtype=float)
            return self._origin + rows * self._step
        texts, places = distinct(timing.texts(cells))
        local, offsets = (each[places] for each in self._local(texts, timing))
        if self._clocked:
            local = self._past_midnight(local)
        local = local + timing.fractions(cells)
        times = local - offsets
        unzoned = np.flatnonzero(np.isnan(offsets) & np.isfinite(local))
        if len(unzoned) and timing.zone is not None and not self._heading_zone:
            zones, heading = cells.take([timing.zone], unzoned), self._header.names[timing.zone]
            times[unzoned] = self._zone.by_row(local[unzoned], series[unzoned], zones, heading)
        elif len(unzoned):
            times[unzoned] = self._zone.to_utc(local[unzoned], series[unzoned])
        return np.round(times, 6)

    def _local(self, texts: Texts, timing: Timing) -> tuple[Floats, Floats]:
        if not timing.dated:
            local = self._origin + (durations(texts) if self._clocked else self._counted(texts))
            return local, np.full(len(local), np.nan if self._unit == "excel" else 0.0)
        stamps = take_apart(texts)
        if timing.ranged:
            stamps.offset[:] = np.nan
        local = day_numbers(stamps, self._order) * DAY + stamps.clock
        return local, self._zone.stated_offsets(stamps)

    def _counted(self, texts: Texts) -> Floats:
        texts = pc.replace_substring(texts, ",", ".")
        readable = matches(texts, r"^[+-]?\d+\.?\d*([eE][+-]?\d+)?$")
        counts: Floats = pc.if_else(readable, texts, "nan").cast(pa.float64()).to_numpy()
        if self._unit == "excel":
            seconds = np.round((counts - EXCEL_1970) * DAY, 3)
            whole = np.round(seconds)  # a day's fraction is often saved with too few digits
            seconds = np.where(np.abs(seconds - whole) < 0.005, whole, seconds)
        else:
            seconds = counts * self._step * SECONDS[self._unit]
        return np.where(np.abs(seconds) < _LATEST, seconds, np.nan)

    def _past_midnight(self, times: Floats) -> Floats:
        """A clock with no date starts again each day."""
        real = np.flatnonzero(np.isfinite(times))
        if len(real):
            fall = -np.diff(times[real], prepend=self._last_clock)
            days = np.cumsum(fall > DAY / 2) * DAY
            times[real] += days
            self._origin, self._last_clock = self._origin + days[-1], times[real[-1]]
        return times

    def _settle_count(self, sample: Sample, column: int, counts: Floats) -> None:
        name = self._header.names[column]
        example = sample.take([0])[0].as_py()
        first = counts[0] if len(counts) else np.nan
        self._clocked = bool(sample.share(Form.CLOCK)[0] > 0.5)
        unit = (
            "s" if self._clocked else self._options.time_unit or self._stated_unit(column, counts)
        )
        if unit is None:
            raise UserError(
                f"the time column {name!r} holds values such as {example!r}, which are not dates. "
                "If they count time, give --time-unit (s, ms, min, h or excel); or else give "
                "--time-column."
            )
        self._unit = unit
        if unit == "excel":
            self._account.note("times are spreadsheet days")
            return
        start = None if calendar_unit(first) == unit else self._start(first * self._clocked)
        if start is None and self._clocked:
            raise UserError(
                f"the time column {name!r} holds times such as {example!r}, with no date. Give "
                "that of the first row, as in --start-time 2024-01-31."
            )
        self._origin = start or 0.0
        if start is None:
            cure = "" if calendar_unit(first) == unit else " (see --start-time)"
            self._account.note(f"times are {unit} since 1970{cure}")

    def _stated_unit(self, column: int, counts: Floats) -> TimeUnit | None:
        calendar = calendar_unit(counts[0]) if len(counts) else None
        if calendar and calendar != "excel":
            return calendar
        name, above = self._header.names[column], self._header.above
        if named := unit_named(name) or unit_named(self._header.units[column]) or calendar:
            return named
        steps = np.diff(np.unique(counts))
        if len(steps) and (step := preamble.stated_step(above)):
            for unit, seconds in SECONDS.items():
                if abs(np.median(steps) * seconds / step - 1) < 0.05:
                    return unit
            if (steps == 1).all():  # it counts samples
                self._step = step
                return "s"
        return "s" if name == "X_Value" else None

    def _start(self, first_clock: float) -> float | None:
        """Give the moment from which times count: the start, or its midnight for times of day."""
        text = self._options.start_time or preamble.stated_start(self._header.above)
        if not text:
            return None
        stamps = take_apart(pa.array([text]))
        order = self._options.date_order or "ymd"
        if not self._options.date_order and looks_like_time(text):
            order = date_order.settle([pa.array([text])], text, [])[0]
        clock = stamps.clock[0]
        of_day = self._clocked and abs(first_clock - clock) < first_clock
        local = day_numbers(stamps, order) * DAY + (0 if of_day else clock)
        start = local - self._zone.stated_offsets(stamps)
        if np.isnan(start[0]) and np.isfinite(local[0]):
            start = self._zone.to_utc(local, np.zeros(1, np.int64))
        if np.isnan(start[0]):
            raise UserError(f"the start {text!r} is no time. Give --start-time 2024-01-31T13:00.")
        self._account.note("times count from the stated start (see --start-time)")
        return float(start[0])
