"""When to trust a tag again."""

import math
from typing import Any

from pipeline.arbiter.charges import MARGIN, acquitted, limit_of, loudness, press_charges
from pipeline.arbiter.conduct import is_erratic
from pipeline.arbiter.estimate import is_thin
from pipeline.arbiter.isolation import blame_process
from pipeline.arbiter.process import BRIEFLY_WARY, SETTLING, YOUNG
from pipeline.arbiter.records import Court
from pipeline.arbiter.rivals import is_leak_after_all
from pipeline.arbiter.states import Event, State
from pipeline.jit import kernel
from pipeline.screen import Screened
from pipeline.witnesses.interface import Step
from pipeline.witnesses.panel import BALANCES, PAST, PEERS, WITNESSES, Panel, hear_others

QUIET = 2.75  # a score
SUREST_RECOVERY = 7.0  # log odds; less is asked just after a jump
ONE_SIDED = 1 / 6  # of one error's variance: two standard errors of their running mean, squared
JUMPED_BACK = 6.0  # a jolt: the fault ended at a stroke, as true ones do
LENIENCY = 0.75  # of the limit, added for each false alarm by the peers
MOST_LENIENCY = 4.0
FOLLOWED = 0.2  # of the gap between a tag and its estimate

# All in rows.
QUIET_ROWS = 8
AGREED_ROWS = 4
PROBATION = 20
FOLLOWING = 60  # within which the plant may still follow a tag that moved first
STANDING = 100
GRACE = 40
LAPSE = 1000  # after which a case with thin support is dropped, and the tag learned anew


@kernel
def review(court: Court, panel: Panel, tag: int) -> None:
    """End the tag's case if it has run its course."""
    verdict = court.verdicts[tag]
    if verdict.state == State.PROBATION:
        if verdict.event == Event.CALM and (verdict.age >= PROBATION or not verdict.episode):
            verdict.event = Event.ABSOLVED
        return
    blamed = verdict.state == State.NAMED or verdict.state == State.CONTESTED
    unchanged = verdict.event == Event.NOTHING or verdict.event == Event.TIED
    if not (blamed and unchanged and court.row[tag].fresh):
        return
    verdict.thin_for = verdict.thin_for + 1 if is_thin(court, tag) else 0
    _note_corroboration(court, panel, tag)
    recovered = _has_recovered(court, panel, tag)
    lasting = _still_adds_up(court, panel, tag)
    if verdict.state == State.NAMED and is_leak_after_all(court, panel, tag):
        verdict.event, verdict.involved = Event.ABSOLVED, True
    elif lasting:
        verdict.proof += lasting**2 / 3
    elif recovered and verdict.event == Event.NOTHING:
        verdict.event = Event.RECOVERED
        if verdict.strikes > QUIET_ROWS and verdict.scatter < verdict.size**2 / 4:
            verdict.noisiness = 0.0  # a steady offset was loud, but no sign of noise to come
        if verdict.quiet >= QUIET_ROWS:
            _learn_leniency(court, tag)
    elif _plant_has_followed(verdict):
        _learn_leniency(court, tag)
        verdict.event, verdict.grace = Event.ABSOLVED, GRACE
        if verdict.witness == BALANCES:  # the move is on its way through the network
            court.plant[0].wary = max(court.plant[0].wary, BRIEFLY_WARY)
        for other in court.norms[tag].neighbours:
            if other >= 0:
                court.verdicts[other].grace = GRACE
    elif verdict.thin_for >= LAPSE:
        verdict.event, court.plant[0].settling = Event.ABSOLVED, SETTLING
        court.norms[tag].low = court.norms[tag].high = math.nan
        verdict.erratic = 0.0


@kernel
def _note_corroboration(court: Court, panel: Panel, tag: int) -> None:
    """A case that the peers opened passes to a declared witness that comes to accuse as well."""
    verdict = court.verdicts[tag]
    for witness in range(BALANCES, WITNESSES):
        score = loudness(panel.testimony[witness, tag])
        if verdict.witness == PEERS and score > court.thresholds.accuse:
            verdict.witness, verdict.statistic, verdict.limit = witness, score, 0.0


@kernel
def _still_adds_up(court: Court, panel: Panel, tag: int) -> float:
    """A declared witness's lasting score if it shows a fault too small for any one row, or 0."""
    verdict, most = court.verdicts[tag], 0.0
    # The first reading was picked for being far out, so a young fault looks larger than it is.
    if verdict.size**2 < 9 * verdict.variance * (1 + 1 / max(verdict.strikes, 1)):
        for witness in range(BALANCES, WITNESSES):
            most = max(most, abs(panel.testimony[witness, tag].lasting))
    return most if most > 0.75 * limit_of(court, BALANCES) else 0.0


@kernel
def _learn_leniency(court: Court, tag: int) -> None:
    """A sensor's fault doesn't fade away. This one did, so ask more of the peers next time."""
    verdict = court.verdicts[tag]
    if verdict.witness == PEERS and verdict.confirmed and verdict.jolt < JUMPED_BACK:
        verdict.leniency = min(verdict.leniency + LENIENCY, MOST_LENIENCY)


@kernel
def _has_recovered(court: Court, panel: Panel, tag: int) -> bool:
    """A sequential test of "healthy" against "as faulty as it has been", or a quiet spell."""
    verdict, value = court.verdicts[tag], court.row[tag].value
    if verdict.witness == PAST:
        return not is_erratic(court, tag)
    loudest = 0.0
    for witness in range(BALANCES if acquitted(panel, tag, value) else PEERS, WITNESSES):
        loudest = max(loudest, loudness(panel.testimony[witness, tag]))
    verdict.quiet = verdict.quiet + 1 if loudest < QUIET and not _still_stands(verdict) else 0

    error, healthy = value - verdict.expected, verdict.variance
    if math.isfinite(error) and healthy > 0:
        # The fault's size is uncertain while it is young, and healthy errors have heavy tails.
        faulty = healthy + verdict.scatter + verdict.size**2 / (4 * max(verdict.strikes, 1))
        if_faulty = (error - verdict.size) ** 2 / faulty + math.log(faulty / healthy)
        if_healthy = min(error**2 / healthy, 6 * math.log1p(error**2 / healthy))
        odds = (if_faulty - if_healthy) / 2
        plausible = error**2 < 16 * healthy or (loudest < QUIET and odds > 0)
        verdict.recovery = max(verdict.recovery + odds, 0.0) if plausible else 0.0
    needed = min(1.5 * verdict.strikes - 1 if verdict.abrupt else math.inf, SUREST_RECOVERY)
    return bool(verdict.recovery > needed or verdict.quiet >= QUIET_ROWS)


@kernel
def _still_stands(verdict: Any) -> bool:
    """A fault whose errors keep to one side isn't over because the witnesses have grown unsure."""
    if verdict.witness != PEERS:
        noise = max(verdict.scatter, verdict.first_variance)
        return bool(verdict.confirmed and verdict.size**2 > ONE_SIDED * noise)
    # Learned relations have long lapses, so against them only an old step counts.
    steady = verdict.gap / verdict.widest > 0.5 and verdict.scatter < verdict.size**2
    return bool(steady and verdict.abrupt and verdict.strikes > STANDING)


@kernel
def _plant_has_followed(verdict: Any) -> bool:
    """Whether the others are closing the gap: then the tag led a true move, as a feed does."""
    if not 2 < verdict.strikes < FOLLOWING or verdict.scatter > verdict.size**2 / 2:
        return False
    drawn = verdict.expected - (verdict.first_reading - verdict.first_error)
    share = min(drawn / verdict.widest, 1 - verdict.gap / verdict.widest)
    beyond_chance = (9 if verdict.ramping else 16) * verdict.first_variance
    return bool(share > FOLLOWED and (share * verdict.widest) ** 2 > beyond_chance)


@kernel
def try_together(court: Court, panel: Panel, step: Step) -> None:
    """Release named tags if everything agrees with all the blamed ones trusted at once.

    Two tags that truly moved together may each lack the one peer that would clear it. And if a
    leak explains more than a newly named meter does, the process is blamed instead.
    """
    blamed = named = young = 0
    for tag in range(len(court.row)):
        named += _on_trial(court, tag)
        blamed += _on_trial(court, tag) or court.verdicts[tag].state == State.CONTESTED
        young += _may_be_leak(court, tag)
    if named == 0 or (blamed < 2 and young == 0):
        return
    for tag in range(len(court.row)):
        court.row[tag].trusted = court.row[tag].trusted or _on_trial(court, tag)
    hear_others(panel, court.row, step)
    press_charges(court, panel)
    for tag in range(len(court.row)):
        if not _on_trial(court, tag):
            continue
        verdict, loudest = court.verdicts[tag], court.verdicts[tag].charge
        for other in court.norms[tag].neighbours:
            loudest = max(loudest, court.verdicts[other].charge) if other >= 0 else loudest
        heard = verdict.witness == PEERS and math.isfinite(panel.testimony[PEERS, tag].expected)
        muted = verdict.grace > 0 or court.plant[0].settling > 0
        agreed = heard and blamed > 1 and loudest < QUIET and not muted
        verdict.agreed = verdict.agreed + 1 if agreed else 0
        said = panel.testimony[BALANCES, tag]
        if _may_be_leak(court, tag) and said.rival**2 > loudness(said) ** 2 + MARGIN:
            blame_process(court, said.rival, True)
        court.row[tag].trusted = False
        if verdict.agreed >= AGREED_ROWS:
            verdict.event, verdict.agreed = Event.RECOVERED, 0
            _learn_leniency(court, tag)


@kernel
def _may_be_leak(court: Court, tag: int) -> bool:
    """A small leak that starts at a stroke takes a few rows to show in all the flows after it."""
    verdict = court.verdicts[tag]
    return bool(_on_trial(court, tag) and verdict.strikes < YOUNG and verdict.basis != PAST)


@kernel
def _on_trial(court: Court, tag: int) -> bool:
    verdict = court.verdicts[tag]
    named = verdict.state == State.NAMED and verdict.event == Event.NOTHING
    return bool(named and court.row[tag].fresh and court.habits[tag].screened == Screened.PASSED)
