"""One fault is one episode, from the first doubt to the end of probation, and at most one alarm."""

from pipeline.arbiter import errors, recovery
from pipeline.arbiter.records import Arbiter, Cause, State
from pipeline.classify import kernels as classifier
from pipeline.jit import kernel
from pipeline.screen import Screened
from pipeline.types import Fault
from pipeline.witnesses.interface import Grounds
from pipeline.witnesses.panel import GROUNDS, PEERS


@kernel
def keep(arbiter: Arbiter, tag: int, before: int, time: float) -> None:
    """Bring a tag's episode into line with its state, which was `before` a row ago."""
    state = arbiter.verdicts[tag].state
    if state == State.IMPLICATED:
        _join_tie(arbiter, tag)
    elif state < State.IMPLICATED:
        _wind_down(arbiter, tag, before)
    elif state != before:
        _open_case(arbiter, tag, before, time)


@kernel
def _join_tie(arbiter: Arbiter, tag: int) -> None:
    verdict, lead = arbiter.verdicts[tag], arbiter.verdicts[arbiter.explanations[tag].lead]
    if verdict.alarmed and not lead.alarmed:  # a tie keeps its alarm when a newcomer leads it
        lead.episode, lead.onset, lead.alarmed = verdict.episode, verdict.onset, True
        lead.announced, arbiter.plant[0].news = verdict.announced, True
    if verdict.episode != lead.episode:
        arbiter.plant[0].news |= verdict.alarmed or lead.alarmed
        verdict.episode, verdict.onset = lead.episode, lead.onset
    verdict.alarmed, verdict.announced, verdict.span = lead.alarmed, lead.announced, lead.span


@kernel
def _wind_down(arbiter: Arbiter, tag: int, before: int) -> None:
    """Probation keeps the episode open, so that a fault that comes straight back is no news."""
    t, verdict, error = arbiter.tuning[0], arbiter.verdicts[tag], arbiter.errors[tag]
    cause, plant = arbiter.explanations[tag].cause, arbiter.plant[0]
    probation = t.probation_looks * verdict.span
    if verdict.alarmed and error.gradual:
        probation = max(probation, 2 * t.calm_rows)
    served = verdict.age + error.mended * verdict.alarmed >= probation
    absolved = before == State.IMPLICATED or cause in (Cause.CLEARED, Cause.PARDONED)
    brief_gap = before == State.ABSENT and not verdict.alarmed
    if served or absolved or brief_gap or verdict.state == State.MOVED:
        plant.news |= verdict.alarmed
        if verdict.alarmed and verdict.state == State.MOVED:  # the process takes over its alarm
            plant.unrest = max(plant.unrest, t.upset_rows)
        verdict.episode, verdict.alarmed = 0, False


@kernel
def _open_case(arbiter: Arbiter, tag: int, before: int, time: float) -> None:
    each, verdict, error = arbiter.explanations[tag], arbiter.verdicts[tag], arbiter.errors[tag]
    state = verdict.state
    # A doubt that comes straight back, as that of a noisy sensor does, goes on where it was.
    again = verdict.episode and not verdict.alarmed and error.count and before < State.MOVED
    if not verdict.episode:
        error.count = 0
        verdict.episode, verdict.onset, verdict.span = _episode_for(arbiter, tag), time, 1.0
        verdict.announced, verdict.unannounced = Fault.UNCLASSIFIED, 0
        classifier.begin(arbiter.traces[tag])
    if State.CONTESTED <= before <= State.FAULTY and state != State.STRAY:
        return  # the case goes on, with its witness
    verdict.witness, verdict.statistic, verdict.limit = each.witness, each.statistic, each.limit
    verdict.span = arbiter.testimony[each.witness, tag].span if state <= State.FAULTY else 1
    recovery.reset(error)
    if not again:
        errors.begin(arbiter, tag)
    error.stepped |= (before == State.SPIKED or state == State.SPIKED) and verdict.span == 1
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
def announce(arbiter: Arbiter, tag: int) -> None:
    """Raise the episode's alarm once it has earned one, and change it on the same terms."""
    t, verdict = arbiter.tuning[0], arbiter.verdicts[tag]
    earned = _earns_alarm(arbiter, tag)
    arbiter.plant[0].news |= earned and not verdict.earned
    verdict.earned = earned
    differs = verdict.fault != verdict.announced and verdict.fault != Fault.UNCLASSIFIED
    verdict.unannounced = verdict.unannounced + 1 if differs else 0
    # The older the fault, the less a few readings say of its class.
    wait = min(max(verdict.age / t.plain, t.learned_looks / 2), t.calm_rows)
    if earned and (not verdict.alarmed or verdict.unannounced >= wait):
        verdict.alarmed = arbiter.plant[0].news = True
        verdict.announced, verdict.unannounced = verdict.fault, 0


@kernel
def _earns_alarm(arbiter: Arbiter, tag: int) -> bool:
    t, verdict, plant = arbiter.tuning[0], arbiter.verdicts[tag], arbiter.plant[0]
    if verdict.state == State.ABSENT:
        habit = arbiter.habits[tag]
        usual = max(t.absent_rows, t.plain * habit.absence)
        patience = usual if habit.screened == Screened.MISSING else t.bridged
        return bool(verdict.age >= patience and habit.screened < Screened.OFFLINE)
    if verdict.state == State.STRAY:
        return bool(verdict.age >= t.absent_rows and not plant.upset)
    if verdict.state == State.FROZEN:
        lasted = verdict.age >= t.probation_looks or arbiter.errors[tag].proof > 1 / t.plain
        return bool(lasted and not (plant.upset and plant.wary))
    if verdict.state == State.CONTESTED:
        return _is_lasting_tie(arbiter, tag) and not plant.upset
    return bool(verdict.state == State.FAULTY)


@kernel
def _is_lasting_tie(arbiter: Arbiter, tag: int) -> bool:
    """A tie is given the time to be broken, and one that creeps the time to grow."""
    t, verdict = arbiter.tuning[0], arbiter.verdicts[tag]
    each, error = arbiter.explanations[tag], arbiter.errors[tag]
    proven = errors.is_proven(error) and not error.quiet and verdict.age >= t.learned_looks
    large = each.statistic > t.limit * t.grown ** (2 if each.witness == PEERS else 1)
    grown = large or error.stepped or GROUNDS[verdict.witness] == Grounds.DECLARED
    breaking = each.margin > t.tie / 3 and each.process_margin >= t.tie and error.proof < 2
    return bool(proven and grown and not breaking)
