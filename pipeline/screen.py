"""What a reading gives away by itself: bad quality, out of range, a junk code, or frozen."""

import math
from enum import IntEnum
from typing import Any

import numpy as np

from pipeline.jit import kernel
from pipeline.signals.records import Kind, Role
from pipeline.spec import AssetSpec, fixed_and_share
from pipeline.statistics import Z95, ewma
from pipeline.types import Codes, Floats, Mask, Quality, Records

LARGEST = 1e15  # beyond any measurement: a sentinel or a decoding error
# What devices and historians write for "no value", by magnitude: all nines, or all bits set.
JUNK = (
    *(999.0, 999.9, 9999.0, 9999.9, 99999.0, 999999.0, 9999999.0),
    *(3276.7, 3276.8, 6553.5, 32767.0, 32768.0, 65535.0, 2147483647.0, 2147483648.0, 4294967295.0),
)
SHORTEST_FREEZE = 5  # repeats
FREEZE_ODDS = math.log(1e-7)
LIVELY = 0.03  # least share of readings at which a measured signal turns; a ramp never does
HABIT_ROWS = 64.0
USUAL_RUNS = 3.0  # times the tag's longest known run of repeats, before it is frozen
RUN_MEMORY = 640.0  # changes
SHUT = 0.02  # of a tag's usual magnitude
WIDE_OPEN = 100.0  # a valve, in per cent


class Screened(IntEnum):
    PASSED = 0
    UNCERTAIN = 1
    FROZEN = 2
    OUT_OF_RANGE = 3
    MISSING = 4
    OFFLINE = 5
    IGNORED = 6


LIMITS = np.dtype(
    [
        *((name, "f8") for name in ("min", "max", "sigma", "sigma_share")),
        *((name, "f8") for name in ("accuracy", "accuracy_share", "tolerance", "tolerance_share")),
    ],
    align=True,
)

HABIT = np.dtype(
    [
        ("screened", "u1"),
        ("raw", "f8"),  # NaN if the source gave nothing usable
        ("last", "f8"),
        ("change", "f8"),  # the last one that wasn't zero
        ("changes", "i8"),
        ("junk", "i8"),  # readings
        ("absent", "f8"),  # rows since the last reading
        ("absence", "f8"),  # the usual number of them, which is many for a laboratory's results
        ("repeats", "i8"),  # of the last value, so far
        ("magnitude", "f8"),
        ("highest", "f8"),
        ("repeat_rate", "f8"),
        ("turn_rate", "f8"),
        ("longest", "f8"),  # run of repeats that the tag is known to make
        ("paused", "f8"),  # where it last stood still for long
        ("rest", "f8"),  # where it has done so twice running: a limit, or an idle value
    ],
    align=True,
)


def declared_limits(spec: AssetSpec) -> Records:
    limits = [
        (
            -LARGEST if tag.min is None else tag.min,
            LARGEST if tag.max is None else tag.max,
            tag.fixed_sigma or np.nan,
            fixed_and_share(tag.sigma)[1],
            *fixed_and_share(tag.accuracy),
            *fixed_and_share(tag.tolerance),
        )
        for tag in spec.tags.values()
    ]
    return np.array(limits, LIMITS)


def new_habits(count: int) -> Records:
    habits = np.zeros(count, HABIT)
    habits["last"] = habits["paused"] = habits["rest"] = np.nan
    habits["repeat_rate"] = 0.5
    return habits


def junk_among(values: Floats) -> Mask:
    """Rows by tags: the codes for "no value", on tags that read nothing like them."""
    sizes = np.abs(values)
    coded = np.isin(sizes, JUNK) | (sizes > LARGEST)
    largest = np.fmax.reduce(np.where(coded, 0.0, sizes), initial=0.0)
    junk: Mask = coded & ((sizes > 2 * largest) | (values < 0))
    return junk


@kernel
def at_rest(habit: Any) -> bool:
    wide_open = habit.last == WIDE_OPEN and habit.highest < (1 + SHUT) * WIDE_OPEN
    return bool(abs(habit.last) <= SHUT * habit.magnitude or wide_open or habit.last == habit.rest)


@kernel
def stuck_evidence(habit: Any) -> float:
    """The log odds against the present run of repeats, on a healthy sensor."""
    if at_rest(habit) or habit.changes < 20 or habit.turn_rate < LIVELY:
        return 0.0
    return float(-habit.repeats * math.log(max(habit.repeat_rate, 0.01)))


@kernel
def _note(habit: Any, value: float) -> None:
    """Learn how a tag repeats itself, from each run of repeats once it has ended."""
    if value == habit.last:
        habit.repeats += 1
        return
    if habit.last == habit.last:
        change = value - habit.last
        habit.changes += 1
        rate = 1 / min(habit.changes + 1, HABIT_ROWS)
        habit.turn_rate += rate * ((change * habit.change < 0) - habit.turn_rate)
        habit.change, habit.highest = change, max(habit.highest, min(value, habit.last))
        if not at_rest(habit):
            habit.magnitude += rate * (min(abs(value), 4 * abs(habit.last)) - habit.magnitude)
            # One long run may have been a fault, so it counts for little.
            run = min(habit.repeats, 2 * habit.longest + 2) if habit.changes > 20 else habit.repeats
            habit.longest = max(habit.longest * (1 - 1 / RUN_MEMORY), run)
            faded = (1 - rate) ** run if run else 1.0
            habit.repeat_rate = (1 - rate) * (1 - (1 - habit.repeat_rate) * faded)
            if habit.repeats >= 2 * SHORTEST_FREEZE:
                if habit.paused == habit.last:
                    habit.rest = habit.last
                habit.paused = habit.last
    habit.last, habit.repeats = value, 0


@kernel
def is_junk(habit: Any, value: float) -> bool:
    """A code for "no value", on a tag that reads nothing like it."""
    if abs(value) < JUNK[0] or (
        value > 0 and not value > 2 * max(abs(habit.last), habit.magnitude)
    ):
        return False
    for code in JUNK:
        if abs(abs(value) - code) < 1e-7 * code:
            return not abs(value - habit.last) < code / 2
    return False


@kernel
def screen(
    limits: Records, signals: Records, habits: Records, values: Floats, quality: Codes, row: Records
) -> None:
    for tag in range(len(row)):
        habit, reading, value = habits[tag], row[tag], values[tag]
        usable = math.isfinite(value) and quality[tag] < Quality.BAD
        habit.raw = value if usable else np.nan
        if quality[tag] == Quality.IGNORED:
            habit.raw, habit.screened = value if math.isfinite(value) else np.nan, Screened.IGNORED
        elif not usable:
            offline = quality[tag] == Quality.OFFLINE
            habit.screened = Screened.OFFLINE if offline else Screened.MISSING
        elif not limits[tag].min <= value <= limits[tag].max:
            habit.screened, usable = Screened.OUT_OF_RANGE, False
        elif is_junk(habit, value):
            habit.screened, habit.junk, usable = Screened.OUT_OF_RANGE, habit.junk + 1, False
        elif quality[tag] == Quality.UNCERTAIN:
            habit.screened = Screened.UNCERTAIN
        else:
            if quality[tag] == Quality.GOOD:
                _note(habit, value)
            frozen = (
                signals[tag].role == Role.SENSOR
                and signals[tag].kind != Kind.TOTAL
                and habit.repeats >= max(SHORTEST_FREEZE, USUAL_RUNS * habit.longest)
                and stuck_evidence(habit) > -FREEZE_ODDS
            )
            habit.screened = Screened.FROZEN if frozen else Screened.PASSED
        if usable:
            habit.absence = ewma(
                habit.absence, min(habit.absent, 4 * habit.absence + HABIT_ROWS), 8.0
            )
        habit.absent = 0.0 if usable else habit.absent + 1
        reading.value = value if usable else np.nan
        reading.accuracy = limits[tag].accuracy / Z95
        if limits[tag].accuracy_share and habit.last == habit.last:
            reading.accuracy = limits[tag].accuracy_share * abs(habit.last) / Z95
        if limits[tag].sigma_share and habit.last == habit.last:
            limits[tag].sigma = limits[tag].sigma_share * abs(habit.last)
        reading.fresh = usable and quality[tag] != Quality.HELD
        reading.trusted = habit.screened == Screened.PASSED
        reading.released = reading.accepted = reading.steered = False
