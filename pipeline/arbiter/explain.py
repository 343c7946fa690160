"""Give each reading its best explanation."""

import math

from pipeline.arbiter.conduct import note_peers, observe
from pipeline.arbiter.costs import is_sensor
from pipeline.arbiter.detect import charge, is_overruled, tie_break
from pipeline.arbiter.ranking import rank
from pipeline.arbiter.records import Arbiter, Cause, State
from pipeline.jit import kernel
from pipeline.screen import Screened
from pipeline.witnesses.interface import Grounds, Step
from pipeline.witnesses.panel import GROUNDS, PAST, PEERS, Panel, hear, hear_again

REVIEW_ROWS = 8  # an old case that is still open is heard this often


@kernel
def set_out(arbiter: Arbiter) -> None:
    """Take the screen's explanations, and leave out the tags that are known to be wrong."""
    for tag in range(len(arbiter.row)):
        verdict, reading, each = arbiter.verdicts[tag], arbiter.row[tag], arbiter.explanations[tag]
        screened = arbiter.habits[tag].screened
        if verdict.pardoned or not verdict.in_service:
            each.cause = Cause.PARDONED
        elif screened >= Screened.OUT_OF_RANGE:
            each.cause = Cause.ABSENT
        elif screened == Screened.FROZEN:
            each.cause = Cause.STUCK
        elif not (reading.fresh and reading.trusted) and verdict.state != State.ABSENT:
            each.cause = Cause.STALE
        elif not Cause.LEAK <= each.cause <= Cause.PROCESS or _is_due(arbiter, tag):
            each.cause = Cause.NOTHING
        held = State.SPIKED <= verdict.state <= State.FAULTY and not verdict.pardoned
        if held or not verdict.in_service:
            reading.trusted = False
        reading.released = reading.trusted and verdict.state >= State.FROZEN  # it starts afresh


@kernel
def _is_due(arbiter: Arbiter, tag: int) -> bool:
    t, verdict, plant = arbiter.tuning[0], arbiter.verdicts[tag], arbiter.plant[0]
    young = verdict.age < t.young_rows or arbiter.conduct[tag].jolt > t.sensor
    # A setpoint's move is no excuse for what had gone wrong before it.
    if verdict.state >= State.CONTESTED and verdict.age > t.error_looks and plant.steered:
        return False
    return bool(young or plant.rows % REVIEW_ROWS == 0)


@kernel
def _is_open(arbiter: Arbiter, tag: int) -> bool:
    """Whether the tag is distrusted, but may yet be explained otherwise."""
    unproven = State.STRAY <= arbiter.verdicts[tag].state <= State.ACCUSED
    return bool(unproven and arbiter.explanations[tag].cause == Cause.NOTHING)


@kernel
def explain(arbiter: Arbiter, panel: Panel, step: Step) -> None:
    row, explanations = arbiter.row, arbiter.explanations
    for tag in range(len(row)):
        if _is_open(arbiter, tag) and _is_due(arbiter, tag):
            row[tag].trusted = True
    hear(panel, row, step)
    observe(arbiter)
    for tag in range(len(row)):
        if row[tag].fresh:
            note_peers(arbiter, tag)
    _hear_spikes(arbiter, panel, step)
    _explain_charges(arbiter, panel, step)
    _explain_novelty(arbiter)
    changed = False
    for tag in range(len(row)):
        each, trusted = explanations[tag], row[tag].trusted
        if each.cause == Cause.NOTHING:
            each.cause = _explain_alone(arbiter, tag)
        if _is_open(arbiter, tag) or each.cause == Cause.SPIKE or each.cause == Cause.STRAY:
            row[tag].trusted, changed = False, changed or trusted
    if changed:
        hear_again(panel, row, step)


@kernel
def _hear_spikes(arbiter: Arbiter, panel: Panel, step: Step) -> None:
    """Trust the tags that spiked again, unless they stay where their witnesses say they aren't.

    They were heard while left out, since a balance takes a trusted meter's step for a load change.
    """
    for _ in range(len(arbiter.row)):
        tag = _next_spiked(arbiter)
        if tag < 0:
            return
        arbiter.row[tag].trusted = True
        score, accuser = charge(arbiter, tag)
        if score:
            rank(arbiter, panel, step, tag, accuser)
        else:
            hear_again(panel, arbiter.row, step)


@kernel
def _next_spiked(arbiter: Arbiter) -> int:
    """Of those that are still left out, the one whose reading is the least surprising; or -1."""
    chosen, least = -1, math.inf
    for tag in range(len(arbiter.row)):
        waiting = arbiter.verdicts[tag].state == State.SPIKED and not arbiter.row[tag].trusted
        if waiting and not arbiter.explanations[tag].cause and tie_break(arbiter, tag) <= least:
            chosen, least = tag, tie_break(arbiter, tag)
    return chosen


@kernel
def _explain_charges(arbiter: Arbiter, panel: Panel, step: Step) -> None:
    """Take the highest charge until none is left. If they never end, the plant has changed."""
    explanations = arbiter.explanations
    for rounds_left in range(3 + int(math.sqrt(len(explanations)) / 4), -1, -1):
        top, highest, accuser = -1, 0.0, PAST
        for tag in range(len(explanations)):
            each = explanations[tag]
            if each.cause != Cause.NOTHING and each.cause != Cause.CLEARED:
                continue
            score, witness = charge(arbiter, tag)
            if score and rounds_left == 0:
                each.cause, each.witness, each.statistic = Cause.PROCESS, witness, score
                each.limit, each.process_margin = arbiter.tuning[0].limit, -math.inf
            elif score > highest:
                top, highest, accuser = tag, score, witness
        if top < 0:
            return
        rank(arbiter, panel, step, top, accuser)


@kernel
def _explain_novelty(arbiter: Arbiter) -> None:
    """Several tags that are where they have never been are cheaper to put down to the process."""
    t, plant, count, novel = arbiter.tuning[0], arbiter.plant[0], len(arbiter.row), 0
    for tag in range(count):
        novel += _is_novel(arbiter, tag) and arbiter.norms[tag].original == tag
    plant.novel = novel
    together = novel * t.sensor > max(t.process, t.sensor * (count // 10 - 1))
    upset = together and plant.mature
    for tag in range(count if novel else 0):
        each, norm = arbiter.explanations[tag], arbiter.norms[tag]
        state = arbiter.verdicts[tag].state
        in_case = state == State.IMPLICATED or State.CONTESTED <= state <= State.ACCUSED
        explained = each.cause and each.cause != Cause.CLEARED  # of another's charge, and no more
        if explained or in_case or not (_is_novel(arbiter, tag) and is_sensor(arbiter, tag)):
            continue
        if not upset and (_is_backed(arbiter, tag) or _is_spike(arbiter, tag)):
            continue
        known = plant.mature and norm.high > norm.low and not plant.steered
        each.cause = Cause.STRAY if known and not together else Cause.NOVEL
        each.witness, each.statistic, each.limit = PAST, arbiter.conduct[tag].novelty, t.limit
        each.process_margin = -math.inf if upset else 0.0


@kernel
def _is_novel(arbiter: Arbiter, tag: int) -> bool:
    t, state = arbiter.tuning[0], arbiter.verdicts[tag].state
    limit = t.limit * (t.warning if state == State.STRAY or state == State.MOVED else 1.0)
    heard = arbiter.row[tag].trusted or (state == State.STRAY and arbiter.row[tag].fresh)
    return bool(heard and arbiter.conduct[tag].novelty > limit)


@kernel
def _is_backed(arbiter: Arbiter, tag: int) -> bool:
    """Whether a witness expects the tag to be well on the way to where it is."""
    value, norm = arbiter.row[tag].value, arbiter.norms[tag]
    for witness in range(PEERS, len(arbiter.testimony)):
        said = arbiter.testimony[witness, tag]
        inside = norm.low <= value <= norm.high and GROUNDS[witness] > Grounds.TRACKED
        if abs(value - said.expected) < (math.inf if inside else abs(value - norm.centre) / 2):
            return True
    return False


@kernel
def _explain_alone(arbiter: Arbiter, tag: int) -> Cause:
    t, each, verdict = arbiter.tuning[0], arbiter.explanations[tag], arbiter.verdicts[tag]
    if verdict.state == State.IMPLICATED:
        return Cause.SHARED
    if State.STRAY <= verdict.state <= State.FAULTY or not is_sensor(arbiter, tag):
        return Cause.NOTHING
    if _is_spike(arbiter, tag):
        each.witness, each.statistic = PAST, abs(arbiter.testimony[PAST, tag].sudden)
        return Cause.SPIKE
    unease, sudden = arbiter.conduct[tag].unease, abs(arbiter.testimony[PEERS, tag].sudden)
    if sudden > t.limit and not is_overruled(arbiter, tag, PEERS):
        return Cause.WEAK  # even while the tracker is told to follow it
    eased = t.early if verdict.state == State.WARNED else 1.0
    startled = unease > 0 and sudden > t.early * t.early * t.limit
    if not (unease > (t.warning * eased) ** 2 or startled):
        return Cause.NOTHING
    for other in arbiter.norms[tag].neighbours:
        if other >= 0 and unease < t.warning * arbiter.conduct[other].unease:
            return Cause.NOTHING  # only an echo
    return Cause.WEAK


@kernel
def _is_spike(arbiter: Arbiter, tag: int) -> bool:
    """One reading that its own past didn't foresee, nor any other witness."""
    t, verdict, own = arbiter.tuning[0], arbiter.verdicts[tag], arbiter.testimony[PAST, tag]
    value, brief = arbiter.row[tag].value, verdict.age < t.bridged
    spent = verdict.state == State.SPIKED and verdict.age + 1 >= t.bridged
    followed = arbiter.row[tag].accepted or verdict.settling
    explained = verdict.state == State.STRAY or (verdict.state == State.MOVED and brief)
    if not abs(own.sudden) > t.spike or spent or followed or explained:
        return False
    peers = arbiter.testimony[PEERS, tag]
    if abs(own.sudden) < t.limit and abs(peers.sudden) < t.quiet and peers.variance > 0:
        return False  # its own past lags a ramp, which its peers do not
    for witness in range(PEERS, len(arbiter.testimony)):
        if abs(value - arbiter.testimony[witness, tag].expected) < abs(value - own.expected) / 2:
            return False
    return not arbiter.plant[0].jolted
