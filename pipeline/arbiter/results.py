"""What is published for each reading: its status, its value and their uncertainty."""

import math

import numpy as np

from pipeline.arbiter.costs import is_idle, is_sensor
from pipeline.arbiter.estimate import declared_noise, substitute
from pipeline.arbiter.records import Arbiter, Cause, Shape, State
from pipeline.arbiter.recovery import seems_right
from pipeline.jit import kernel
from pipeline.screen import Screened
from pipeline.signals.forms import as_read, carry
from pipeline.signals.records import Kind
from pipeline.statistics import Z90, Z95
from pipeline.types import Codes, Fault, Floats, Status
from pipeline.witnesses.interface import Grounds
from pipeline.witnesses.panel import GROUNDS, PAST

RAW, VALUE, RECONCILED, UNCERTAINTY, EXPECTED, BAND = NUMBERS = range(6)
STATUS, FAULT, CHECKED = CODES = range(3)


@kernel
def publish(arbiter: Arbiter, seconds: float, numbers: Floats, codes: Codes) -> None:
    """Write one row of results; `numbers` and `codes` are fields by tags."""
    for tag in range(len(arbiter.row)):
        estimate, signal, limits = arbiter.estimates[tag], arbiter.signals[tag], arbiter.limits[tag]
        status, fault = _status(arbiter, tag)
        value, doubt = arbiter.habits[tag].raw, _uncertainty(arbiter, tag, status)
        numbers[RAW, tag] = value
        numbers[EXPECTED, tag] = as_read(signal, estimate.expected, seconds)
        numbers[BAND, tag] = Z95 * math.sqrt(estimate.variance)
        if status == Status.SUBSTITUTED:
            value = as_read(signal, substitute(arbiter, tag), seconds)
            status = status if value == value else Status.BAD
            value = min(max(value, limits.min), limits.max)
        estimate.replaced = status == Status.SUBSTITUTED
        if status == Status.BAD:
            value = doubt = np.nan
        if signal.kind >= Kind.TOTAL:
            doubt = carry(signal, value, doubt, status >= Status.SUSPECT, seconds)
            numbers[BAND, tag] *= seconds
        numbers[VALUE, tag], numbers[UNCERTAINTY, tag] = value, doubt
        codes[STATUS, tag], codes[FAULT, tag] = status.value, fault
        codes[CHECKED, tag] = estimate.checked and status != Status.UNCHECKED


@kernel
def _status(arbiter: Arbiter, tag: int) -> tuple[Status, int]:
    verdict, screened = arbiter.verdicts[tag], arbiter.habits[tag].screened
    state, fault = verdict.state, int(verdict.fault)
    if screened >= Screened.OUT_OF_RANGE or not verdict.in_service:
        absence = Fault.OUT_OF_RANGE if screened == Screened.OUT_OF_RANGE else Fault.MISSING
        return Status.SUBSTITUTED if _can_stand_in(arbiter, tag) else Status.BAD, absence.value
    if state == State.SPIKED and math.isfinite(arbiter.estimates[tag].expected):
        return Status.SUBSTITUTED, fault
    if state == State.FAULTY and seems_right(arbiter, tag):
        state = State.TRUSTED.value
    if state >= State.ACCUSED and _is_replaced(arbiter, tag):
        return Status.SUBSTITUTED, fault
    plant = arbiter.plant[0]
    explained = plant.upset or plant.steered or arbiter.explanations[tag].cause == Cause.NOVEL
    if state == State.MOVED and explained:
        return Status.UNCHECKED, Fault.NONE.value
    if state == State.TRUSTED and _is_only_followed(arbiter, tag):
        return Status.UNCHECKED, Fault.NONE.value
    if state != State.TRUSTED or screened == Screened.UNCERTAIN:
        return Status.SUSPECT, fault or Fault.UNCLASSIFIED.value
    known = arbiter.estimates[tag].checked or plant.acquainted or not is_sensor(arbiter, tag)
    return Status.GOOD if known else Status.UNCHECKED, Fault.NONE.value


@kernel
def _is_only_followed(arbiter: Arbiter, tag: int) -> bool:
    """Whether a trusted reading is leading its witnesses, which then can't vouch for it."""
    estimate, limit = arbiter.estimates[tag], arbiter.tuning[0].limit
    # In an upset, the relations that back a wild reading may have been learned from it.
    if arbiter.plant[0].upset and arbiter.conduct[tag].beyond > limit:
        return True
    contradicted = (arbiter.row[tag].value - estimate.expected) ** 2 > limit**2 * estimate.variance
    return bool(contradicted and arbiter.verdicts[tag].settling)


@kernel
def _can_stand_in(arbiter: Arbiter, tag: int) -> bool:
    t, estimate, verdict = arbiter.tuning[0], arbiter.estimates[tag], arbiter.verdicts[tag]
    if not (is_sensor(arbiter, tag) and math.isfinite(estimate.expected)):
        return False
    if estimate.basis == PAST:
        offline = arbiter.habits[tag].screened == Screened.OFFLINE
        return bool(verdict.age < t.bridged and verdict.in_service and not offline)
    return bool(verdict.age < t.young_rows or not _is_loose(arbiter, tag))


@kernel
def _is_replaced(arbiter: Arbiter, tag: int) -> bool:
    """Whether a tag that is singled out gives way to its estimate."""
    t, verdict, error = arbiter.tuning[0], arbiter.verdicts[tag], arbiter.errors[tag]
    estimate, frozen = arbiter.estimates[tag], arbiter.habits[tag].screened == Screened.FROZEN
    if not is_sensor(arbiter, tag) or estimate.expected != estimate.expected:
        return False
    if verdict.age < t.bridged and verdict.state == State.ACCUSED and error.stepped and not frozen:
        return True
    if estimate.basis == PAST or (error.shape == Shape.SLIDE and verdict.state < State.FAULTY):
        return False
    same = GROUNDS[verdict.witness] >= Grounds.SAME_QUANTITY
    exact = GROUNDS[estimate.basis] >= Grounds.SAME_QUANTITY
    if (same and not _is_loose(arbiter, tag)) or (frozen and exact):
        shows = error.quiet < t.learned_looks
        return bool(frozen or (shows and (error.stepped or verdict.state == State.FAULTY)))
    power = max(error.size**2, error.predicted**2) / t.plain**2 + error.scatter / t.plain
    wild = arbiter.conduct[tag].beyond > t.limit and power > t.plain * estimate.variance
    if is_idle(arbiter, tag) and error.shape != Shape.NOISE:
        return False  # a line that reads shut may well be shut
    if wild or (error.shape == Shape.NOISE and power > t.plain * estimate.variance):
        return True
    if _is_loose(arbiter, tag) or (error.shape == Shape.CREEP and not frozen):
        return False
    readily = frozen or (estimate.replaced and verdict.age > t.bridged)  # so as not to flicker
    return bool(power * (t.plain**2 if readily else 1.0) > estimate.variance)


@kernel
def _is_loose(arbiter: Arbiter, tag: int) -> bool:
    """Whether a learned estimate leaves much of the tag's moves, besides its noise."""
    estimate, norm = arbiter.estimates[tag], arbiter.norms[tag]
    learned = GROUNDS[estimate.basis] < Grounds.SAME_QUANTITY
    return bool(
        learned and estimate.variance - norm.noise**2 > arbiter.tuning[0].loose * norm.variance
    )


@kernel
def _uncertainty(arbiter: Arbiter, tag: int, status: Status) -> float:
    """Of the value that is published, in the form that is judged."""
    estimate, reading = arbiter.estimates[tag], arbiter.row[tag]
    declared = declared_noise(arbiter, tag)
    if status == Status.SUBSTITUTED:
        # The witnesses predict a reading, noise and all; the true value is surer than that.
        return Z95 * math.sqrt(max(estimate.variance - declared**2, estimate.variance / 4))
    noise = declared or arbiter.norms[tag].noise
    if noise != noise:
        noise = math.sqrt(arbiter.testimony[PAST, tag].variance)
    noise = math.hypot(noise, reading.accuracy)
    seen = abs(estimate.offset) + Z90 * noise
    if status == Status.SUSPECT and math.isfinite(reading.value - estimate.expected):
        seen = max(
            seen, abs(reading.value - estimate.expected) + Z95 * math.sqrt(estimate.variance)
        )
    return max(Z95 * noise, seen)
