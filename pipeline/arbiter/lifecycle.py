"""Move each tag through the table, and tell the witnesses what to make of its reading."""

from typing import Any

from pipeline.arbiter import episodes, errors, recovery, table
from pipeline.arbiter.costs import is_idle
from pipeline.arbiter.detect import charge_by, is_balanced, tolerance_at
from pipeline.arbiter.diagnosis import diagnose
from pipeline.arbiter.records import Arbiter, Cause, Shape, State
from pipeline.jit import kernel
from pipeline.screen import Screened
from pipeline.statistics import Z95
from pipeline.witnesses.interface import Grounds
from pipeline.witnesses.panel import GROUNDS


@kernel
def advance(arbiter: Arbiter, classifier: Any, time: float) -> None:
    """The leads of ties go first, since what becomes of the others depends on them."""
    for verdict in arbiter.verdicts:
        verdict.settling = max(verdict.settling - 1, 0)
    for sharing in (False, True):
        for tag in range(len(arbiter.row)):
            verdict, cause = arbiter.verdicts[tag], arbiter.explanations[tag].cause
            if (cause == Cause.SHARED) != sharing:
                continue
            if cause or verdict.state or verdict.episode:
                before = verdict.state
                _move(arbiter, tag)
                _tell_witnesses(arbiter, tag, before)
                episodes.keep(arbiter, tag, before, time)
            diagnose(arbiter, classifier, tag)
            if verdict.episode:
                episodes.announce(arbiter, tag)


@kernel
def first_row_for(state: int, cause: int, facts: int) -> int:
    for place in range(len(table.ROWS)):
        row = table.ROWS[place]
        fits = row[table.STATES] >> state & 1 and row[table.CAUSES] >> cause & 1
        if fits and row[table.NEEDS] & facts == row[table.NEEDS]:
            return place
    return len(table.ROWS) - 1


@kernel
def _move(arbiter: Arbiter, tag: int) -> None:
    verdict, reading = arbiter.verdicts[tag], arbiter.row[tag]
    before, facts = verdict.state, _facts_of_explanation(arbiter, tag)
    if State.CONTESTED <= before <= State.FAULTY and reading.fresh:
        _pass_to_stronger_witness(arbiter, tag)
        errors.follow(arbiter, tag)
        facts |= _facts_of_error(arbiter, tag)
    place = first_row_for(before, arbiter.explanations[tag].cause, facts)
    if table.ROWS[place, table.THEN] != table.STAY:
        arbiter.plant[0].news |= verdict.alarmed and verdict.reason != place
        verdict.state, verdict.reason = table.ROWS[place, table.THEN], place
    # A stray's wait begins when the upset that it was part of has ended.
    waits = before == State.STRAY and arbiter.plant[0].upset and not verdict.alarmed
    ages = (reading.fresh or before != State.SPIKED) and not waits
    verdict.age = verdict.age + ages if verdict.state == before else 0
    verdict.pardoned = False


@kernel
def _facts_of_explanation(arbiter: Arbiter, tag: int) -> int:
    t, each, verdict = arbiter.tuning[0], arbiter.explanations[tag], arbiter.verdicts[tag]
    rivalled = each.process_margin < (t.tie / 2 if verdict.state == State.ACCUSED else t.tie)
    if verdict.state == State.CONTESTED and arbiter.errors[tag].amid_upset:
        rivalled |= each.margin < t.tie
    excusable = is_idle(arbiter, tag) or each.statistic < t.early * t.limit
    older_than_freeze = verdict.age > arbiter.habits[tag].repeats
    leads = each.lead != tag and arbiter.explanations[each.lead].cause != Cause.SHARED
    lead_tied = leads and arbiter.verdicts[each.lead].state == State.CONTESTED
    return int(
        table.CLEAR * (each.margin >= t.tie)
        + table.TIED * (each.margin < t.tie / 3)
        + table.RIVALLED * rivalled
        + table.EXCUSABLE * excusable
        + table.WRONG_ANYWAY * (older_than_freeze or arbiter.conduct[tag].beyond > t.limit)
        + table.TOLERATED * (each.size < _allowed_error(arbiter, tag))
        + table.LEAD_TIED * lead_tied
    )


@kernel
def _facts_of_error(arbiter: Arbiter, tag: int) -> int:
    verdict, error = arbiter.verdicts[tag], arbiter.errors[tag]
    matters = max(error.size**2, error.scatter) >= _allowed_error(arbiter, tag) ** 2
    probation = arbiter.tuning[0].probation_looks if verdict.state == State.FAULTY else 0.0
    return int(
        table.PROVEN * (matters and errors.is_proven(error))
        + table.CREPT * (error.shape == Shape.CREEP)
        + table.SAME_QUANTITY * (GROUNDS[verdict.witness] >= Grounds.SAME_QUANTITY)
        + table.RECOVERED * (error.mended > probation)
        + table.FADED * recovery.has_faded(arbiter, tag)
    )


@kernel
def _allowed_error(arbiter: Arbiter, tag: int) -> float:
    limits, reading = arbiter.limits[tag], arbiter.row[tag]
    return float(max(tolerance_at(limits, reading.value), Z95 * reading.accuracy))


@kernel
def _pass_to_stronger_witness(arbiter: Arbiter, tag: int) -> None:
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
def _tell_witnesses(arbiter: Arbiter, tag: int, before: int) -> None:
    """Whether to learn from the reading, to drop their evidence, and to catch up with the tag."""
    t, each, verdict = arbiter.tuning[0], arbiter.explanations[tag], arbiter.verdicts[tag]
    reading, error = arbiter.row[tag], arbiter.errors[tag]
    passed = arbiter.habits[tag].screened == Screened.PASSED and reading.value == reading.value
    reading.trusted = verdict.state < State.SPIKED and passed and verdict.in_service
    # A balance that is open stays so when the blame passes to the process, or to a tie.
    released = reading.trusted and before > State.SPIKED and verdict.state < State.MOVED
    reading.released = released or (each.cause == Cause.RETURNED and each.lead == tag)
    # What tracks the tag has followed any error but a clean step, and must now follow it back.
    clean_step = error.shape == Shape.STEP and not error.noisy
    followed = released and verdict.alarmed and before < State.FROZEN and not clean_step
    lapsed = released and before >= State.CONTESTED and recovery.has_lapsed(arbiter, tag)
    if followed or lapsed or _is_excused(arbiter, tag):
        verdict.settling = t.learned_looks
    if followed and error.shape == Shape.CREEP:  # and so have its peers' trackers
        for other in arbiter.norms[tag].neighbours:
            if other >= 0 and arbiter.verdicts[other].state <= State.WARNED:
                arbiter.verdicts[other].settling = t.learned_looks


@kernel
def _is_excused(arbiter: Arbiter, tag: int) -> bool:
    """Whether the reading is known to be right, though the tracker disagrees."""
    verdict, cause, plant = arbiter.verdicts[tag], arbiter.explanations[tag].cause, arbiter.plant[0]
    if cause == Cause.PROCESS and verdict.state == State.MOVED:
        return bool(plant.upset or plant.steered or is_balanced(arbiter, tag))
    return bool(cause == Cause.RETURNED or (cause == Cause.PARDONED and verdict.in_service))
