"""The value to publish for each tag, and its uncertainty."""

import math

import numpy as np

from pipeline.arbiter.costs import is_idle, is_sensor
from pipeline.arbiter.detect import crept_in, is_overruled
from pipeline.arbiter.records import Arbiter, Cause, Shape, State
from pipeline.arbiter.recovery import seems_right
from pipeline.jit import kernel
from pipeline.screen import Screened
from pipeline.signals.forms import as_read, carry
from pipeline.signals.records import Kind
from pipeline.statistics import Z90, Z95
from pipeline.types import Codes, Fault, Floats, Status
from pipeline.witnesses.interface import Grounds
from pipeline.witnesses.panel import GROUNDS, PAST, PEERS

RAW, VALUE, RECONCILED, UNCERTAINTY, EXPECTED, BAND = NUMBERS = range(6)
STATUS, FAULT, CHECKED = CODES = range(3)


@kernel
def combine(arbiter: Arbiter, tag: int) -> None:
    """Give a tag one expected value.

    The witnesses lean on the same readings, so the sharpest leads and their variances are
    averaged, not pooled. One that tracks the tag has followed its error, if that crept in.
    """
    t, verdict, estimate = arbiter.tuning[0], arbiter.verdicts[tag], arbiter.estimates[tag]
    each, testimony = arbiter.explanations[tag], arbiter.testimony
    in_case = State.CONTESTED <= verdict.state <= State.FAULTY
    accuser = verdict.witness if in_case else each.witness if each.cause == Cause.SENSOR else PAST
    anchor = testimony[accuser, tag].expected if GROUNDS[accuser] > Grounds.TRACKED else np.nan
    # A tracker has not followed a step, so there it may differ from the anchor by that one's noise.
    crept = arbiter.errors[tag].shape == Shape.CREEP if in_case else crept_in(arbiter, tag, accuser)
    noisy = GROUNDS[accuser] >= Grounds.SAME_QUANTITY and not crept
    coarseness = testimony[accuser, tag].variance if noisy else 0.0
    young = verdict.state < State.STRAY and not arbiter.row[tag].trusted and accuser <= PEERS
    total = expected = variance = heaviest = offset = 0.0
    estimate.basis, scale = PAST, np.nan
    for witness in range(len(arbiter.testimony) - 1, -1, -1):
        said = testimony[witness, tag]
        if said.expected != said.expected or (
            witness == PAST and total and not (young and verdict.age < t.bridged)
        ):
            continue
        spread = said.variance
        if in_case and witness == PEERS and is_overruled(arbiter, tag, witness):
            continue
        if witness < accuser and anchor == anchor:
            chance = t.plain**2 * max(coarseness - t.plain * said.variance, 0.0)
            spread += max((said.expected - anchor) ** 2 - chance, 0.0)
        scale = scale if total else spread
        weight = ((scale + 1e-100) / (spread + 1e-100)) ** 2
        total, expected = total + weight, expected + weight * said.expected
        variance += weight * said.variance
        offset = said.offset if abs(said.offset) > abs(offset) else offset
        if weight > heaviest and witness != PAST:
            estimate.basis, heaviest = witness, weight
    estimate.expected, estimate.variance = expected / total, variance / total
    estimate.offset, estimate.checked = offset, estimate.basis != PAST and is_sensor(arbiter, tag)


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
def _is_loose(arbiter: Arbiter, tag: int) -> bool:
    """Whether a learned estimate leaves much of the tag's moves, besides its noise."""
    estimate, norm = arbiter.estimates[tag], arbiter.norms[tag]
    learned = GROUNDS[estimate.basis] < Grounds.SAME_QUANTITY
    return bool(
        learned and estimate.variance - norm.noise**2 > arbiter.tuning[0].loose * norm.variance
    )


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
def _substitute(arbiter: Arbiter, tag: int) -> float:
    """The estimate, drawn toward the reading less its error if that is a steady step.

    A biased sensor still shows every move of its process, which the peers only hint at.
    """
    t, estimate, error = arbiter.tuning[0], arbiter.estimates[tag], arbiter.errors[tag]
    move = arbiter.row[tag].value - estimate.expected - error.predicted
    named = State.ACCUSED <= arbiter.verdicts[tag].state <= State.FAULTY
    steady = named and error.shape == Shape.STEP and error.count > t.bridged
    if not (steady and GROUNDS[estimate.basis] < Grounds.SAME_QUANTITY and math.isfinite(move)):
        return float(estimate.expected)
    signal = max(1 - _declared_noise(arbiter, tag) ** 2 / estimate.variance, 0.0)
    surprise = move**2 / (t.tie * estimate.variance)
    return float(estimate.expected + signal * move / (1 + surprise**2))


@kernel
def _declared_noise(arbiter: Arbiter, tag: int) -> float:
    sigma = arbiter.limits[tag].sigma
    return float(sigma) if sigma > 0 and arbiter.signals[tag].kind < Kind.TOTAL else 0.0


@kernel
def _is_contradicted(arbiter: Arbiter, tag: int) -> bool:
    estimate, limit = arbiter.estimates[tag], arbiter.tuning[0].limit
    return bool((arbiter.row[tag].value - estimate.expected) ** 2 > limit**2 * estimate.variance)


@kernel
def _status(arbiter: Arbiter, tag: int) -> tuple[Status, int]:
    verdict, screened = arbiter.verdicts[tag], arbiter.habits[tag].screened
    state, fault = verdict.state, int(verdict.fault)
    if screened >= Screened.OUT_OF_RANGE or not verdict.in_service:
        fault = (
            Fault.OUT_OF_RANGE.value if screened == Screened.OUT_OF_RANGE else Fault.MISSING.value
        )
        return Status.SUBSTITUTED if _can_stand_in(arbiter, tag) else Status.BAD, fault
    if state == State.SPIKED and math.isfinite(arbiter.estimates[tag].expected):
        return Status.SUBSTITUTED, fault
    if state == State.FAULTY and seems_right(arbiter, tag):
        state = State.TRUSTED.value
    if state >= State.ACCUSED and _is_replaced(arbiter, tag):
        return Status.SUBSTITUTED, fault
    plant = arbiter.plant[0]
    explained = plant.upset or plant.steered or arbiter.explanations[tag].cause == Cause.NOVEL
    # In an upset, the relations that back a wild reading may have been learned from it.
    wild = plant.upset and arbiter.conduct[tag].beyond > arbiter.tuning[0].limit
    wild |= verdict.settling > 0 and _is_contradicted(arbiter, tag)  # its tracker is catching up
    if (state == State.MOVED and explained) or (state == State.TRUSTED and wild):
        return Status.UNCHECKED, Fault.NONE.value
    if state != State.TRUSTED or screened == Screened.UNCERTAIN:
        return Status.SUSPECT, fault or Fault.UNCLASSIFIED.value
    known = (
        arbiter.estimates[tag].checked or arbiter.plant[0].acquainted or not is_sensor(arbiter, tag)
    )
    return Status.GOOD if known else Status.UNCHECKED, Fault.NONE.value


@kernel
def _uncertainty(arbiter: Arbiter, tag: int, status: Status) -> float:
    """Of the value that is published, in the form that is judged."""
    estimate, reading, declared = (
        arbiter.estimates[tag],
        arbiter.row[tag],
        _declared_noise(arbiter, tag),
    )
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


@kernel
def publish(arbiter: Arbiter, seconds: float, numbers: Floats, codes: Codes) -> None:
    """Write one row of results; `numbers` and `codes` are fields by tags."""
    for tag in range(len(arbiter.row)):
        estimate, signal, limits = arbiter.estimates[tag], arbiter.signals[tag], arbiter.limits[tag]
        status, fault = _status(arbiter, tag)
        value, doubt = arbiter.habits[tag].raw, _uncertainty(arbiter, tag, status)
        numbers[RAW, tag], numbers[EXPECTED, tag] = (
            value,
            as_read(signal, estimate.expected, seconds),
        )
        numbers[BAND, tag] = Z95 * math.sqrt(estimate.variance)
        if status == Status.SUBSTITUTED:
            value = as_read(signal, _substitute(arbiter, tag), seconds)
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
