"""Settle whether 01/02/03 begins with its day, its month or its year."""

import re
from collections.abc import Iterable
from typing import get_args

import numpy as np
import pyarrow as pa

from connectors.history.cells import Row, Texts
from connectors.history.numbers import read_number
from connectors.history.options import DateOrder
from connectors.history.times import DAY, EXCEL_1970, Stamps, day_numbers, take_apart
from pipeline.errors import UserError

NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_LONGEST_NIGHT = 6 * 3600


class OpenOrder(UserError):
    """More than one order fits."""


class _Reading:
    """The file's days under one order."""

    def __init__(self, order: DateOrder) -> None:
        self.order = order
        self.impossible = 0
        self.spans: dict[float, tuple[float, float]] = {}  # day: its first and last clock time

    def add(self, stamps: Stamps) -> None:
        days = day_numbers(stamps, self.order)
        real = np.isfinite(days + stamps.clock)
        self.impossible += int((~real).sum())
        if not real.any():
            return
        order = np.lexsort((stamps.clock[real], days[real]))
        days, clock = days[real][order], stamps.clock[real][order]
        starts = np.unique(days, return_index=True)[1]
        ends = np.append(starts[1:], len(days)) - 1
        for day, first, last in zip(days[starts], clock[starts], clock[ends], strict=True):
            earliest, latest = self.spans.get(day, (first, last))
            self.spans[day] = min(earliest, first), max(latest, last)

    def midnights(self) -> int:
        """Count the nights through which logging runs on into the next day."""
        return sum(
            DAY - last + self.spans[day + 1][0] <= _LONGEST_NIGHT
            for day, (_, last) in self.spans.items()
            if day + 1 in self.spans
        )


def hints(names: Row, row: Row, file: str) -> list[float]:
    """Read a numeric time written beside the text, and a date in the file's name."""
    found = []
    for name, text in zip(names, row, strict=True):
        if re.search("time|date|stamp", name, re.IGNORECASE):
            count = read_number(text.replace(",", "."), "point")[0]
            days = [count, count / 1e6]  # WinCC's Time_ms is in millionths of a day
            found += [count, count / 1e3, *((each - EXCEL_1970) * DAY for each in days)]
    if date := re.search(r"(?<!\d)(20\d\d)[-_]?([01]\d)[-_]?([0-3]\d)[^/\\]*$", file):
        day = day_numbers(take_apart(pa.array(["-".join(date.groups())])), "ymd")[0]
        found.append((day + 0.5) * DAY)
    return found


def settle(batches: Iterable[Texts], example: str, hints: list[float]) -> tuple[DateOrder, str]:
    """Give the order and the reason for it, reading no further than needed.

    `hints` are times, in seconds since 1970, that other columns give for `example`.
    """
    first = take_apart(pa.array([example]))
    if first.digits[0, 0] == 4:
        return "ymd", ""
    if 0 in first.digits[0, :2]:
        return "dmy", ""
    readings = [_Reading(order) for order in get_args(DateOrder)]
    for texts in batches:
        stamps = take_apart(texts)
        for reading in readings:
            reading.add(stamps)
        fewest = min(reading.impossible for reading in readings)
        readings = [reading for reading in readings if reading.impossible == fewest]
        if len(readings) == 1:
            return readings[0].order, "no other order gives real dates"
    if len(readings[0].spans) < 2 and all(each.spans == readings[0].spans for each in readings):
        return readings[0].order, "every order gives the same date"
    return _weigh(readings, first, example, hints)


def _weigh(
    readings: list[_Reading], first: Stamps, example: str, hints: list[float]
) -> tuple[DateOrder, str]:
    orders = [reading.order for reading in readings]
    hinted = [
        order
        for order in orders
        if any(abs(day_numbers(first, order)[0] * DAY + first.clock[0] - t) < DAY for t in hints)
    ]
    if len(hinted) == 1:
        return hinted[0], "a second time column or the file's name agrees"
    best, runner_up = sorted(readings, key=_Reading.midnights, reverse=True)[:2]
    if best.midnights() > 2 * runner_up.midnights():
        return best.order, "logging runs on through midnight only in that order"
    if "dmy" in orders and "." in example[:3]:
        return "dmy", "as is usual with dots; --date-order overrides it"
    raise OpenOrder(
        f"dates such as {example!r} could be {' or '.join(NAMES[order] for order in orders)}. "
        f"Say which with {' or '.join(f'--date-order {order}' for order in orders)}."
    )
