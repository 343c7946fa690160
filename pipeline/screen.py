"""What a reading gives away by itself: bad quality, out of range, or frozen."""

import math
from enum import IntEnum
from typing import Any

import numpy as np

from pipeline.jit import kernel
from pipeline.spec import AssetSpec
from pipeline.types import Codes, Floats, Quality, Records

LARGEST = 1e15  # beyond any measurement: a sentinel or a decoding error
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


LIMITS = np.dtype(
    [("min", "f8"), ("max", "f8"), ("sigma", "f8"), ("sensor", "?"), ("setpoint", "?")], align=True
)

HABIT = np.dtype(
    [
        ("screened", "u1"),
        ("raw", "f8"),  # NaN if the source gave nothing usable
        ("last", "f8"),
        ("change", "f8"),  # the last one that wasn't zero
        ("changes", "i8"),
        ("repeats", "i8"),  # of the last value, so far
        ("magnitude", "f8"),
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
            tag.sigma or np.nan,
            tag.role == "sensor",
            tag.role == "setpoint",
        )
        for tag in spec.tags.values()
    ]
    return np.array(limits, LIMITS)


def new_habits(count: int) -> Records:
    habits = np.zeros(count, HABIT)
    habits["last"] = habits["paused"] = habits["rest"] = np.nan
    habits["repeat_rate"] = 0.5
    return habits


@kernel
def at_rest(habit: Any) -> bool:
    return bool(abs(habit.last) <= SHUT * habit.magnitude or habit.last in (WIDE_OPEN, habit.rest))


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
        habit.change = change
        if not at_rest(habit):
            habit.magnitude += rate * (min(abs(value), 4 * abs(habit.last)) - habit.magnitude)
            # One long run may have been a fault, so it counts for little.
            run = min(habit.repeats, 2 * habit.longest + 2) if habit.changes > 20 else habit.repeats
            habit.longest = max(habit.longest * (1 - 1 / RUN_MEMORY), run)
            habit.repeat_rate = (1 - rate) * (1 - (1 - habit.repeat_rate) * (1 - rate) ** run)
            if habit.repeats >= 2 * SHORTEST_FREEZE:
                if habit.paused == habit.last:
                    habit.rest = habit.last
                habit.paused = habit.last
    habit.last, habit.repeats = value, 0


@kernel
def screen(limits: Records, habits: Records, values: Floats, quality: Codes, row: Records) -> None:
    for tag in range(len(row)):
        habit, reading, value = habits[tag], row[tag], values[tag]
        usable = math.isfinite(value) and quality[tag] < Quality.BAD
        habit.raw = value if usable else np.nan
        if not usable:
            offline = quality[tag] == Quality.OFFLINE
            habit.screened = Screened.OFFLINE if offline else Screened.MISSING
        elif not limits[tag].min <= value <= limits[tag].max:
            habit.screened, usable = Screened.OUT_OF_RANGE, False
        elif quality[tag] == Quality.UNCERTAIN:
            habit.screened = Screened.UNCERTAIN
        else:
            if quality[tag] == Quality.GOOD:
                _note(habit, value)
            frozen = (
                limits[tag].sensor
                and habit.repeats >= max(SHORTEST_FREEZE, USUAL_RUNS * habit.longest)
                and stuck_evidence(habit) > -FREEZE_ODDS
            )
            habit.screened = Screened.FROZEN if frozen else Screened.PASSED
        reading.value = value if usable else np.nan
        reading.fresh = usable and quality[tag] != Quality.HELD
        reading.trusted = habit.screened == Screened.PASSED
        reading.released = reading.accepted = False
