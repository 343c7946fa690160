"""Move each tag through the table, and keep its episode: one fault is one alarm."""

import math
from typing import Any

from pipeline.arbiter import errors, recovery, table
from pipeline.arbiter.costs import is_idle
from pipeline.arbiter.detect import charge_by, is_balanced
from pipeline.arbiter.records import Arbiter, Cause, Shape, State
from pipeline.classify import kernels as classifier
from pipeline.jit import kernel
from pipeline.screen import Screened
from pipeline.statistics import Z95
from pipeline.types import Fault
from pipeline.witnesses.interface import Grounds
from pipeline.witnesses.panel import GROUNDS, PEERS


@kernel
def first_row_for(state: int, cause: int, facts: int) -> int:
    for place in range(len(table.ROWS)):
        row = table.ROWS[place]
        fits = row[table.STATES] >> state & 1 and row[table.CAUSES] >> cause & 1
        if fits and row[table.NEEDS] & facts == row[table.NEEDS]:
            return place
    return len(table.ROWS) - 1


@kernel
def advance(arbiter: Arbiter, model: Any, time: float) -> None:
    """The leads of ties go first, since what becomes of the others depends on them."""
    for verdict in arbiter.verdicts:
        verdict.settling = max(verdict.settling - 1, 0)
    for sharing in (False, True):
        for tag in range(len(arbiter.row)):
            verdict, cause = arbiter.verdicts[tag], arbiter.explanations[tag].cause
            if (cause == Cause.SHARED) != sharing:
                continue
            if cause or verdict.state or verdict.episode:
                _move(arbiter, tag, time)
            _classify(arbiter, model, tag)
            if verdict.episode:
                _announce(arbiter, tag)


@kernel
def _facts(arbiter: Arbiter, tag: int) -> int:
    t, each, verdict = arbiter.tuning[0], arbiter.explanations[tag], arbiter.verdicts[tag]
    error, reading, limits = arbiter.errors[tag], arbiter.row[tag], arbiter.limits[tag]
    tolerance = limits.tolerance + limits.tolerance_share * abs(reading.value)
    allowed = max(tolerance, Z95 * reading.accuracy)
    rivalled = each.process_margin < t.tie / (1 + (verdict.state == State.ACCUSED))
    rivalled |= verdict.state == State.CONTESTED and error.amid_upset and each.margin < t.tie
    facts = table.CLEAR * (each.margin >= t.tie) + table.RIVALLED * rivalled
    facts += table.EXCUSABLE * (is_idle(arbiter, tag) or each.statistic < t.early * t.limit)
    facts += table.TIED * (each.margin < t.tie / 3)
    older = verdict.age > arbiter.habits[tag].repeats
    facts += table.WRONG_ANYWAY * (older or arbiter.conduct[tag].beyond > t.limit)
    facts += table.TOLERATED * (each.size < allowed)
    facts += table.LEAD_TIED * (
        arbiter.verdicts[each.lead].state == State.CONTESTED and each.lead != tag
    )
    if State.CONTESTED <= verdict.state <= State.FAULTY and reading.fresh:
        _corroborate(arbiter, tag)
        errors.follow(arbiter, tag)
        matters = max(error.size**2, error.scatter) >= allowed**2
        facts += table.PROVEN * (matters and _is_proven(arbiter, tag))
        facts += table.CREPT * (error.shape == Shape.CREEP)
        facts += table.SAME_QUANTITY * (GROUNDS[verdict.witness] >= Grounds.SAME_QUANTITY)
        probation = t.probation_looks * (verdict.state == State.FAULTY)
        facts += table.RECOVERED * (error.mended > probation)
        facts += table.FADED * recovery.has_faded(arbiter, tag)
    return int(facts)


@kernel
def _is_proven(arbiter: Arbiter, tag: int) -> bool:
    error = arbiter.errors[tag]
    return bool(error.proof >= 1 and error.shape != Shape.SLIDE)


@kernel
def _corroborate(arbiter: Arbiter, tag: int) -> None:
    """A case passes to a witness on stronger grounds that comes to see the error too."""
    t, verdict = arbiter.tuning[0], arbiter.verdicts[tag]
    for witness in range(verdict.witness + 1, len(arbiter.testimony)):
        score = charge_by(arbiter, tag, witness)
        sees = GROUNDS[witness] >= Grounds.SAME_QUANTITY or arbiter.errors[tag].shape == Shape.CREEP
        stronger = GROUNDS[witness] > GROUNDS[verdict.witness]
        if stronger and sees and score > t.warning * t.limit:
            verdict.witness, verdict.statistic, verdict.limit = witness, score, t.warning * t.limit
            verdict.span = arbiter.testimony[witness, tag].span


@kernel
def _move(arbiter: Arbiter, tag: int, time: float) -> None:
    t, each, verdict = arbiter.tuning[0], arbiter.explanations[tag], arbiter.verdicts[tag]
    reading, before = arbiter.row[tag], verdict.state
    place = first_row_for(before, each.cause, _facts(arbiter, tag))
    after = table.ROWS[place, table.THEN]
    if after != table.STAY:
        arbiter.plant[0].news |= verdict.alarmed and verdict.reason != place
        verdict.state, verdict.reason = after, place
    after = verdict.state
    verdict.age = verdict.age + (reading.fresh or after != State.SPIKED) if after == before else 0
    verdict.pardoned = False

    passed = arbiter.habits[tag].screened == Screened.PASSED and reading.value == reading.value
    reading.trusted = after < State.SPIKED and passed and verdict.in_service
    # A balance that is open stays so when the blame passes to the process.
    reading.released = (
        reading.trusted
        and before > State.SPIKED
        and after != State.MOVED
        and after != State.IMPLICATED
    )
    # What tracks the tag has followed any error but a clean step, and must now follow it back.
    error = arbiter.errors[tag]
    followed = (
        verdict.alarmed and before < State.FROZEN and (error.shape != Shape.STEP or error.noisy)
    )
    excused = each.cause == Cause.RETURNED or (each.cause == Cause.PARDONED and verdict.in_service)
    excused |= reading.released and before >= State.CONTESTED and recovery.has_lapsed(arbiter, tag)
    if after == State.MOVED and each.cause == Cause.PROCESS:
        plant = arbiter.plant[0]
        excused |= bool(plant.upset or plant.steered or is_balanced(arbiter, tag))
    if excused or (reading.released and followed):
        verdict.settling = t.learned_looks
    if reading.released and followed and error.shape == Shape.CREEP:  # and so have its peers'
        for other in arbiter.norms[tag].neighbours:
            if other >= 0 and arbiter.verdicts[other].state <= State.WARNED:
                arbiter.verdicts[other].settling = t.learned_looks
    reading.released |= each.cause == Cause.RETURNED and each.lead == tag
    if after != before or after == State.IMPLICATED or after <= State.MOVED:
        _keep_episode(arbiter, tag, before, time)


@kernel
def _keep_episode(arbiter: Arbiter, tag: int, before: int, time: float) -> None:
    t, each, verdict = arbiter.tuning[0], arbiter.explanations[tag], arbiter.verdicts[tag]
    state, lead = verdict.state, arbiter.verdicts[each.lead]
    if state == State.IMPLICATED:
        if verdict.alarmed and not lead.alarmed:  # a tie keeps its alarm when a newcomer leads it
            lead.episode, lead.onset, lead.alarmed = verdict.episode, verdict.onset, True
            lead.announced, arbiter.plant[0].news = verdict.announced, True
        if verdict.episode != lead.episode:
            arbiter.plant[0].news |= verdict.alarmed or lead.alarmed
            verdict.episode, verdict.onset = lead.episode, lead.onset
        verdict.alarmed, verdict.announced, verdict.span = lead.alarmed, lead.announced, lead.span
    elif state < State.SPIKED:
        # Probation keeps the episode open, so that a fault that comes straight back is no news.
        slow = verdict.alarmed and arbiter.errors[tag].gradual
        probation = max(t.probation_looks * verdict.span, 2 * t.calm_rows * slow)
        served = verdict.age + arbiter.errors[tag].mended * verdict.alarmed
        waits = served < probation and state != State.MOVED
        absolved = (
            before == State.IMPLICATED
            or each.cause == Cause.CLEARED
            or each.cause == Cause.PARDONED
        )
        if absolved or not waits or (before == State.ABSENT and not verdict.alarmed):
            arbiter.plant[0].news |= verdict.alarmed
            if verdict.alarmed and state == State.MOVED:
                arbiter.plant[0].unrest = max(arbiter.plant[0].unrest, t.upset_rows)
            verdict.episode, verdict.alarmed = 0, False
    else:
        # A doubt that comes straight back, as that of a noisy sensor does, goes on where it was.
        again = (
            verdict.episode
            and not verdict.alarmed
            and arbiter.errors[tag].count
            and before < State.MOVED
        )
        if not verdict.episode:
            arbiter.errors[tag].count = 0
            verdict.episode, verdict.onset, verdict.span = _episode_for(arbiter, tag), time, 1.0
            verdict.announced, verdict.unannounced = Fault.UNCLASSIFIED, 0
            classifier.begin(arbiter.traces[tag])
        carries_on = State.CONTESTED <= before <= State.FAULTY and state != State.STRAY
        if not carries_on:
            verdict.witness, verdict.statistic, verdict.limit = (
                each.witness,
                each.statistic,
                each.limit,
            )
            verdict.span = arbiter.testimony[each.witness, tag].span if state <= State.FAULTY else 1
            recovery.reset(arbiter.errors[tag])
            if not again:
                errors.begin(arbiter, tag)
            spiked = before == State.SPIKED or state == State.SPIKED
            arbiter.errors[tag].stepped |= spiked and verdict.span == 1
            errors.follow(arbiter, tag)


@kernel
def _episode_for(arbiter: Arbiter, tag: int) -> int:
    """A new episode, unless its copy failed, or another tag froze or vanished, at this moment."""
    state, habits = arbiter.verdicts[tag].state, arbiter.habits
    for other in range(len(arbiter.row)):
        fellow = arbiter.verdicts[other]
        if state < State.FROZEN and arbiter.norms[other].original != arbiter.norms[tag].original:
            continue
        frozen_apart = abs(habits[other].repeats - habits[tag].repeats)
        apart = frozen_apart if state == State.FROZEN else fellow.age
        if fellow.episode and fellow.state == state and apart <= arbiter.tuning[0].bridged:
            return int(fellow.episode)
    arbiter.plant[0].episodes += 1
    return int(arbiter.plant[0].episodes)


@kernel
def _classify(arbiter: Arbiter, model: Any, tag: int) -> None:
    t, verdict, reading = arbiter.tuning[0], arbiter.verdicts[tag], arbiter.row[tag]
    estimate, error, trace = arbiter.estimates[tag], arbiter.errors[tag], arbiter.traces[tag]
    state, sigma, expected = verdict.state, math.sqrt(estimate.variance), estimate.expected
    if state == State.ABSENT:
        out_of_range = arbiter.habits[tag].screened == Screened.OUT_OF_RANGE
        verdict.fault = Fault.OUT_OF_RANGE if out_of_range else Fault.MISSING
    elif state == State.IMPLICATED:
        verdict.fault = arbiter.verdicts[arbiter.explanations[tag].lead].fault
    elif not reading.fresh:
        return
    elif state == State.TRUSTED and (not verdict.episode or verdict.age >= t.probation_looks):
        if verdict.episode:
            classifier.begin(trace)  # whatever comes next is judged by its own looks
        classifier.watch(trace, reading.value, expected, sigma)
        verdict.fault = Fault.NONE
    elif state == State.FROZEN:
        errors.follow(arbiter, tag)
        verdict.fault = Fault.FAILURE_DEAD
    else:
        if state == State.WARNED and not verdict.episode:
            if verdict.age == 0:
                classifier.begin(trace)
            # The expected value follows a trusted tag, so only the score still shows its error.
            expected = reading.value - arbiter.testimony[PEERS, tag].lasting * sigma
        if state < State.CONTESTED or error.recovery <= t.quiet or error.shape == Shape.NOISE:
            classifier.record(trace, reading.value, expected, sigma)
        verdict.fault = _class_of(arbiter, model, tag)


@kernel
def _class_of(arbiter: Arbiter, model: Any, tag: int) -> int:
    t, verdict, error = arbiter.tuning[0], arbiter.verdicts[tag], arbiter.errors[tag]
    if verdict.state == State.TRUSTED or verdict.state == State.MOVED:
        return Fault.NONE.value
    if verdict.state == State.WARNED and arbiter.conduct[tag].unease < (t.warning * t.early) ** 2:
        return Fault.SPIKE.value
    if verdict.state == State.SPIKED or (error.stepped and arbiter.traces[tag].count <= t.bridged):
        return Fault.SPIKE.value
    trace = arbiter.traces[tag]
    fault = classifier.classify(model, trace)
    # The classifier sees only the rows since the accusation, in which a slow drift looks steady.
    slow = error.shape == Shape.CREEP and (error.gradual or verdict.span > 1)
    frozen = fault == Fault.FAILURE_DEAD and trace.run > t.bridged
    return Fault.DRIFT.value if verdict.state >= State.CONTESTED and slow and not frozen else fault


@kernel
def _announce(arbiter: Arbiter, tag: int) -> None:
    """Raise the episode's alarm once it has earned one, and change it on the same terms."""
    t, verdict = arbiter.tuning[0], arbiter.verdicts[tag]
    earned = verdict.state > State.SPIKED and _earns_alarm(arbiter, tag)
    arbiter.plant[0].news |= earned and not verdict.earned
    verdict.earned = earned
    differs = verdict.fault != verdict.announced and verdict.fault != Fault.UNCLASSIFIED
    verdict.unannounced = verdict.unannounced + 1 if differs else 0
    if earned and (not verdict.alarmed or verdict.unannounced >= t.learned_looks / 2):
        verdict.alarmed = arbiter.plant[0].news = True
        verdict.announced, verdict.unannounced = verdict.fault, 0


@kernel
def _earns_alarm(arbiter: Arbiter, tag: int) -> bool:
    t, verdict, screened = arbiter.tuning[0], arbiter.verdicts[tag], arbiter.habits[tag].screened
    if verdict.state == State.ABSENT:
        usual = max(t.absent_rows, t.plain * arbiter.habits[tag].absence)
        patience = usual if screened == Screened.MISSING else t.bridged
        return bool(verdict.age >= patience and screened < Screened.OFFLINE)
    if verdict.state == State.STRAY:
        return bool(verdict.age >= t.absent_rows and not arbiter.plant[0].upset)
    if verdict.state == State.FROZEN:
        lasted = verdict.age >= t.probation_looks or arbiter.errors[tag].proof > 1 / t.plain
        return bool(lasted and not (arbiter.plant[0].upset and arbiter.plant[0].wary))
    # A tie is given the time to be broken, and one that creeps the time to grow.
    each, error = arbiter.explanations[tag], arbiter.errors[tag]
    tied = verdict.state == State.CONTESTED and _is_proven(arbiter, tag) and not error.quiet
    grown = (
        error.stepped
        or GROUNDS[verdict.witness] == Grounds.DECLARED
        or each.statistic > t.limit * t.grown ** (2 if each.witness == PEERS else 1)
    )
    breaking = each.margin > t.tie / 3 and each.process_margin >= t.tie and error.proof < 2
    waited = verdict.age >= t.learned_looks and not (breaking or arbiter.plant[0].upset)
    return bool(verdict.state == State.FAULTY or (tied and grown and waited))
