"""Find whose absence explains the evidence, by serial elimination."""

import math

from pipeline.arbiter.charges import MARGIN, limit_of, most_charged, press_charges
from pipeline.arbiter.conduct import TELLING, guilt, in_company, is_sliding
from pipeline.arbiter.records import NEIGHBOURS, Court, Disturbance
from pipeline.arbiter.rivals import has_jumped, rival_score, weigh_rival
from pipeline.arbiter.states import Event, State
from pipeline.jit import kernel
from pipeline.witnesses.interface import Step
from pipeline.witnesses.panel import BALANCES, PEERS, Panel, hear_others

RELIEF = 0.6  # of the charge on the accused: a candidate's absence must leave less
INVOLVED = 3.0  # the charge from which a tag is listed in a process alarm


@kernel
def most_at_once(tags: int) -> int:
    """More sensors than this don't fail together; the process has changed."""
    return 2 + int(math.sqrt(tags) / 4)


@kernel
def isolate(court: Court, panel: Panel, step: Step) -> None:
    """Distrust tags until the rest agree, or note that no few sensors are to blame."""
    most = most_at_once(len(court.row))
    for turn in range(most + 1):
        total = press_charges(court, panel)
        top = most_charged(court)
        if top < 0:
            return
        charge, accuser = court.verdicts[top].charge, int(court.verdicts[top].accuser)
        rival = rival_score(panel, top)
        leak = rival > 0 and accuser >= BALANCES
        if rival**2 > charge**2 + MARGIN or turn == most:
            blame_process(court, max(rival, charge), leak)
            return
        said, allowance = panel.testimony[accuser, top], panel.testimony[BALANCES, top].variance
        abrupt = abs(said.sudden) > abs(said.lasting) / 2
        count = _try_candidates(court, panel, step, top, total)
        best = _likeliest(court, count)
        tag = court.trials[best].tag
        hear_others(panel, court.row, step)
        verdict, company = court.verdicts[tag], in_company(court, tag, accuser)
        jumped = has_jumped(court, panel, tag, accuser, court.trials[best].jump)
        # An upset plant still conserves mass: only a leak excuses an open balance.
        wary = court.plant[0].wary and (accuser != BALANCES or leak or company)
        if wary and not verdict.episode and (company or not (jumped and abrupt)):
            press_charges(court, panel)
            blame_process(court, charge, leak)
            return
        weigh_rival(court, panel, tag, accuser, rival, jumped)
        verdict.in_company, verdict.witness, verdict.statistic = company, accuser, charge
        verdict.limit = limit_of(court, accuser)
        tied = _share_blame(court, count, best) or verdict.could_be_process or company
        verdict.event = Event.TIED if tied else Event.SINGLED_OUT
        court.row[tag].trusted = False
        hear_others(panel, court.row, step)
        if not verdict.episode:
            verdict.abrupt, verdict.vetted = abrupt, court.plant[0].wary > 0
            verdict.sliding = is_sliding(court, panel, tag, accuser)
            # A balance makes allowance for a step in the meter that leads it, while it is trusted.
            allowed = tag == top and allowance > 4 * panel.testimony[BALANCES, tag].variance
            verdict.leads = allowed and charge < 2 * court.thresholds.accuse


@kernel
def blame_process(court: Court, charge: float, leak: bool) -> None:
    plant = court.plant[0]
    plant.disturbance = Disturbance.LEAK if leak else Disturbance.UNEXPLAINED
    plant.statistic, plant.limit = charge, limit_of(court, BALANCES if leak else PEERS)
    for verdict in court.verdicts:
        verdict.involved = verdict.charge > INVOLVED


@kernel
def _try_candidates(court: Court, panel: Panel, step: Step, top: int, total: float) -> int:
    """Distrust the accused and each of its neighbours in turn; list those that explain it."""
    charge, accuser = court.verdicts[top].charge, int(court.verdicts[top].accuser)
    count = 0
    for place in range(-1, NEIGHBOURS):
        tag = top if place < 0 else court.norms[top].neighbours[place]
        if tag < 0 or not (court.row[tag].trusted and court.limits[tag].sensor):
            continue
        # A copy isn't a second witness: it stands or falls with its original.
        with_copies = court.norms[tag].original != court.norms[top].original
        _set_trust(court, tag, False, with_copies)
        hear_others(panel, court.row, step)
        left = press_charges(court, panel)
        _set_trust(court, tag, True, with_copies)
        if tag == top or (court.verdicts[top].charge < RELIEF * charge and left < total):
            trial = court.trials[count]
            trial.tag, trial.left = tag, left
            trial.jump, trial.guilt = guilt(court, panel, tag, accuser)
            count += 1
    return count


@kernel
def _set_trust(court: Court, tag: int, trusted: bool, with_copies: bool) -> None:
    court.row[tag].trusted = trusted
    for other in range(len(court.row) if with_copies else 0):
        same = court.norms[other].original == court.norms[tag].original
        if same and court.verdicts[other].event == Event.CALM:
            court.row[other].trusted = trusted


@kernel
def _beats(court: Court, one: int, other: int) -> bool:
    first, second = court.trials[one], court.trials[other]
    lead = second.left - first.left
    if first.guilt > max(TELLING, 3 * second.guilt):
        return bool(lead > -MARGIN - min(first.guilt, second.left / 2))
    # A small lead is enough once it has been held for some rows.
    verdict = court.verdicts[first.tag]
    held = min(verdict.age, 10) if verdict.state == State.CONTESTED else 0
    ahead = lead > MARGIN / (1 + held / 5) + first.left / 10
    return bool(ahead and second.guilt <= 3 * first.guilt + lead)


@kernel
def _likeliest(court: Court, count: int) -> int:
    best = 0
    for one in range(1, count):
        holder = court.verdicts[court.trials[one].tag].state == State.CONTESTED
        if _beats(court, one, best) or (holder and not _beats(court, best, one)):
            best = one
    return best


@kernel
def _share_blame(court: Court, count: int, best: int) -> bool:
    """Implicate the candidates that tie with the best, and say whether there are any."""
    tied = False
    for other in range(count):
        if other != best and not _beats(court, best, other):
            verdict = court.verdicts[court.trials[other].tag]
            verdict.event, verdict.lead, tied = Event.SHARES_BLAME, court.trials[best].tag, True
    return tied
