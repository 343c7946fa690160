"""Write each tag's result from its verdict."""

import math

import numpy as np

from pipeline.arbiter.estimate import can_stand_in, is_better, substitute
from pipeline.arbiter.records import Court
from pipeline.arbiter.states import State
from pipeline.jit import kernel
from pipeline.screen import Screened
from pipeline.types import Codes, Fault, Floats, Status
from pipeline.witnesses.panel import BALANCES, PAST, PHYSICS, Panel

Z95 = 1.96
RAW, VALUE, RECONCILED, UNCERTAINTY, EXPECTED, BAND = NUMBERS = range(6)
STATUS, FAULT = CODES = range(2)


@kernel
def _rule(court: Court, panel: Panel, tag: int) -> tuple[Status, int]:
    verdict, screened = court.verdicts[tag], court.habits[tag].screened
    replaced = can_stand_in(court, tag)
    if screened >= Screened.OUT_OF_RANGE:
        fault = Fault.OUT_OF_RANGE if screened == Screened.OUT_OF_RANGE else Fault.MISSING
        return Status.SUBSTITUTED if replaced else Status.BAD, fault.value
    if not verdict.in_service:
        replaced = replaced and verdict.basis != PAST
        return Status.SUBSTITUTED if replaced else Status.BAD, Fault.MISSING.value
    if verdict.state == State.SPIKED:
        return Status.SUBSTITUTED, Fault.SPIKE.value
    if verdict.state == State.NAMED or verdict.state == State.FROZEN:
        replaced = replaced and is_better(court, tag)
        return Status.SUBSTITUTED if replaced else Status.SUSPECT, int(verdict.fault)
    if verdict.state == State.CONTESTED:
        return Status.SUSPECT, int(verdict.fault)
    if verdict.state == State.IMPLICATED:
        return Status.SUSPECT, int(court.verdicts[verdict.lead].fault)
    if screened == Screened.UNCERTAIN:
        return Status.SUSPECT, Fault.UNCLASSIFIED.value
    if verdict.warning:
        return Status.SUSPECT, int(verdict.warning)
    checked = court.plant[0].learned or not court.limits[tag].sensor
    for witness in (BALANCES, PHYSICS):
        checked = checked or math.isfinite(panel.testimony[witness, tag].expected)
    return Status.GOOD if checked else Status.UNCHECKED, Fault.NONE.value


@kernel
def publish(court: Court, panel: Panel, at: int, numbers: Floats, codes: Codes) -> None:
    """Write one row of results; `numbers` and `codes` are fields by rows by tags."""
    for tag in range(len(court.row)):
        verdict, habit, sigma = court.verdicts[tag], court.habits[tag], court.limits[tag].sigma
        status, fault = _rule(court, panel, tag)
        value = court.row[tag].value
        noise = sigma if sigma == sigma else court.norms[tag].noise
        if noise != noise:
            noise = math.sqrt(panel.testimony[PAST, tag].variance)
        if status == Status.SUBSTITUTED:
            # The witnesses predict a reading, noise and all; the true value is surer than that.
            known = sigma**2 if sigma == sigma else 0.0
            value = substitute(court, tag)
            noise = math.sqrt(max(verdict.variance - known, verdict.variance / 4))
        elif status == Status.BAD:
            value = noise = np.nan
        elif status == Status.SUSPECT and math.isfinite(verdict.expected):
            noise = max(abs(value - verdict.expected) / Z95 + math.sqrt(verdict.variance), noise)
        numbers[RAW, at, tag] = habit.raw
        numbers[VALUE, at, tag] = value
        numbers[UNCERTAINTY, at, tag] = Z95 * noise
        numbers[EXPECTED, at, tag] = verdict.expected
        numbers[BAND, at, tag] = Z95 * math.sqrt(verdict.variance)
        codes[STATUS, at, tag] = status.value
        codes[FAULT, at, tag] = fault
