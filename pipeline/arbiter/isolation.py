"""Find whose absence explains the evidence, by serial elimination."""

import math

from pipeline.arbiter.records import NEIGHBOURS, Court, Disturbance
from pipeline.arbiter.states import Event, State
from pipeline.jit import kernel
from pipeline.screen import stuck_evidence
from pipeline.types import Floats
from pipeline.witnesses.interface import Step
from pipeline.witnesses.panel import BALANCES, PAST, PEERS, WITNESSES, Panel, hear_others

# Evidence is in squared scores, which is twice a log likelihood ratio.
UNREMARKABLE = 4.0
MARGIN = 10.0  # a smaller lead is a tie
TELLING = 12.0  # own conduct that can settle a tie, if it is also several times the rival's
STRAINED = 3.0
CONTENT = 2.0
NOISY = 8.0
COMMENSURATE = 0.15
LASTING_DOUBT = 1.0
RELIEF = 0.6
COMPANY = 25.0
COMPANY_SHARE = 0.05
PERSISTENCE = 0.2
JOLT_FADE = 0.85
CLOSEST = 2
TAG, LEFT, JUMP, GUILT = range(4)


@kernel
def acquitted(panel: Panel, tag: int, value: float) -> bool:
    """Whether a declared witness, sharp enough to see what the learned peers see, is content."""
    learned = panel.testimony[PEERS, tag]
    for witness in range(BALANCES, WITNESSES):
        said = panel.testimony[witness, tag]
        sharp = said.variance <= max(learned.variance, (value - learned.expected) ** 2 / 16)
        if sharp and max(abs(said.sudden), abs(said.lasting)) < CONTENT:
            return True
    return False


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
        doubt = 1 + min(max(verdict.noisiness - NOISY, 0.0) / 16, 1.0)
        for witness in range(PEERS, WITNESSES):
            said = panel.testimony[witness, tag]
            charge = max(
                abs(said.sudden) * doubt,
                abs(said.lasting) * (1 + LASTING_DOUBT * (doubt - 1) * (witness == PEERS)),
            )
            if witness == PEERS and charge > CONTENT:
                if (
                    verdict.grace > 0
                    or court.plant[0].settling > 0
                    or acquitted(panel, tag, reading.value)
                ):
                    continue
            if charge > verdict.charge:
                verdict.charge, verdict.accuser = charge, witness
        total += max(verdict.charge**2 - UNREMARKABLE, 0.0)
    return total


@kernel
def _note_guilt(court: Court, panel: Panel, tag: int, accuser: int, trial: Floats) -> None:
    """How oddly a tag has itself behaved: by sticking, or by a jump or a stray of the right size."""
    verdict, value = court.verdicts[tag], court.row[tag].value
    error = value - panel.testimony[accuser, tag].expected
    too_small = COMMENSURATE * error**2
    trial[JUMP] = 3 * stuck_evidence(court.habits[tag])
    if verdict.grace == 0 and not verdict.jolt * panel.testimony[PAST, tag].variance < too_small:
        trial[JUMP] = max(trial[JUMP], verdict.jolt)
    strayed = value - verdict.level
    trial[GUILT] = trial[JUMP]
    if verdict.swing > 0 and not (strayed**2 < too_small or strayed * error < 0):
        trial[GUILT] = max(trial[JUMP], strayed**2 / verdict.swing)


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
    charge, accuser = court.verdicts[top].charge, court.verdicts[top].accuser
    count = 0
    for place in range(-1, NEIGHBOURS):
        tag = top if place < 0 else court.norms[top].neighbours[place]
        if tag < 0:
            break
        if not (court.row[tag].trusted and court.limits[tag].sensor):
            continue
        # A copy isn't a second witness: it stands or falls with its original.
        with_copies = court.norms[tag].original != court.norms[top].original
        _set_trust(court, tag, False, with_copies)
        hear_others(panel, court.row, step)
        left = press_charges(court, panel)
        _set_trust(court, tag, True, with_copies)
        if tag == top or (court.verdicts[top].charge < RELIEF * charge and left < total):
            trial = court.trials[count]
            trial[TAG], trial[LEFT] = tag, left
            _note_guilt(court, panel, tag, accuser, trial)
            count += 1
    return count


@kernel
def _leak_score(panel: Panel, tag: int) -> float:
    """The score of a process explanation that does about as well as a fault in this tag, or 0."""
    best = 0.0
    for witness in range(PEERS, WITNESSES):
        said = panel.testimony[witness, tag]
        if said.rival**2 > max(said.sudden**2, said.lasting**2) - MARGIN and said.rival > CONTENT:
            best = max(best, said.rival)
    return best


@kernel
def _beats(court: Court, one: int, other: int) -> bool:
    first, second = court.trials[one], court.trials[other]
    lead = second[LEFT] - first[LEFT]
    if first[GUILT] > max(TELLING, 3 * second[GUILT]):
        return bool(lead > -MARGIN - min(first[GUILT], 0.5 * second[LEFT]))
    held = court.verdicts[int(first[TAG])]
    margin = (
        MARGIN / (1 + PERSISTENCE * min(held.age, 10)) if held.state == State.CONTESTED else MARGIN
    )
    return bool(lead > margin + 0.1 * first[LEFT] and not second[GUILT] > 3 * first[GUILT] + lead)


@kernel
def _likeliest(court: Court, count: int) -> int:
    best = 0
    for one in range(1, count):
        holder = court.verdicts[int(court.trials[one, TAG])].state == State.CONTESTED
        if _beats(court, one, best) or (holder and not _beats(court, best, one)):
            best = one
    return best


@kernel
def _share_blame(court: Court, count: int, best: int) -> bool:
    """Implicate the candidates that tie with the best, and say whether there are any."""
    tied = False
    for other in range(count):
        if other != best and not _beats(court, best, other):
            verdict = court.verdicts[int(court.trials[other, TAG])]
            verdict.event, verdict.lead = Event.SHARES_BLAME, int(court.trials[best, TAG])
            tied = True
    return tied


@kernel
def _in_company(court: Court, tag: int) -> bool:
    """Whether the tag's neighbours have just jumped too. A faulty sensor jumps alone."""
    company, least = 0, max(COMPANY, COMPANY_SHARE * court.verdicts[tag].jolt)
    for other in court.norms[tag].neighbours:
        if other >= 0 and court.norms[other].original != court.norms[tag].original:
            company += court.verdicts[other].jolt > least and court.row[other].trusted
    closest = court.norms[tag].neighbours[0]
    if (
        court.verdicts[tag].accuser == PEERS
        and closest >= 0
        and court.norms[closest].original != court.norms[tag].original
    ):
        company += CLOSEST * (court.verdicts[closest].jolt > least)
    return company >= 2


@kernel
def _most_charged(court: Court) -> int:
    """The tag with most to answer for, or -1 if all are within the limit."""
    top, most = -1, court.thresholds.accuse
    for tag in range(len(court.row)):
        if court.verdicts[tag].charge > most:
            top, most = tag, court.verdicts[tag].charge
    return top


@kernel
def _blame_process(court: Court, charge: float, leak: bool) -> None:
    plant = court.plant[0]
    plant.disturbance = Disturbance.LEAK if leak else Disturbance.UNEXPLAINED
    plant.statistic, plant.limit = charge, court.thresholds.accuse
    for verdict in court.verdicts:
        verdict.involved = verdict.charge > STRAINED


@kernel
def isolate(court: Court, panel: Panel, step: Step) -> None:
    """Distrust tags until the rest agree, or note that no few sensors are to blame."""
    plant, verdicts, most = court.plant[0], court.verdicts, most_at_once(len(court.row))
    for turn in range(most + 1):
        total = press_charges(court, panel)
        top = _most_charged(court)
        if top < 0:
            return
        charge, accuser = verdicts[top].charge, verdicts[top].accuser
        leak = _leak_score(panel, top)
        if leak**2 > charge**2 + MARGIN or turn == most:
            _blame_process(court, max(leak, charge), leak > 0)
            return
        said = panel.testimony[accuser, top]
        abrupt = abs(said.sudden) > 0.5 * abs(said.lasting)
        count = _try_candidates(court, panel, step, top, total)
        best = _likeliest(court, count)
        tag, jumped = int(court.trials[best, TAG]), court.trials[best, JUMP] > TELLING
        verdict, company = verdicts[tag], _in_company(court, tag)
        if plant.wary and verdict.episode == 0 and (company or not (jumped and abrupt)):
            hear_others(panel, court.row, step)
            press_charges(court, panel)
            _blame_process(court, charge, accuser == BALANCES and leak > 0)
            return
        verdict.doubtful = company
        standing = verdict.could_leak and verdict.confirmed
        verdict.could_leak = (leak > 0 or standing) and not jumped
        tied = _share_blame(court, count, best) or verdict.could_leak or verdict.doubtful
        verdict.event = Event.TIED if tied else Event.SINGLED_OUT
        verdict.witness, verdict.statistic = accuser, charge
        if verdict.episode == 0:
            verdict.abrupt = abrupt
        court.row[tag].trusted = False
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
        if verdict.state >= State.SPIKED:
            # Its past has stopped following it, so a ramp would look like one jump after another.
            change = court.habits[tag].change if court.habits[tag].repeats == 0 else 0.0
            surprise = min(surprise, change**2 / (2 * said.variance))
        verdict.jolt *= JOLT_FADE
        if surprise > UNREMARKABLE:
            verdict.jolt += min(surprise - UNREMARKABLE, 1e6)
        original = court.norms[tag].original == tag
        if original and court.row[tag].trusted and surprise > 16 and abs(said.sudden) > STRAINED:
            jumped += 1
    return jumped
