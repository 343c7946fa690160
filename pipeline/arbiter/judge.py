"""Decide one row: hear the witnesses, find each tag's event, and move it through the table."""

from typing import Any

from pipeline.arbiter.conduct import is_erratic, note_conduct, note_jolts
from pipeline.arbiter.episodes import close_episode, episode_for, follow_episode, open_episode
from pipeline.arbiter.estimate import BRIDGED, combine
from pipeline.arbiter.isolation import isolate
from pipeline.arbiter.manoeuvres import notice_setpoints
from pipeline.arbiter.process import follow_process, notice_shutdown, weigh_process
from pipeline.arbiter.records import Court, Disturbance
from pipeline.arbiter.release import review, try_together
from pipeline.arbiter.states import NEXT_STATE, Event, State
from pipeline.arbiter.unease import note_unease, warn
from pipeline.jit import kernel
from pipeline.screen import Screened
from pipeline.witnesses.interface import Step
from pipeline.witnesses.panel import BALANCES, PAST, PEERS, WITNESSES, Panel, hear_others, hear_past


@kernel
def judge(court: Court, panel: Panel, model: Any, step: Step, time: float) -> None:
    row, verdicts, plant = court.row, court.verdicts, court.plant[0]
    plant.disturbance = Disturbance.NONE
    _first_impressions(court)
    hear_past(panel, row, step)
    many_jumped = note_jolts(court, panel)
    try_together(court, panel, step)
    hear_others(panel, row, step)
    isolate(court, panel, step)
    revoked = weigh_process(court)
    calm = not many_jumped and plant.disturbance <= Disturbance.NOVEL
    if _second_thoughts(court, panel, calm) or revoked:
        hear_others(panel, row, step)
    combine(court, panel)

    for tag in range(len(row)):
        if verdicts[tag].state != State.TRUSTED:
            review(court, panel, tag)
        _move(court, tag, time)
        if row[tag].fresh:
            note_unease(court, panel, tag)
    for tag in range(len(row)):
        if verdicts[tag].state == State.IMPLICATED:
            _follow_lead(court, tag, time)
        follow_episode(court, model, tag)
        if row[tag].fresh:
            note_conduct(court, panel, tag)
            warn(court, panel, model, tag)
        row[tag].accepted = plant.settling > 0
    follow_process(court, time)
    notice_setpoints(court)
    notice_shutdown(court)


@kernel
def _first_impressions(court: Court) -> None:
    """Take the screen's events, and leave out the tags that are already distrusted."""
    for tag in range(len(court.row)):
        verdict, reading, screened = court.verdicts[tag], court.row[tag], court.habits[tag].screened
        verdict.involved, verdict.grace = False, max(verdict.grace - 1, 0)
        # A contested tag is tried afresh at each reading, since evidence may come to break the tie.
        still_held = State.SPIKED <= verdict.state < State.ABSENT and not reading.fresh
        if verdict.state == State.NAMED or still_held or not verdict.in_service:
            reading.trusted = False
        if verdict.pardoned or not verdict.in_service:
            verdict.event, verdict.pardoned = Event.ABSOLVED, False
        elif screened >= Screened.OUT_OF_RANGE:
            verdict.event = Event.VANISHED
        elif screened == Screened.FROZEN:
            verdict.event = Event.STUCK
        elif verdict.state == State.ABSENT or (reading.trusted and reading.fresh):
            verdict.event = Event.CALM
        else:
            verdict.event = Event.NOTHING


@kernel
def _second_thoughts(court: Court, panel: Panel, calm: bool) -> bool:
    """Deal with the tags that isolation passed over; say whether any lost their trust."""
    changed = False
    for tag in range(len(court.row)):
        verdict, reading = court.verdicts[tag], court.row[tag]
        if verdict.event != Event.CALM or not (reading.fresh and reading.trusted):
            continue
        if verdict.state == State.CONTESTED and _blamed_instead(court, tag):
            verdict.event = Event.ABSOLVED
        elif verdict.state == State.CONTESTED:
            verdict.event, reading.trusted, changed = Event.NOTHING, False, True
        elif calm and verdict.basis == PAST and is_erratic(court, tag):
            verdict.witness, verdict.statistic, verdict.abrupt = PAST, verdict.erratic, False
            verdict.event, reading.trusted, changed = Event.SINGLED_OUT, False, True
        elif calm and _is_spike(court, panel, tag):
            verdict.event, reading.trusted, changed = Event.JUMPED, False, True
    return changed


@kernel
def _blamed_instead(court: Court, tag: int) -> bool:
    """Whether a tag that shared this one's episode has now taken the lead in it."""
    for other in range(len(court.row)):
        verdict = court.verdicts[other]
        leads = Event.TIED <= verdict.event <= Event.STUCK
        if other != tag and leads and verdict.episode == court.verdicts[tag].episode:
            return True
    return False


@kernel
def _is_spike(court: Court, panel: Panel, tag: int) -> bool:
    verdict, own, value = court.verdicts[tag], panel.testimony[PAST, tag], court.row[tag].value
    if not abs(own.sudden) > court.thresholds.spike or verdict.spikes >= BRIDGED or verdict.grace:
        return False
    for witness in range(PEERS, WITNESSES):
        if abs(value - panel.testimony[witness, tag].expected) < abs(value - own.expected) / 2:
            return False  # others saw it coming
    return bool(court.limits[tag].sensor and verdict.state != State.IMPLICATED)


@kernel
def _move(court: Court, tag: int, time: float) -> None:
    """Apply the tag's event."""
    verdict, reading = court.verdicts[tag], court.row[tag]
    before, after = verdict.state, NEXT_STATE[verdict.state, verdict.event]
    if reading.fresh:
        verdict.spikes = verdict.spikes + 1 if after == State.SPIKED else 0
    verdict.state, verdict.age = after, verdict.age + 1 if after == before else 0
    if after == before:
        return
    if verdict.confirmed and after != State.PROBATION and before != State.PROBATION:
        court.plant[0].news = True
    verdict.recovery, verdict.quiet = 0.0, 0
    if after <= State.IMPLICATED and before >= State.CONTESTED:
        reading.trusted = court.habits[tag].screened == Screened.PASSED and verdict.in_service
        # A balance that is open stays so when the blame passes to the process.
        still_open = verdict.involved and verdict.witness == BALANCES
        reading.released = reading.trusted and not still_open
    if after == State.TRUSTED or (before == State.ABSENT and not verdict.confirmed):
        close_episode(court, tag)
    if after >= State.CONTESTED and not verdict.episode:
        open_episode(court, tag, episode_for(court, tag), time)


@kernel
def _follow_lead(court: Court, tag: int, time: float) -> None:
    """Keep an implicated tag in its lead's episode, for as long as the lead is contested."""
    verdict = court.verdicts[tag]
    lead = court.verdicts[verdict.lead]
    # The lead may stay contested by a leak alone, after strong evidence has cleared this tag.
    strong = lead.event == Event.TIED and lead.statistic > 1.2 * court.thresholds.accuse
    if lead.state != State.CONTESTED or (strong and verdict.event == Event.CALM):
        verdict.event = Event.ABSOLVED
        _move(court, tag, time)
        court.plant[0].news = court.plant[0].news or lead.confirmed
    elif verdict.episode != lead.episode:
        close_episode(court, tag)
        verdict.abrupt = lead.abrupt
        open_episode(court, tag, lead.episode, lead.onset)
        court.plant[0].news = court.plant[0].news or lead.confirmed
