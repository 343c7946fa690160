"""Find whose absence explains the evidence, by serial elimination."""

import math

from pipeline.arbiter.records import NEIGHBOURS, Court, Disturbance
from pipeline.arbiter.states import Event, State
from pipeline.jit import kernel
from pipeline.screen import stuck_evidence
from pipeline.witnesses.interface import Step
from pipeline.witnesses.panel import PAST, PEERS, WITNESSES, Panel, hear_others

# Evidence is in squared scores, which is twice a log likelihood ratio.
UNREMARKABLE = 4.0
MARGIN = 10.0  # a smaller lead is a tie
TELLING = 12.0  # own conduct that can settle a tie, if it is also several times the rival's
STRAINED = 3.0
TAG, LEFT, GUILT = range(3)


@kernel
def press_charges(court: Court, panel: Panel) -> float:
    """Set each trusted tag's charge from the testimony, and give the total against them all."""
    total = 0.0
    for tag in range(len(court.row)):
        verdict, reading = court.verdicts[tag], court.row[tag]
        verdict.charge = 0.0
        if not (reading.trusted and reading.fresh and court.limits[tag].sensor):
            continue
        # A tag that has been noisy of late gets less benefit of the doubt.
        doubt = 1 + min(max(verdict.noisiness - 8, 0.0) / 16, 1.0)
        for witness in range(PEERS, WITNESSES):
            said = panel.testimony[witness, tag]
            charge = max(abs(said.sudden) * doubt, abs(said.lasting))
            if charge > verdict.charge:
                verdict.charge, verdict.accuser = charge, witness
        total += max(verdict.charge**2 - UNREMARKABLE, 0.0)
    return total


@kernel
def _guilt(court: Court, tag: int, abrupt_only: bool) -> float:
    """How oddly the tag itself has behaved: by jumping, sticking or straying."""
    verdict = court.verdicts[tag]
    guilt = max(verdict.jolt, 3 * stuck_evidence(court.habits[tag]))
    if verdict.swing > 0 and not abrupt_only:
        guilt = max(guilt, (court.row[tag].value - verdict.level) ** 2 / verdict.swing)
    return float(guilt)


@kernel
def _set_trust(court: Court, tag: int, trusted: bool, with_copies: bool) -> None:
    court.row[tag].trusted = trusted
    if with_copies:
        for other in range(len(court.row)):
            same = court.norms[other].original == court.norms[tag].original
            if same and court.verdicts[other].event == Event.CALM:
                court.row[other].trusted = trusted


@kernel
def _try_candidates(court: Court, panel: Panel, step: Step, top: int, total: float) -> int:
    """Distrust the accused and each of its neighbours in turn; list those that explain it."""
    charge, leak = court.verdicts[top].charge, _leak_score(panel, top) > 0
    count = 0
    for place in range(-1, NEIGHBOURS):
        tag = top if place < 0 else court.norms[top].neighbours[place]
        if tag < 0:
            break
        if not court.row[tag].trusted:
            continue
        # A copy isn't a second witness: it stands or falls with its original.
        with_copies = court.norms[tag].original != court.norms[top].original
        _set_trust(court, tag, False, with_copies)
        hear_others(panel, court.row, step)
        left = press_charges(court, panel)
        _set_trust(court, tag, True, with_copies)
        relieves = court.verdicts[top].charge < max(0.6 * charge, STRAINED)
        if tag == top or (relieves and left < total and court.limits[tag].sensor):
            trial = court.trials[count]
            trial[TAG], trial[LEFT], trial[GUILT] = tag, left, _guilt(court, tag, leak)
            count += 1
    return count


@kernel
def _leak_score(panel: Panel, tag: int) -> float:
    best = 0.0
    for witness in range(PEERS, WITNESSES):
        said = panel.testimony[witness, tag]
        if said.rival**2 > max(said.sudden**2, said.lasting**2) - MARGIN and said.rival > STRAINED:
            best = max(best, said.rival)
    return best


@kernel
def _beats(court: Court, one: int, other: int) -> bool:
    first, second = court.trials[one], court.trials[other]
    lead = second[LEFT] - first[LEFT]
    if first[GUILT] > max(TELLING, 3 * second[GUILT]):
        return bool(lead > -MARGIN - min(first[GUILT], 0.5 * second[LEFT]))
    return bool(lead > MARGIN + 0.1 * first[LEFT] and not second[GUILT] > 3 * first[GUILT] + lead)


@kernel
def _blame(court: Court, count: int, leak: bool) -> int:
    """Give the best candidate its event, and those that tie with it theirs."""
    best = 0
    for one in range(1, count):
        holder = court.verdicts[int(court.trials[one, TAG])].state == State.CONTESTED
        if _beats(court, one, best) or (holder and not _beats(court, best, one)):
            best = one
    lead = int(court.trials[best, TAG])
    tied = leak and court.trials[best, GUILT] < TELLING
    for other in range(count):
        if other != best and not _beats(court, best, other):
            verdict = court.verdicts[int(court.trials[other, TAG])]
            verdict.event, verdict.lead, tied = Event.SHARES_BLAME, lead, True
    court.verdicts[lead].event = Event.TIED if tied else Event.SINGLED_OUT
    court.verdicts[lead].could_leak = leak
    return lead


@kernel
def isolate(court: Court, panel: Panel, step: Step) -> None:
    """Distrust tags until the rest agree, or note that no few sensors are to blame."""
    plant, verdicts = court.plant[0], court.verdicts
    for turn in range(most_at_once(len(verdicts)) + 1):
        total = press_charges(court, panel)
        top, charge = -1, court.thresholds.accuse
        for tag in range(len(verdicts)):
            excused = plant.settling > 0 and verdicts[tag].accuser == PEERS
            if verdicts[tag].charge > charge and not excused:
                top, charge = tag, verdicts[tag].charge
        if top < 0:
            return
        accuser, leak = verdicts[top].accuser, _leak_score(panel, top)
        said = panel.testimony[accuser, top]
        if leak**2 > charge**2 + MARGIN or turn == most_at_once(len(verdicts)):
            leaking = leak > 0
            plant.disturbance = Disturbance.LEAK if leaking else Disturbance.UNEXPLAINED
            plant.statistic, plant.limit = max(leak, charge), court.thresholds.accuse
            for tag in range(len(verdicts)):
                verdicts[tag].involved = verdicts[tag].charge > STRAINED
            return
        abrupt = abs(said.sudden) > 0.5 * abs(said.lasting)
        lead = _blame(court, _try_candidates(court, panel, step, top, total), leak > 0)
        verdicts[lead].witness, verdicts[lead].statistic = accuser, charge
        if verdicts[lead].episode == 0:
            verdicts[lead].abrupt = abrupt
        court.row[lead].trusted = False
        hear_others(panel, court.row, step)


@kernel
def most_at_once(tags: int) -> int:
    """More sensors than this don't fail together; the process has changed."""
    return 2 + int(math.sqrt(tags) / 4)


@kernel
def note_jolts(court: Court, panel: Panel) -> int:
    """Remember how hard each tag jumped, and count those that jumped in this row."""
    jumped = 0
    for tag in range(len(court.row)):
        verdict, said = court.verdicts[tag], panel.testimony[PAST, tag]
        if not court.row[tag].fresh:
            continue
        surprise = (court.row[tag].value - said.expected) ** 2 / said.variance
        verdict.jolt *= 0.85
        if surprise > UNREMARKABLE:
            verdict.jolt += min(surprise - UNREMARKABLE, 1e6)
        original = court.norms[tag].original == tag
        if original and court.row[tag].trusted and surprise > 16 and abs(said.sudden) > STRAINED:
            jumped += 1
    return jumped
