"""The parts of an explanation's cost: a penalty for supposing it, and all that it leaves open."""

import math
from typing import Any

from pipeline.arbiter.conduct import maturity, stepped
from pipeline.arbiter.detect import charge_by, tie_break
from pipeline.arbiter.records import Arbiter, Shape, State
from pipeline.jit import kernel
from pipeline.screen import stuck_evidence
from pipeline.signals.records import Kind, Role
from pipeline.statistics import student_deviance
from pipeline.witnesses.interface import Grounds
from pipeline.witnesses.panel import GROUNDS, PAST, PEERS, REFERENCE


@kernel
def cost_of(t: Any, score: float) -> float:
    """Of a score that is left unexplained."""
    return student_deviance(max(score**2 - t.quiet**2, 0.0), t.tails)


@kernel
def misfit(arbiter: Arbiter, count: int, accuser: int) -> tuple[float, int]:
    """What is still held against the trusted candidates, and against which of them the most.

    Learned relations count at the accuser's time scale alone, or at any in a tie that has crept.
    An open balance counts once, though it charges all of its meters.
    """
    t, learned, same = arbiter.tuning[0], 0.0, 0.0
    second, highest, top = -1, 0.0, arbiter.trials[0].tag
    lead = arbiter.errors[arbiter.explanations[top].lead]
    crept = _is_tied(arbiter, top) and lead.shape == Shape.CREEP
    for trial in arbiter.trials[:count]:
        reading, worst = arbiter.row[trial.tag], 0.0
        if not (reading.trusted and reading.fresh and is_sensor(arbiter, trial.tag)):
            continue
        for witness in range(PEERS, len(arbiter.testimony)):
            score = charge_by(arbiter, trial.tag, witness)
            if GROUNDS[witness] >= Grounds.SAME_QUANTITY:
                same = max(same, score)
            elif (
                witness == accuser
                or (crept and witness == REFERENCE)
                or GROUNDS[accuser] >= Grounds.SAME_QUANTITY
            ):
                worst = max(worst, score)
            else:
                continue
            likely = cost_of(t, score) + arbiter.conduct[trial.tag].startle
            likely += tie_break(arbiter, trial.tag)
            if score > t.limit and likely > highest:
                second, highest = trial.tag, likely
        learned += cost_of(t, worst)
    return learned + cost_of(t, same), second


@kernel
def is_sensor(arbiter: Arbiter, tag: int) -> bool:
    return bool(arbiter.signals[tag].role == Role.SENSOR)


@kernel
def is_idle(arbiter: Arbiter, tag: int) -> bool:
    analog = arbiter.signals[tag].kind == Kind.ANALOG
    return bool(analog and abs(arbiter.row[tag].value) <= arbiter.norms[tag].idle)


@kernel
def prior(arbiter: Arbiter, tag: int) -> float:
    """Of supposing that this sensor has failed. One that was just singled out is the likelier."""
    t, verdict = arbiter.tuning[0], arbiter.verdicts[tag]
    relapsed = verdict.alarmed and arbiter.explanations[tag].margin >= t.tie
    relapsed &= verdict.state <= State.WARNED or verdict.state == State.ACCUSED
    return float(t.sensor + t.idle * is_idle(arbiter, tag) - t.tie * relapsed)


@kernel
def company(arbiter: Arbiter, count: int, tag: int) -> float:
    """A faulty sensor moves alone: the cost of the other tags' having just moved too, by chance."""
    t, row, near, far = arbiter.tuning[0], arbiter.row, 0.0, 0.0
    original = arbiter.norms[tag].original
    for trial in arbiter.trials[:count]:
        if row[trial.tag].trusted and arbiter.norms[trial.tag].original != original:
            near += min(max(arbiter.conduct[trial.tag].startle - t.jump, 0.0), t.most_jump)
    for other in range(len(row)):
        verdict, arrived = arbiter.verdicts[other], arbiter.conduct[other].novel_for
        arrived *= row[other].trusted
        if State.CONTESTED <= verdict.state <= State.ACCUSED:
            arrived = (verdict.age + 1.0) * (not _is_rival(arbiter, count, other))
        if arrived and arbiter.norms[other].original != original:
            far += t.sensor * math.exp(-arrived / t.young_rows)
    verdict = arbiter.verdicts[tag]
    age = verdict.age if State.IMPLICATED <= verdict.state <= State.ACCUSED else 0
    far *= maturity(arbiter)  # to a young plant, much is new
    # In a larger asset more happens by chance, and the later it does the less it says.
    return (near + far * min(math.sqrt(t.jump / len(row)), 1.0)) * math.exp(-age / t.young_rows)


@kernel
def _is_rival(arbiter: Arbiter, count: int, tag: int) -> bool:
    """Whether the tag is a candidate itself, and so is weighed by its charges."""
    for trial in arbiter.trials[:count]:
        if trial.tag == tag:
            return bool(arbiter.row[tag].trusted)
    return False


@kernel
def credit(arbiter: Arbiter, tag: int, accuser: int, error: float) -> float:
    """What a sensor's own jump, sticking or straying says for it, if that fits the error.

    An error of zero gives the most that it could say.
    """
    t, conduct, known = arbiter.tuning[0], arbiter.conduct[tag], arbiter.errors[tag]
    if is_idle(arbiter, tag):
        return 0.0
    state, earned = arbiter.verdicts[tag].state, 0.0
    kicked = arbiter.plant[0].kicked and state < State.CONTESTED  # cause enough for a jump
    if not (kicked or _was_there_before(arbiter, tag, error)):
        earned = _own_jump(arbiter, tag, error)
        # A long tie gives chance many tries at a jump.
        tied = _is_tied(arbiter, tag)
        earned *= earned > (t.sensor if tied else t.jump)
        if stepped(arbiter, tag, 0.0) and not (tied and arbiter.verdicts[tag].alarmed):
            earned = max(earned, _hint(arbiter, tag, error))
    if State.CONTESTED <= state <= State.ACCUSED:
        earned *= known.shape != Shape.SLIDE
        earned = max(earned, known.credit * (known.shape in (Shape.STEP, Shape.NOISE)))
    # A steady tag's mean hints at which of a pair has crept, where nothing would be replaced.
    alone = arbiter.plant[0].novel <= 1 and GROUNDS[accuser] <= Grounds.LEARNED
    if alone and conduct.mean * error >= 0:
        earned = max(earned, min(cost_of(t, conduct.mean), t.jump))
    return float(min(earned, t.most_jump))


@kernel
def _is_tied(arbiter: Arbiter, tag: int) -> bool:
    return bool(arbiter.verdicts[tag].state in (State.IMPLICATED, State.CONTESTED))


@kernel
def _was_there_before(arbiter: Arbiter, tag: int, error: float) -> bool:
    """Whether the error is too old for any jump to have caused it."""
    if arbiter.conduct[tag].offset * error > error**2 / 2 > 0:
        return True
    if _is_tied(arbiter, tag):
        return bool(arbiter.errors[arbiter.explanations[tag].lead].gradual)
    return bool(arbiter.verdicts[tag].state == State.ACCUSED and arbiter.errors[tag].gradual)


@kernel
def _own_jump(arbiter: Arbiter, tag: int, error: float) -> float:
    """The cost of the tag's recent jump or standstill, if nothing else were to explain it."""
    t, conduct, habit = arbiter.tuning[0], arbiter.conduct[tag], arbiter.habits[tag]
    cost = 0.0 if abs(conduct.leap) < abs(error) / 2 else conduct.jolt
    # A balance takes a while to rule out a load change, by when the jolt has faded.
    if error == 0 or 1 / 3 < conduct.leap / error < 3:
        deviation = math.sqrt(arbiter.testimony[PAST, tag].variance)
        cost = max(cost, cost_of(t, conduct.leap / deviation))
    if habit.repeats > t.bridged:
        cost = max(cost, 3 * stuck_evidence(habit))
    return float(cost)


@kernel
def _hint(arbiter: Arbiter, tag: int, error: float) -> float:
    """How much better the tag's own past would have foreseen the reading without this error.

    Every change of load makes such hints on the flow that leads, so a flow earns none.
    """
    for witness in range(PEERS, len(arbiter.testimony)):
        said = arbiter.testimony[witness, tag]
        if GROUNDS[witness] >= Grounds.SAME_QUANTITY and said.expected == said.expected:
            return 0.0
    past = arbiter.testimony[PAST, tag]
    surprise = arbiter.row[tag].value - past.expected
    gain = (surprise**2 - (surprise - error if error else 0.0) ** 2) / past.variance
    return student_deviance(gain, arbiter.tuning[0].tails) if gain > 0 else 0.0


@kernel
def contradiction(arbiter: Arbiter, tag: int, accuser: int) -> float:
    """The cost of the accuser's estimate of a tag, where its other relations disagree."""
    theirs, least = arbiter.testimony[accuser, tag], math.inf
    if accuser == PEERS and _is_tied(arbiter, tag):
        # The reference may side with the reading, by tags that the tracker has no use for.
        t, said = arbiter.tuning[0], arbiter.testimony[REFERENCE, tag]
        deviation = math.sqrt(said.variance + theirs.variance)
        wrong = cost_of(t, (theirs.expected - said.expected) / deviation)
        right = cost_of(t, (arbiter.row[tag].value - said.expected) / deviation)
        return wrong - right if wrong > right else 0.0
    for witness in range(PEERS, len(arbiter.testimony)):
        said = arbiter.testimony[witness, tag]
        if GROUNDS[witness] <= Grounds.LEARNED < GROUNDS[accuser]:
            square = (said.expected - theirs.expected) ** 2 / (said.variance + theirs.variance)
            least = square if square < least else least
    return cost_of(arbiter.tuning[0], math.sqrt(least) / 2) if least < math.inf else 0.0


@kernel
def alibi(arbiter: Arbiter, tag: int, accuser: int, spreads: float) -> float:
    """The cost of supposing a tag to be off by so many spreads, where it is seen not to be.

    A peer misleads another by about its own error in spreads, and seldom by more than twice that.
    """
    said = arbiter.testimony[accuser, tag]
    seen = max(abs(arbiter.row[tag].value - said.expected), abs(said.offset))
    supposed = spreads * math.sqrt(arbiter.norms[tag].variance) / 2
    unseen = (supposed - seen) / math.sqrt(said.variance)
    learned = GROUNDS[accuser] <= Grounds.LEARNED
    return cost_of(arbiter.tuning[0], unseen) if learned and unseen > 0 else 0.0


@kernel
def process(arbiter: Arbiter, top: int) -> float:
    """The cost of the plant's having moved.

    That excuses no open balance, nor one tag's leaving all reason while the others stay.
    """
    t, plant, left = arbiter.tuning[0], arbiter.plant[0], 0.0
    for witness in range(PEERS, len(arbiter.testimony)):
        if GROUNDS[witness] == Grounds.DECLARED:
            left = min(max(left, 2 * cost_of(t, charge_by(arbiter, top, witness))), t.most_jump)
    if plant.novel * t.sensor < t.process and not (plant.steered or is_idle(arbiter, top)):
        left += cost_of(t, arbiter.conduct[top].beyond)
    return float((t.upset if plant.wary or plant.steered else t.process) + left)
