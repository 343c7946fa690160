"""The columns from which a table's times could be read."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from connectors.history import vocabulary
from connectors.history.body import find_column
from connectors.history.cells import Cells, Texts, distinct, matches
from connectors.history.header import Header
from connectors.history.options import ReadOptions
from connectors.history.sample import Form, Sample
from connectors.history.times import (
    BARE_RANGE,
    DAY,
    calendar_unit,
    day_numbers,
    durations,
    take_apart,
)
from connectors.history.zones import is_zone, zone_in
from pipeline.types import Floats

_MOST_ZONES = 12


class Timing(NamedTuple):
    columns: tuple[int, ...] = ()  # one column, date and clock, or none
    dated: bool = False  # or else it counts
    ranged: bool = False  # 08:00-08:30 is half an hour, and not a time with its offset
    milliseconds: int | None = None
    zone: int | None = None

    @property
    def used(self) -> set[int]:
        return {each for each in (*self.columns, self.milliseconds, self.zone) if each is not None}

    def texts(self, cells: Cells | Sample) -> Texts:
        """Give each row's time as one text, also where date and clock have a column each."""
        if len(self.columns) == 1:
            return cells.take(self.columns)
        dates = pc.replace_substring_regex(cells.take(self.columns[:1]), r"[T ]00?:00(:00)?$", "")
        clocks = pc.replace_substring_regex(cells.take(self.columns[1:]), BARE_RANGE, r"\1:\2")
        return pc.binary_join_element_wise(dates, clocks, " ")

    def fractions(self, cells: Cells | Sample) -> Floats | float:
        if self.milliseconds is None:
            return 0.0
        texts = cells.take([self.milliseconds])
        counts = pc.if_else(matches(texts, r"^\d{1,3}$"), texts, "0").cast("float64")
        return np.asarray(counts.to_numpy() / 1000)

    def rough(self, sample: Sample) -> Floats:
        """Give times well enough to order them, before date order and zone are settled."""
        if not self.columns:
            return np.arange(len(sample), dtype=float)
        if not self.dated:
            numbers = sample.numbers(self.columns[0])
            return np.where(np.isnan(numbers), durations(self.texts(sample)), numbers)
        texts, places = distinct(self.texts(sample))
        stamps = take_apart(texts)
        days = min((day_numbers(stamps, order) for order in ("dmy", "mdy", "ymd")), key=_sprawl)
        offsets = 0 if self.ranged else np.nan_to_num(stamps.offset)
        return np.asarray((days * DAY + stamps.clock - offsets)[places] + self.fractions(sample))


def _sprawl(days: Floats) -> tuple[int, float]:
    real = days[np.isfinite(days)]
    return -len(real), float(np.ptp(real)) if len(real) else 0


def possible_timings(header: Header, sample: Sample, options: ReadOptions) -> list[Timing]:
    """Give every column that could date the rows, the likeliest by its name first."""
    if header.time is None:
        return [Timing()]
    columns = np.flatnonzero(sample.share(Form.TIME) > 0.5).tolist()
    if sample.counts[header.time, Form.TIME] and header.time not in columns:
        columns.append(header.time)
    timings = [_dated(header, sample, column) for column in columns]
    if header.time not in columns:
        timings.append(_with_extras(header, sample, Timing((header.time,))))
    for column, name in enumerate(header.names):
        timely = vocabulary.ABOUT_TIME.fullmatch(name) and not vocabulary.MEASURED.fullmatch(name)
        if timely and column not in (header.time, *columns):
            counts = sample.numbers(column)
            if calendar_unit(np.nanmax(counts, initial=0)) not in (None, "excel"):
                timings.append(Timing((column,)))
    if options.time_column:
        column = find_column(header.names, options.time_column, "--time-column")
        chosen = [each for each in timings if column in each.columns] or [Timing((column,))]
        return [chosen[0], *(each for each in timings if each != chosen[0])]
    return sorted(timings, key=lambda each: (not each.dated, rank(header, sample, each)))


def rank(header: Header, sample: Sample, timing: Timing) -> tuple[bool, bool, bool, bool]:
    """Lower is likelier: the moment of the reading, with its zone, under a usual name."""
    name = header.names[timing.columns[0]]
    example = (sample.words(timing.columns[-1]) or [""])[0]
    zoned = zone_in(name) or (
        not timing.ranged and re.search(r":\d\d.*(Z|[+-]\d\d:?\d\d)$", example)
    )
    return (
        bool(vocabulary.BOOKKEEPING.fullmatch(name)),
        bool(vocabulary.END.fullmatch(name)),
        not zoned,
        not vocabulary.TIME.fullmatch(name),
    )


def _dated(header: Header, sample: Sample, column: int) -> Timing:
    columns: tuple[int, ...] = (column,)
    clocks = np.flatnonzero(sample.share(Form.CLOCK) > 0.5).tolist()
    if clocks and all(
        ":" not in cell or re.search("[T ]00?:00(:00)?$", cell) for cell in sample.words(column)
    ):
        beside = min(clocks, key=lambda each: (abs(each - column), each < column))
        if abs(beside - column) == 1 or vocabulary.ABOUT_TIME.fullmatch(header.names[beside]):
            columns += (beside,)
    timing = Timing(columns, dated=True, ranged=_is_ranged(sample.take(columns[-1:])))
    return _with_extras(header, sample, timing)


def _is_ranged(texts: Texts) -> bool:
    """An offset is one that some place has, and does not move along with the clock."""
    pattern = r"(?P<start>\d\d?:\d\d(?::\d\d)?) ?-(?P<end>\d\d?:\d\d)(?: ?[A-Za-z]+)?$"
    found = pc.extract_regex(pc.unique(texts), pattern).drop_null()
    starts, ends = (pc.unique(pc.struct_field(found, each)) for each in ("start", "end"))
    unreal = ~matches(ends, r"^(0?\d|1[0-2]):00$|^0?[239]:30$")
    return bool(unreal.any() or len(ends) > max(2, len(starts) / 2))


def _with_extras(header: Header, sample: Sample, timing: Timing) -> Timing:
    """Add a column of milliseconds, and one of zones."""
    after = max(timing.columns) + 1
    if after < len(header.names) and vocabulary.MILLISECONDS.fullmatch(header.headings[after]):
        words = sample.words(after)
        if all(re.fullmatch(r"\d{1,3}", word) for word in words):
            timing = timing._replace(milliseconds=after)
    worded = sample.share(Form.TEXT) > 0.9
    for column, name in enumerate(header.headings):
        if column in timing.columns or sample.counts[column, Form.TIME]:
            continue
        named = vocabulary.ZONE.fullmatch(name) or vocabulary.ZONE_OFFSET.fullmatch(name)
        few = bool(named) and sample.variety(column) <= _MOST_ZONES
        if few or (worded[column] and all(map(is_zone, sample.words(column)))):
            return timing._replace(zone=column)
    return timing
