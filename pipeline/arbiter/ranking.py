"""Rank the explanations of one charge by their cost: a sensor, two, a leak, or the process.

Each candidate sensor is left out in turn, and the witnesses are heard again without it.
"""

import math

from pipeline.arbiter import costs, leaks
from pipeline.arbiter.conduct import crept_in
from pipeline.arbiter.detect import charge_by, limit_for, tie_break
from pipeline.arbiter.records import Arbiter, Cause, Shape, State
from pipeline.jit import kernel
from pipeline.witnesses.interface import Grounds, Step
from pipeline.witnesses.panel import GROUNDS, PEERS, REFERENCE, Panel, hear_again


@kernel
def rank(arbiter: Arbiter, panel: Panel, step: Step, top: int, accuser: int) -> None:
    """Explain the charge against `top`. A sensor that leads is left distrusted."""
    t, trials, score = arbiter.tuning[0], arbiter.trials, charge_by(arbiter, top, accuser)
    gradual = crept_in(arbiter, top, accuser) or (
        State.IMPLICATED <= arbiter.verdicts[top].state <= State.ACCUSED
        and arbiter.errors[arbiter.explanations[top].lead].gradual
    )
    count = _gather(arbiter, top, accuser)
    limit, moved = limit_for(arbiter, top, accuser), costs.process(arbiter, top)
    best = _try_each(arbiter, panel, step, count, accuser, moved)
    second = trials[best].second
    if second >= 0 and second != top and moved + t.most_jump > 2 * t.sensor:
        arbiter.row[second].trusted = False
        best = _try_each(arbiter, panel, step, count, accuser, moved)
        arbiter.row[second].trusted = True
        # A case that is open already has been paid for, as company.
        paid = State.CONTESTED <= arbiter.verdicts[second].state <= State.ACCUSED
        for trial in trials[:count]:
            trial.cost += t.sensor * (not paid) + t.idle * costs.is_idle(arbiter, second)
    if gradual and GROUNDS[accuser] >= Grounds.SAME_QUANTITY:
        _even_out(arbiter, count)
    leak = t.sensor + min(trials[0].leak, trials[best].leak)
    if leak < min(moved, trials[best].cost + 2 * t.tie):
        leak += leaks.corroboration(arbiter, panel, step, trials[best].tag, accuser)

    lead = _take_margins(arbiter, count, min(moved, leak))
    explanation = arbiter.explanations[lead]
    cause = Cause.SENSOR
    if explanation.process_margin < -t.tie:
        cause = Cause.LEAK if leak < moved else Cause.PROCESS
    if cause == Cause.SENSOR:
        _trust(arbiter, count, lead, False)
    hear_again(panel, arbiter.row, step)
    new = arbiter.verdicts[lead].state not in (State.IMPLICATED, State.CONTESTED, State.ACCUSED)
    if cause == Cause.SENSOR and new and _has_returned(arbiter, lead, accuser):
        cause = Cause.RETURNED
    for trial in trials[:count]:
        _assign(arbiter, trial.tag, lead, cause, trial.tag == top)
        each = arbiter.explanations[trial.tag]
        each.witness, each.statistic, each.limit = accuser, score, limit
        each.credit, each.size = trial.credit, trial.size
        if trial.tag != lead and cause == Cause.SENSOR and not arbiter.row[trial.tag].trusted:
            each.cause, each.margin = cause, explanation.margin  # a copy of the lead
            each.process_margin = explanation.process_margin


@kernel
def _gather(arbiter: Arbiter, top: int, accuser: int) -> int:
    """List the accused and its trusted neighbours."""
    count = 0
    for place in range(-1, len(arbiter.norms[top].neighbours)):
        tag = top if place < 0 else arbiter.norms[top].neighbours[place]
        if tag >= 0 and arbiter.row[tag].trusted:
            trial = arbiter.trials[count]
            trial.tag, trial.leak = tag, leaks.beyond_fault(arbiter, tag, accuser)
            count += 1
    return count


@kernel
def _try_each(
    arbiter: Arbiter, panel: Panel, step: Step, count: int, accuser: int, process: float
) -> int:
    """Cost each candidate whose absence relieves the accused, and give the best one's place."""
    t, trials, best = arbiter.tuning[0], arbiter.trials, 0
    top = trials[0].tag
    _hear_about(arbiter, panel, step, 1)
    relief = t.warning * charge_by(arbiter, top, accuser)
    said = arbiter.testimony[accuser, top]
    off = abs(said.offset or arbiter.row[top].value - said.expected)
    spreads = off / math.sqrt(arbiter.norms[top].variance)
    for place in range(count):
        trial = trials[place]
        tag, trial.cost, trial.second, trial.alike = trial.tag, math.inf, -1, place == 0
        if not (arbiter.row[tag].trusted and costs.is_sensor(arbiter, tag)):
            continue
        others = costs.company(arbiter, count, tag)
        prior = costs.prior(arbiter, tag) + others
        hope = max(costs.credit(arbiter, tag, accuser, 0.0) - others, 0.0)
        if prior - hope > min(process + t.tie, trials[best].cost + t.sensor):
            continue  # no hearing could save it
        _trust(arbiter, count, tag, False)
        if tag != top:
            _hear_about(arbiter, panel, step, 1)
        if tag == top or charge_by(arbiter, top, accuser) < relief:
            _hear_about(arbiter, panel, step, count)
            said = arbiter.testimony[accuser, tag]
            error = arbiter.row[tag].value - said.expected
            chance = (said.offset != 0) * t.plain * said.variance**0.5
            trial.size = max(abs(said.offset), abs(error) - chance)
            trial.credit = max(costs.credit(arbiter, tag, accuser, error) - others, 0.0)
            trial.alike |= math.isnan(arbiter.testimony[accuser, top].expected)
            left, trial.second = costs.misfit(arbiter, count, accuser)
            left += costs.alibi(arbiter, tag, accuser, spreads) * (tag != top)
            trial.cost = prior + left + costs.contradiction(arbiter, tag, accuser) - trial.credit
            trial.cost -= tie_break(arbiter, tag)
            best = place if trial.cost < trials[best].cost else best
        _trust(arbiter, count, tag, True)
    return best


@kernel
def _even_out(arbiter: Arbiter, count: int) -> None:
    """Between meters that no balance tells apart, learned peers count for little over months.

    The split between two branches wanders, and the wrong choice would be replaced.
    """
    least = math.inf
    for trial in arbiter.trials[:count]:
        least = min(least, trial.cost) if trial.alike else least
    for trial in arbiter.trials[:count]:
        if trial.alike and trial.cost < math.inf:
            trial.cost = least + (trial.cost - least) / arbiter.tuning[0].plain


@kernel
def _hear_about(arbiter: Arbiter, panel: Panel, step: Step, count: int) -> None:
    """Hear the witnesses again on the first so many candidates, which saves them the rest."""
    for reading in arbiter.row:
        reading.unasked = True
    for trial in arbiter.trials[:count]:
        arbiter.row[trial.tag].unasked = False
    hear_again(panel, arbiter.row, step)
    for reading in arbiter.row:
        reading.unasked = False


@kernel
def _trust(arbiter: Arbiter, count: int, tag: int, trusted: bool) -> None:
    """A scaled copy is no second witness: it stands or falls with its original."""
    norms = arbiter.norms
    arbiter.row[tag].trusted = trusted
    if norms[tag].original == norms[arbiter.trials[0].tag].original:
        return
    for trial in arbiter.trials[:count]:
        if norms[trial.tag].original == norms[tag].original:
            arbiter.row[trial.tag].trusted = trusted


@kernel
def _take_margins(arbiter: Arbiter, count: int, process: float) -> int:
    """Say how far each explanation is behind the best, and give the sensor that leads."""
    t, trials, explanations = arbiter.tuning[0], arbiter.trials[:count], arbiter.explanations
    least, tied = process, False
    for trial in trials:
        least = min(least, trial.cost)
        tied |= arbiter.verdicts[trial.tag].state == State.CONTESTED and trial.cost < math.inf
    # A long tie gives chance many tries, so in one the costs are averaged; a steady lead adds up.
    kept, gain = (1 - 1 / t.jolt_rows, 1.5 / t.jolt_rows) if tied else (0.0, 1.0)
    before, lead, nearest = 0.0, trials[0].tag, math.inf
    for trial in trials:
        each, state = explanations[trial.tag], arbiter.verdicts[trial.tag].state
        member = state == State.CONTESTED or state == State.IMPLICATED
        behind = min(trial.cost - least, t.process)
        each.behind = kept * (each.behind if member else behind + t.tie) + gain * behind
        before = each.process_behind if state == State.CONTESTED else before
        held = t.tie if state == State.ACCUSED else t.quiet if state == State.CONTESTED else 0.0
        if trial.cost < math.inf and trial.cost - held < nearest:
            lead, nearest = trial.tag, trial.cost - held
    leader = explanations[lead]
    leader.margin = math.inf
    for trial in trials:
        each = explanations[trial.tag]
        each.process_behind = kept * before + gain * min(process - least, t.process)
        apart = arbiter.norms[lead].original != arbiter.norms[trials[0].tag].original
        copy = apart and arbiter.norms[trial.tag].original == arbiter.norms[lead].original
        if trial.tag != lead and not copy:
            leader.margin = min(leader.margin, each.behind - leader.behind)
    leader.process_margin = leader.process_behind - leader.behind
    return int(lead)


@kernel
def _has_returned(arbiter: Arbiter, tag: int, accuser: int) -> bool:
    """Whether what the tracker takes for a fault is the end of an offset that it had followed."""
    reference, value = arbiter.testimony[REFERENCE, tag], arbiter.row[tag].value
    error = value - arbiter.testimony[accuser, tag].expected
    was_off = abs(reference.lasting) > arbiter.tuning[0].quiet / 2 and reference.offset * error < 0
    return bool(accuser == PEERS and was_off and abs(value - reference.expected) < abs(error) / 3)


@kernel
def _assign(arbiter: Arbiter, tag: int, lead: int, cause: Cause, top: bool) -> None:
    t, each = arbiter.tuning[0], arbiter.explanations[tag]
    if not costs.is_sensor(arbiter, tag):
        return
    if cause == Cause.RETURNED or (cause == Cause.SENSOR and tag == lead):
        each.cause, each.lead = cause, lead
    elif cause == Cause.SENSOR:
        if each.behind - arbiter.explanations[lead].behind < t.tie:
            each.cause, each.lead = Cause.SHARED, lead
        elif (
            State.IMPLICATED <= arbiter.verdicts[tag].state <= State.ACCUSED
            and each.cause == Cause.NOTHING
        ):
            each.cause, each.lead = Cause.CLEARED, lead
    else:
        state = arbiter.verdicts[tag].state
        if state == State.ACCUSED and arbiter.errors[tag].shape == Shape.NOISE and not top:
            return  # what moved its neighbour explains no scatter
        involved = top or tag == lead or state >= State.IMPLICATED
        for witness in range(PEERS, len(arbiter.testimony)):
            involved |= charge_by(arbiter, tag, witness) > t.warning * t.limit
        if involved:
            each.cause, each.lead = cause, lead
