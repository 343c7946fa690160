"""Follow one fault from the first doubt: is it real, what kind is it, and has it ended?"""

import math
from typing import Any

from pipeline.arbiter.estimate import BRIDGED, may_be_leading
from pipeline.arbiter.isolation import acquitted
from pipeline.arbiter.records import Court
from pipeline.arbiter.states import State
from pipeline.classify import kernels as classifier
from pipeline.jit import kernel
from pipeline.screen import Screened
from pipeline.types import Fault
from pipeline.witnesses.panel import BALANCES, PEERS, WITNESSES, Panel

QUIET_SCORE = 2.75
QUIET_ROWS = 8
RISE = 0.5
RISE_SCORE = 9.0
RISE_ROWS = 10
FOLLOWED = 0.2
FOLLOW_ROWS = 60
SUREST_RECOVERY = 7.0  # log odds
PROOF = 25.0  # squared scores, gathered after the accusation, that make a fault worth an alarm
# Readings that a fault must last to be worth an alarm. Learned relations have brief lapses.
DECLARED_PATIENCE = 3
LEARNED_PATIENCE = 16
FROZEN_PATIENCE = 20
ABSENT_PATIENCE = 30
STEADY_CLASS = 8  # rows for which a new class must hold before the alarm is updated


@kernel
def open_episode(court: Court, tag: int, episode: int, time: float) -> None:
    verdict = court.verdicts[tag]
    verdict.episode, verdict.onset, verdict.confirmed = episode, time, False
    verdict.strikes = verdict.quiet = verdict.unannounced = 0
    verdict.ramping, verdict.rising = not verdict.abrupt, False
    verdict.proof = verdict.size = verdict.scatter = verdict.recovery = verdict.widest = 0.0
    verdict.first_reading = math.nan
    verdict.fault = verdict.announced = Fault.UNCLASSIFIED
    classifier.begin(court.traces[tag])


@kernel
def close_episode(court: Court, tag: int) -> None:
    verdict = court.verdicts[tag]
    if verdict.confirmed:
        court.plant[0].news = True
    verdict.episode = verdict.strikes = 0
    verdict.confirmed = verdict.abrupt = False
    verdict.fault = Fault.NONE


@kernel
def has_recovered(court: Court, panel: Panel, tag: int) -> bool:
    """A sequential test of "healthy" against "as faulty as it has been"."""
    verdict = court.verdicts[tag]
    error, variance = court.row[tag].value - verdict.expected, verdict.variance
    loudest = 0.0
    heard = BALANCES if acquitted(panel, tag, court.row[tag].value) else PEERS
    for witness in range(heard, WITNESSES):
        said = panel.testimony[witness, tag]
        loudest = max(loudest, abs(said.sudden), abs(said.lasting))
    verdict.quiet = verdict.quiet + 1 if loudest < QUIET_SCORE else 0
    if not (math.isfinite(error) and variance > 0):
        return bool(verdict.quiet >= QUIET_ROWS)
    # Healthy errors have heavy tails, and the fault's size is uncertain while it is young.
    faulty = variance + verdict.scatter + verdict.size**2 / (4 * max(verdict.strikes, 1))
    odds = (error - verdict.size) ** 2 / faulty + math.log(faulty / variance)
    odds = (odds - min(error**2 / variance, 6 * math.log1p(error**2 / variance))) / 2
    within = error**2 < 16 * variance or (loudest < QUIET_SCORE and odds > 0)
    verdict.recovery = max(verdict.recovery + odds, 0.0) if within else 0.0
    needed = min(1.5 * verdict.strikes - 1, SUREST_RECOVERY)
    return bool(verdict.recovery > needed or verdict.quiet >= QUIET_ROWS)


@kernel
def plant_has_followed(verdict: Any) -> bool:
    """Whether the others are closing the gap: then the tag led a true move, as a feed does."""
    if not 2 < verdict.strikes < FOLLOW_ROWS or verdict.scatter > verdict.size**2 / 2:
        return False
    drawn = (verdict.expected - verdict.first_reading + verdict.first_error) / verdict.widest
    closed = 1 - verdict.gap / verdict.widest
    return bool(
        min(drawn, closed) > FOLLOWED and (drawn * verdict.widest) ** 2 > 9 * verdict.first_variance
    )


@kernel
def _weigh(verdict: Any, reading: float) -> None:
    error = reading - verdict.expected
    if verdict.first_reading != verdict.first_reading:
        verdict.first_reading, verdict.gap = reading, error
        verdict.first_error, verdict.first_variance = error, verdict.variance
    growth = min(
        error / verdict.first_error - 1, (reading - verdict.first_reading) / verdict.first_error
    )
    rose = (
        growth > RISE and (growth * verdict.first_error) ** 2 > RISE_SCORE * verdict.first_variance
    )
    steady = error * verdict.first_error > 0 and verdict.scatter < verdict.size**2
    verdict.rising = steady and (verdict.rising or (rose and 1 < verdict.strikes <= RISE_ROWS))
    verdict.ramping = steady and (verdict.rising or not verdict.abrupt)
    verdict.gap += (error - verdict.gap) / 2
    if abs(verdict.gap) > abs(verdict.widest):
        verdict.widest = verdict.gap
    rate = 1 / min(verdict.strikes, 12)
    moved = error - verdict.size
    verdict.size += rate * moved
    verdict.scatter = (1 - rate) * (verdict.scatter + rate * moved**2)
    if verdict.strikes > 1 and verdict.variance > 0:
        verdict.proof += min(error**2 / verdict.variance - 1.5, PROOF / 2)


@kernel
def _class_of(court: Court, model: Any, tag: int) -> int:
    verdict = court.verdicts[tag]
    if verdict.state == State.ABSENT:
        out_of_range = court.habits[tag].screened == Screened.OUT_OF_RANGE
        return Fault.OUT_OF_RANGE.value if out_of_range else Fault.MISSING.value
    if verdict.state == State.FROZEN:
        return Fault.FAILURE_DEAD.value
    if verdict.strikes <= BRIDGED and verdict.abrupt:
        return Fault.SPIKE.value
    return classifier.classify(model, court.traces[tag])


@kernel
def follow_episode(court: Court, model: Any, tag: int) -> None:
    verdict, reading = court.verdicts[tag], court.row[tag]
    error = reading.value - verdict.expected
    # Readings that look healthy while a steady fault waits for release would change its class.
    ending = verdict.recovery > 2 and verdict.scatter < verdict.size**2
    if reading.fresh and math.isfinite(error) and not ending:
        sigma = math.sqrt(verdict.variance)
        classifier.record(court.traces[tag], reading.value, verdict.expected, sigma)
    if verdict.state <= State.SPIKED or not (reading.fresh or verdict.state == State.ABSENT):
        return
    verdict.strikes += 1
    if math.isfinite(error):
        _weigh(verdict, reading.value)
    verdict.fault = _class_of(court, model, tag)

    if verdict.state == State.ABSENT:
        due = verdict.age >= (ABSENT_PATIENCE if verdict.fault == Fault.MISSING else BRIDGED)
        due = due and court.habits[tag].screened != Screened.OFFLINE
    elif verdict.state == State.FROZEN:
        due = verdict.age >= FROZEN_PATIENCE or verdict.proof > PROOF
    else:
        patience = LEARNED_PATIENCE if verdict.witness == PEERS else DECLARED_PATIENCE
        due = verdict.strikes >= patience and verdict.proof > PROOF
        due = due and not (verdict.state == State.CONTESTED and verdict.doubtful)
        due = due and not may_be_leading(verdict)
    differs = verdict.fault != verdict.announced and verdict.fault != Fault.UNCLASSIFIED
    verdict.unannounced = verdict.unannounced + 1 if differs else 0
    if verdict.unannounced >= STEADY_CLASS if verdict.confirmed else due:
        verdict.confirmed = court.plant[0].news = True
        verdict.announced, verdict.unannounced = verdict.fault, 0
