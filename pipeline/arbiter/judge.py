"""Decide one row: hear the witnesses, find each tag's event, and move it through the table."""

import math
from typing import Any

from pipeline.arbiter.episodes import (
    close_episode,
    follow_episode,
    has_recovered,
    open_episode,
    plant_has_followed,
)
from pipeline.arbiter.estimate import BRIDGED, combine, is_thin
from pipeline.arbiter.isolation import isolate, note_jolts, press_charges
from pipeline.arbiter.process import SETTLING_ROWS, follow_process, weigh_process
from pipeline.arbiter.records import Court, Disturbance
from pipeline.arbiter.states import NEXT_STATE, Event, State
from pipeline.classify import kernels as classifier
from pipeline.jit import kernel
from pipeline.screen import Screened
from pipeline.witnesses.interface import Step
from pipeline.witnesses.panel import PAST, PEERS, WITNESSES, Panel, hear_others, hear_past

PROBATION_ROWS = 20
LAPSE_ROWS = 1000  # after which a case with thin support is dropped, and the tag learned anew
AGREED = 2.5
AGREED_ROWS = 4
LOUDEST = 16.0
HUSH = 2.5
GRACE_ROWS = 40
CONDUCT_ROWS = 32.0


@kernel
def _first_impressions(court: Court) -> None:
    """Take the screen's events, and leave out the tags that are already distrusted."""
    court.plant[0].disturbance = Disturbance.NONE
    for tag in range(len(court.row)):
        verdict, reading, screened = court.verdicts[tag], court.row[tag], court.habits[tag].screened
        verdict.involved, verdict.grace = False, max(verdict.grace - 1, 0)
        # A contested tag is tried afresh on every row, since evidence may come to break the tie.
        left_out = verdict.state == State.NAMED or (
            verdict.state >= State.SPIKED and not reading.fresh
        )
        reading.trusted = reading.trusted and verdict.in_service and not left_out
        if verdict.pardoned or not verdict.in_service:
            verdict.event, verdict.pardoned = Event.ABSOLVED, False
        elif screened >= Screened.OUT_OF_RANGE:
            verdict.event = Event.VANISHED
        elif screened == Screened.FROZEN:
            verdict.event = Event.STUCK
        elif verdict.state == State.ABSENT or (reading.trusted and reading.fresh):
            verdict.event = Event.CALM
            reading.trusted = screened == Screened.PASSED
        else:
            verdict.event = Event.NOTHING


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
def _vouch_for_each_other(court: Court, panel: Panel, step: Step) -> None:
    """Absolve distrusted tags if everything agrees with them all trusted at once.

    Two tags that truly moved together may each lack the one peer that would clear it.
    """
    named = contested = 0
    for tag in range(len(court.row)):
        if (
            court.verdicts[tag].state == State.NAMED
            and court.habits[tag].screened == Screened.PASSED
        ):
            court.row[tag].trusted = court.verdicts[tag].event == Event.NOTHING
            named += 1
        contested += court.verdicts[tag].state == State.CONTESTED
    several = named > 0 and named + contested > 1
    if several:
        hear_others(panel, court.row, step)
        press_charges(court, panel)
    for tag in range(len(court.row)):
        verdict = court.verdicts[tag]
        if verdict.state == State.NAMED and court.row[tag].trusted:
            loudest = verdict.charge
            for other in court.norms[tag].neighbours:
                loudest = max(loudest, court.verdicts[other].charge) if other >= 0 else loudest
            heard = math.isfinite(panel.testimony[PEERS, tag].expected) and verdict.witness == PEERS
            agreed = several and heard and loudest < AGREED and verdict.grace == 0
            verdict.agreed = verdict.agreed + 1 if agreed else 0
            if verdict.agreed >= AGREED_ROWS:
                verdict.event = Event.RECOVERED
            court.row[tag].trusted = False


@kernel
def _second_thoughts(court: Court, panel: Panel, stirred: bool) -> bool:
    """Deal with the tags that isolation passed over; say whether any lost their trust."""
    changed = False
    for tag in range(len(court.row)):
        verdict, reading = court.verdicts[tag], court.row[tag]
        if verdict.event != Event.CALM or not reading.fresh:
            continue
        if verdict.state == State.CONTESTED:
            if _blamed_instead(court, tag):
                verdict.event = Event.ABSOLVED
            else:
                verdict.event, reading.trusted, changed = Event.NOTHING, False, True
        elif not stirred and _is_spike(court, panel, tag):
            verdict.event, reading.trusted, changed = Event.JUMPED, False, True
    return changed


@kernel
def _give_grace(court: Court, tag: int) -> None:
    court.verdicts[tag].grace = GRACE_ROWS
    for other in court.norms[tag].neighbours:
        if other >= 0:
            court.verdicts[other].grace = GRACE_ROWS


@kernel
def _review(court: Court, panel: Panel, tag: int) -> None:
    """End the cases that have run their course."""
    verdict, reading = court.verdicts[tag], court.row[tag]
    if verdict.state == State.PROBATION:
        if verdict.event == Event.CALM and (verdict.age >= PROBATION_ROWS or not verdict.episode):
            verdict.event = Event.ABSOLVED
    elif verdict.state == State.NAMED or verdict.state == State.CONTESTED:
        if not reading.fresh or verdict.event not in (Event.NOTHING.value, Event.TIED.value):
            return
        if has_recovered(court, panel, tag) and verdict.event == Event.NOTHING:
            verdict.event = Event.RECOVERED
        elif plant_has_followed(verdict):
            verdict.event = Event.ABSOLVED
            _give_grace(court, tag)
        elif verdict.age >= LAPSE_ROWS and is_thin(court, tag):
            verdict.event, court.plant[0].settling = Event.ABSOLVED, SETTLING_ROWS


@kernel
def _episode_for(court: Court, tag: int) -> int:
    """A new episode, unless another tag froze or vanished at the same moment as this one."""
    verdict = court.verdicts[tag]
    if verdict.state >= State.FROZEN:
        for other in range(len(court.row)):
            fellow = court.verdicts[other]
            apart = fellow.age
            if verdict.state == State.FROZEN:
                apart = abs(court.habits[other].repeats - court.habits[tag].repeats)
            if fellow.episode and fellow.state == verdict.state and apart <= 2:
                return int(fellow.episode)
    court.plant[0].episodes += 1
    return int(court.plant[0].episodes)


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
        reading.released = reading.trusted
    if after == State.TRUSTED or (before == State.ABSENT and not verdict.confirmed):
        close_episode(court, tag)
    if after >= State.CONTESTED and verdict.episode == 0:
        open_episode(court, tag, _episode_for(court, tag), time)


@kernel
def _follow_lead(court: Court, tag: int, time: float) -> None:
    """Keep an implicated tag in its lead's episode, for as long as the lead is contested."""
    verdict = court.verdicts[tag]
    lead = court.verdicts[verdict.lead]
    if lead.state != State.CONTESTED:
        verdict.event = Event.ABSOLVED
        _move(court, tag, time)
    elif verdict.episode != lead.episode:
        close_episode(court, tag)
        open_episode(court, tag, lead.episode, lead.onset)
        verdict.abrupt = lead.abrupt
        court.plant[0].news = court.plant[0].news or lead.confirmed


@kernel
def _note_conduct(court: Court, panel: Panel, tag: int) -> None:
    verdict, value = court.verdicts[tag], court.row[tag].value
    loudest = 0.0
    for witness in range(PEERS, WITNESSES):
        loudest = max(loudest, panel.testimony[witness, tag].sudden ** 2)
    verdict.noisiness = min(max(verdict.noisiness + min(loudest, LOUDEST) - HUSH, 0.0), 30.0)
    if not (court.row[tag].trusted or verdict.state == State.CONTESTED):
        return
    if verdict.level != verdict.level:
        verdict.level = value
    strayed = value - verdict.level
    verdict.level += strayed / CONDUCT_ROWS
    rate = 1 / min(court.plant[0].rows + 1, 16 * CONDUCT_ROWS)
    verdict.swing += rate * (strayed**2 - verdict.swing)
    if verdict.episode == 0:
        classifier.watch(court.traces[tag], value, verdict.expected, math.sqrt(verdict.variance))


@kernel
def judge(court: Court, panel: Panel, model: Any, step: Step, time: float) -> None:
    row, verdicts = court.row, court.verdicts
    _first_impressions(court)
    hear_past(panel, row, step)
    stirred = note_jolts(court, panel) >= max(3, len(row) // 16)
    _vouch_for_each_other(court, panel, step)
    hear_others(panel, row, step)
    isolate(court, panel, step)
    revoked = weigh_process(court)
    stirred = stirred or court.plant[0].disturbance != Disturbance.NONE
    if _second_thoughts(court, panel, stirred) or revoked:
        hear_others(panel, row, step)
    combine(court, panel)

    for tag in range(len(row)):
        if verdicts[tag].state != State.TRUSTED:
            _review(court, panel, tag)
        _move(court, tag, time)
    for tag in range(len(row)):
        if verdicts[tag].state == State.IMPLICATED:
            _follow_lead(court, tag, time)
        if verdicts[tag].episode:
            follow_episode(court, model, tag)
        if row[tag].fresh:
            _note_conduct(court, panel, tag)
        row[tag].accepted = court.plant[0].settling > 0
    follow_process(court, time)
