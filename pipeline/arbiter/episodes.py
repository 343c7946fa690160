"""Follow one fault from the first doubt: how large is it, what kind, and is it worth an alarm?"""

import math
from typing import Any

from pipeline.arbiter.estimate import BRIDGED, CLEARLY, is_clear, may_be_leading
from pipeline.arbiter.records import Court
from pipeline.arbiter.rivals import UNRIVALLED
from pipeline.arbiter.states import State
from pipeline.classify import kernels as classifier
from pipeline.jit import kernel
from pipeline.screen import Screened
from pipeline.types import Fault
from pipeline.witnesses.panel import PAST, PEERS

PLAIN = 49.0  # times the estimate's variance: a smaller fault waits twice as long for its alarm
PROOF = 25.0  # squared scores, gathered after the accusation, that make a fault worth an alarm
FADED = 0.02  # of the mean squared error so far
RISE = 0.4  # of the first error: an error that soon grows by this much is a ramp, not a step

# All in rows. Patience is how long a fault must last to be worth an alarm.
DECLARED_PATIENCE = 3
LEARNED_PATIENCE = 16  # learned relations have brief lapses
MARGINAL = 6  # times as long, for an error too small to be worth replacing
FROZEN_PATIENCE = 20
MISSING_PATIENCE = 30
FADED_ROWS = 4
RISE_ROWS = 10
SIZE_ROWS = 12
OFFSET_ROWS = 100
STEADY_CLASS = 8  # for which a new class must hold before the alarm is updated


@kernel
def episode_for(court: Court, tag: int) -> int:
    """A new episode, unless another tag froze or vanished at the same moment as this one."""
    state = court.verdicts[tag].state
    for other in range(len(court.row) if state >= State.FROZEN else 0):
        fellow = court.verdicts[other]
        frozen_apart = abs(court.habits[other].repeats - court.habits[tag].repeats)
        apart = frozen_apart if state == State.FROZEN else fellow.age
        if fellow.episode and fellow.state == state and apart <= 2:
            return int(fellow.episode)
    court.plant[0].episodes += 1
    return int(court.plant[0].episodes)


@kernel
def open_episode(court: Court, tag: int, episode: int, time: float) -> None:
    verdict = court.verdicts[tag]
    verdict.episode, verdict.onset, verdict.first_reading = episode, time, math.nan
    verdict.strikes = verdict.unannounced = verdict.agreed = verdict.thin_for = 0
    verdict.proof = verdict.size = verdict.scatter = verdict.gap = verdict.widest = 0.0
    verdict.ramping, verdict.rising = not verdict.abrupt, False
    verdict.fault = verdict.announced = Fault.UNCLASSIFIED
    classifier.begin(court.traces[tag])


@kernel
def close_episode(court: Court, tag: int) -> None:
    verdict = court.verdicts[tag]
    court.plant[0].news = court.plant[0].news or verdict.confirmed
    verdict.episode = verdict.strikes = 0
    verdict.confirmed = verdict.abrupt = False
    verdict.fault = Fault.NONE


@kernel
def follow_episode(court: Court, model: Any, tag: int) -> None:
    verdict, reading, trace = court.verdicts[tag], court.row[tag], court.traces[tag]
    sigma = math.sqrt(verdict.variance)
    if not verdict.episode:
        if reading.trusted and reading.fresh and not verdict.warning:
            classifier.watch(trace, reading.value, verdict.expected, sigma)
        return
    measured = reading.fresh and math.isfinite(verdict.expected)
    # Readings that look healthy while a steady fault waits for release would change its class.
    if measured and not (verdict.recovery > 2 and verdict.scatter < verdict.size**2):
        classifier.record(trace, reading.value, verdict.expected, sigma)
    if verdict.state <= State.SPIKED or not (reading.fresh or verdict.state == State.ABSENT):
        return
    verdict.strikes += 1
    if measured:
        _note_shape(verdict, reading.value)
        _note_size(verdict, reading.value - verdict.expected)
    verdict.fault = _class_of(court, model, tag)

    differs = verdict.fault != verdict.announced and verdict.fault != Fault.UNCLASSIFIED
    verdict.unannounced = verdict.unannounced + 1 if differs else 0
    if verdict.unannounced >= STEADY_CLASS if verdict.confirmed else _worth_an_alarm(court, tag):
        verdict.confirmed = court.plant[0].news = True
        verdict.announced, verdict.unannounced = verdict.fault, 0


@kernel
def _note_shape(verdict: Any, value: float) -> None:
    """Tell a step, which only a sensor makes, from a ramp, which the plant may make too."""
    error = value - verdict.expected
    if verdict.first_reading != verdict.first_reading:
        verdict.first_reading, verdict.first_error = value, error
        verdict.gap, verdict.first_variance = error, verdict.variance
    first = verdict.first_error
    verdict.gap += (error - verdict.gap) / 2
    growth = min(verdict.gap / first - 1, (value - verdict.first_reading) / first)
    rose = growth > RISE and (growth * first) ** 2 > 9 * verdict.first_variance
    steady = error * first > 0 and verdict.scatter < verdict.size**2
    verdict.rising = steady and (verdict.rising or (rose and verdict.strikes <= RISE_ROWS))
    verdict.ramping = steady and (verdict.rising or not verdict.abrupt)
    if abs(verdict.gap) > abs(verdict.widest):
        verdict.widest = verdict.gap


@kernel
def _note_size(verdict: Any, error: float) -> None:
    faded = error**2 < FADED * (verdict.size**2 + verdict.scatter)
    verdict.faded = verdict.faded + 1 if faded else 0
    if verdict.faded >= FADED_ROWS:  # a brief, wild excursion says nothing of what is left
        verdict.size = verdict.offset = error
        verdict.scatter = verdict.proof = 0.0
    rate, moved = 1 / min(verdict.strikes, SIZE_ROWS), error - verdict.size
    verdict.size += rate * moved
    verdict.offset += (error - verdict.offset) / min(verdict.strikes, OFFSET_ROWS)
    verdict.scatter = (1 - rate) * (verdict.scatter + rate * moved**2)
    # The first reading was picked for being far out, so it proves nothing more.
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
    if verdict.witness == PAST:  # erratic, with no estimate good enough for the classifier
        wild = verdict.scatter > 4 * (court.norms[tag].high - court.norms[tag].low) ** 2
        return Fault.FAILURE_RANDOM.value if wild else Fault.PRECISION_DEGRADATION.value
    if verdict.strikes <= BRIDGED and verdict.abrupt:
        return Fault.SPIKE.value
    return classifier.classify(model, court.traces[tag])


@kernel
def _worth_an_alarm(court: Court, tag: int) -> bool:
    verdict = court.verdicts[tag]
    if verdict.state == State.ABSENT:
        patience = MISSING_PATIENCE if verdict.fault == Fault.MISSING else BRIDGED
        return bool(verdict.age >= patience and court.habits[tag].screened != Screened.OFFLINE)
    if verdict.state == State.FROZEN:
        return bool(verdict.age >= FROZEN_PATIENCE or verdict.proof > PROOF)
    if may_be_leading(verdict) or (verdict.state == State.CONTESTED and verdict.in_company):
        return False
    if verdict.state == State.CONTESTED and 0 < verdict.rivalry < UNRIVALLED:
        return False  # it may be about to be named
    if verdict.witness == PAST:
        return bool(verdict.strikes >= LEARNED_PATIENCE)
    patience = DECLARED_PATIENCE * (1 if is_clear(verdict, PLAIN) else 2)
    if verdict.witness == PEERS:
        crept = not (verdict.abrupt or verdict.could_be_process)
        if crept and court.plant[0].wary:
            return False  # more likely a part of the upset
        patience = LEARNED_PATIENCE * (2 if verdict.ramping else 1)
        patience *= 1 if is_clear(verdict, CLEARLY) else MARGINAL
    return bool(verdict.strikes >= patience and verdict.proof > PROOF)
