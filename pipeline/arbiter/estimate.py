"""Put the witnesses' expectations together, and decide what to publish."""

import math
from typing import Any

import numpy as np

from pipeline.arbiter.records import Court
from pipeline.arbiter.states import State
from pipeline.jit import kernel
from pipeline.screen import Screened
from pipeline.types import Codes, Fault, Floats, Status
from pipeline.witnesses.panel import BALANCES, PAST, PEERS, PHYSICS, WITNESSES, Panel

Z95 = 1.96
BRIDGED = 2  # readings that a tag's own past may stand in for
THIN = 0.1  # of the tag's variance: peers that leave more can't stand in for long
TIGHT = 0.02
LOOSE = 0.25
CLEARLY = 16.0
CLEARLY_NOISY = 5.0
LEAD_ROWS = 20
THIN_ROWS = 200

RAW, VALUE, RECONCILED, UNCERTAINTY, EXPECTED, BAND = NUMBERS = range(6)
STATUS, FAULT = CODES = range(2)


@kernel
def combine(court: Court, panel: Panel) -> None:
    """Give each tag one expected value.

    The witnesses lean on the same readings, so the sharpest leads and their variances are
    averaged, not pooled. A tag's past has a say only until it has been doubted for a while.
    """
    for tag in range(len(court.row)):
        verdict = court.verdicts[tag]
        basis, least = PAST, np.inf
        for witness in range(PEERS, WITNESSES):
            if panel.testimony[witness, tag].variance < least:
                basis, least = witness, panel.testimony[witness, tag].variance
        brief = verdict.strikes < BRIDGED and (verdict.abrupt or verdict.episode == 0)
        first = PAST if basis == PAST or (brief and not court.row[tag].trusted) else PEERS
        if basis == PAST:
            least = panel.testimony[PAST, tag].variance
        total = expected = variance = 0.0
        for witness in range(first, WITNESSES):
            said = panel.testimony[witness, tag]
            if said.expected == said.expected:
                weight = ((least + 1e-100) / (said.variance + 1e-100)) ** 2
                total += weight
                expected += weight * said.expected
                variance += weight * said.variance
        verdict.expected, verdict.variance = expected / total, variance / total
        verdict.basis = basis


@kernel
def is_thin(court: Court, tag: int) -> bool:
    verdict = court.verdicts[tag]
    loose = verdict.basis == PEERS and verdict.variance > THIN * court.norms[tag].variance
    return bool(loose or verdict.basis == PAST)


@kernel
def may_be_leading(verdict: Any) -> bool:
    """A quick ramp may be a true move that the rest of the plant has yet to follow."""
    return bool(verdict.rising and BRIDGED < verdict.strikes < LEAD_ROWS)


@kernel
def _can_stand_in(court: Court, tag: int) -> bool:
    verdict = court.verdicts[tag]
    if not (court.limits[tag].sensor and math.isfinite(verdict.expected)):
        return False
    if verdict.basis == PAST:
        return bool(verdict.age < BRIDGED and court.habits[tag].screened != Screened.OFFLINE)
    return bool(verdict.age < THIN_ROWS or not is_thin(court, tag))


@kernel
def _is_better(court: Court, tag: int) -> bool:
    """Whether the estimate is clearly better than the reading of a tag that is at fault."""
    verdict, norm = court.verdicts[tag], court.norms[tag]
    frozen = court.habits[tag].screened == Screened.FROZEN
    if verdict.strikes <= BRIDGED and not frozen:
        return True
    if verdict.basis == PAST or may_be_leading(verdict):
        return False
    if verdict.basis != PEERS:
        return True
    # A line that reads shut may well be shut, whatever its learned peers are used to.
    if abs(court.row[tag].value) <= norm.idle and verdict.scatter < verdict.size**2:
        return False
    if verdict.variance > (THIN if verdict.ramping else LOOSE) * norm.variance:
        return False
    if frozen and verdict.variance < TIGHT * norm.variance:
        return True
    steady = max(verdict.gap**2, verdict.size**2)
    return bool(steady / CLEARLY + verdict.scatter / CLEARLY_NOISY > verdict.variance)


@kernel
def _rule(court: Court, panel: Panel, tag: int) -> tuple[Status, int]:
    verdict, screened = court.verdicts[tag], court.habits[tag].screened
    replaced = _can_stand_in(court, tag)
    if screened >= Screened.OUT_OF_RANGE:
        fault = Fault.OUT_OF_RANGE if screened == Screened.OUT_OF_RANGE else Fault.MISSING
        return Status.SUBSTITUTED if replaced else Status.BAD, fault.value
    if not verdict.in_service:
        replaced = replaced and verdict.basis != PAST
        return Status.SUBSTITUTED if replaced else Status.BAD, Fault.MISSING.value
    if verdict.state == State.SPIKED:
        return Status.SUBSTITUTED, Fault.SPIKE.value
    if verdict.state == State.NAMED or verdict.state == State.FROZEN:
        replaced = replaced and _is_better(court, tag)
        return Status.SUBSTITUTED if replaced else Status.SUSPECT, int(verdict.fault)
    if verdict.state == State.CONTESTED:
        return Status.SUSPECT, int(verdict.fault)
    if verdict.state == State.IMPLICATED:
        return Status.SUSPECT, int(court.verdicts[verdict.lead].fault)
    if screened == Screened.UNCERTAIN:
        return Status.SUSPECT, Fault.UNCLASSIFIED.value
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
            value = verdict.expected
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
