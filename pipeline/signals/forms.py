"""Put each reading in the form that can be judged, and each estimate back in its tag's own."""

import math
from typing import Any

import numpy as np

from pipeline.jit import kernel
from pipeline.signals.records import Kind
from pipeline.statistics import ewma
from pipeline.types import Records

FALLS_ROWS, TOO_MANY_FALLS = 32.0, 0.1  # then it is no total after all
LATE = 1.5  # times the last interval: a rate over a longer one isn't this row's
WINDING = 0.75  # turns from its centre, after which an angle is taken round


@kernel
def take_form(signals: Records, row: Records, seconds: float) -> None:
    lead = _leading_angle(signals)
    for tag in range(len(row)):
        signal, reading = signals[tag], row[tag]
        if signal.kind == Kind.ANGLE:
            _unwrap(signal, reading, lead)
        elif signal.kind >= Kind.TOTAL:
            _take_rate(signal, reading, seconds)


@kernel
def _leading_angle(signals: Records) -> float:
    """The angles' mean, in turns from their centres. Those that move together wrap together."""
    total = count = 0.0
    for signal in signals:
        if signal.kind == Kind.ANGLE and signal.last == signal.last:
            total, count = total + (signal.last - signal.centre) / signal.wraps_at, count + 1
    lead = total / max(count, 1.0)
    return lead - round(lead) if abs(lead) > WINDING else lead


@kernel
def _unwrap(signal: Any, reading: Any, lead: float) -> None:
    if reading.value == reading.value:
        turn = signal.wraps_at
        reading.value += turn * round((signal.centre - reading.value) / turn + lead)
        reading.accepted = abs(reading.value - signal.last) > WINDING * turn  # it has wrapped
        signal.last = reading.value


@kernel
def _take_rate(signal: Any, reading: Any, seconds: float) -> None:
    signal.waited += seconds
    rate = np.nan
    if reading.fresh:
        change = reading.value - signal.last
        if signal.kind == Kind.TOTAL:
            change = _counted(signal, change)
        if signal.waited <= LATE * max(signal.interval, seconds):
            rate = change / signal.waited
        signal.last, signal.interval, signal.waited = reading.value, signal.waited, 0.0
    reading.value, reading.accuracy = rate, 0.0
    reading.fresh = rate == rate
    reading.trusted &= reading.fresh


@kernel
def _counted(signal: Any, change: float) -> float:
    """What a total has counted, through a rollover; NaN if it was reset."""
    signal.falls = ewma(signal.falls, 1.0 * (change < 0), FALLS_ROWS)
    if change < -signal.wraps_at / 2 < 0:
        return float(change + signal.wraps_at)
    excused = (change < 0 and signal.restarts) or signal.falls > TOO_MANY_FALLS
    return np.nan if excused else change


@kernel
def as_read(signal: Any, judged: float, seconds: float) -> float:
    """A value of the judged form, as the tag would read it."""
    if signal.kind == Kind.ANALOG:
        return judged
    if signal.kind == Kind.ANGLE:
        start = signal.centre - signal.wraps_at / 2
        return float(start + (judged - start) % signal.wraps_at)
    rate = max(judged, 0.0) if signal.kind == Kind.TOTAL and judged == judged else judged
    value = signal.carried + rate * seconds
    return float(value % signal.wraps_at if signal.wraps_at else value)


@kernel
def carry(signal: Any, value: float, doubt: float, estimated: bool, seconds: float) -> float:
    """Note what is published of a total or a level, and give its uncertainty, which adds up."""
    step = doubt * seconds if doubt == doubt else 0.0
    signal.doubt = signal.doubt + step if estimated else 0.0
    if math.isfinite(value):
        signal.carried = value
    return float(max(signal.doubt, step)) if value == value else np.nan
