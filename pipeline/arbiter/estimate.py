"""Put the witnesses' expectations together, and say when the result can stand in."""

import math
from typing import Any

import numpy as np

from pipeline.arbiter.records import Court
from pipeline.arbiter.states import State
from pipeline.jit import kernel
from pipeline.screen import Screened
from pipeline.witnesses.panel import PAST, PEERS, WITNESSES, Panel

BRIDGED = 2  # readings that a tag's own past may stand in for
DECLARED_ODDS = 3.0  # a declared witness is the basis unless the peers are this much sharper
SLIDE_ROWS = 10  # for a slide to prove itself a ramp or not
LEAD_ROWS = 30  # for the rest of the plant to follow a ramp
# Beyond a looseness of LOOSE, peers can't stand in at all;
# beyond THIN, not for a ramp, nor for more than THIN_ROWS.
LOOSE = 0.25
THIN = 0.1
THIN_ROWS = 200
# Times the estimate's variance, for a fault to be worth replacing: a steady one, a noisy one.
CLEARLY = 16.0
SETTLED = 4.0  # times less will do for a step that has stood for THIN_ROWS
CLEARLY_NOISY = 5.0
WILDLY = 25.0  # so noisy that even a loose estimate is better
PLAUSIBLE = 9.0  # a larger move in a biased reading is more likely a change in its fault


@kernel
def combine(court: Court, panel: Panel) -> None:
    """Give each tag one expected value.

    The witnesses lean on the same readings, so the sharpest leads and their variances are
    averaged, not pooled. A tag's past has a say only until it has been doubted for a while.
    """
    for tag in range(len(court.row)):
        verdict = court.verdicts[tag]
        basis, least = PAST, np.inf
        for witness in range(PEERS, WITNESSES):
            variance = panel.testimony[witness, tag].variance
            if variance < least * (DECLARED_ODDS if basis == PEERS else 1):
                basis, least = witness, min(variance, least)
        brief = verdict.strikes < BRIDGED and (verdict.abrupt or verdict.episode == 0)
        first = PAST if basis == PAST or (brief and not court.row[tag].trusted) else PEERS
        if basis == PAST:
            least = panel.testimony[PAST, tag].variance
        total = expected = variance = 0.0
        for witness in range(first, WITNESSES):
            said = panel.testimony[witness, tag]
            if said.expected == said.expected:
                weight = ((least + 1e-100) / (said.variance + 1e-100)) ** 2
                total += weight
                expected += weight * said.expected
                variance += weight * said.variance
        verdict.expected, verdict.variance = expected / total, variance / total
        verdict.basis = basis


@kernel
def _looseness(court: Court, tag: int) -> float:
    """The estimate's variance beyond the sensor's own noise, as a share of the tag's variance."""
    norm = court.norms[tag]
    return float((court.verdicts[tag].variance - norm.noise**2) / norm.variance)


@kernel
def _is_declared(verdict: Any) -> bool:
    """Whether a balance or a model stands behind the tag's being named."""
    return bool(verdict.state == State.NAMED and verdict.witness > PEERS)


@kernel
def is_thin(court: Court, tag: int) -> bool:
    verdict = court.verdicts[tag]
    loose = verdict.basis == PEERS and _looseness(court, tag) > THIN and not _is_declared(verdict)
    return bool(loose or verdict.basis == PAST)


@kernel
def may_be_leading(verdict: Any) -> bool:
    """A quick ramp, or a modest step in a feed, may be a true move that the plant will follow."""
    steady = verdict.scatter < verdict.size**2
    sliding = verdict.sliding and steady and verdict.strikes < SLIDE_ROWS
    leading = verdict.rising or (verdict.leads and steady) or sliding
    return bool(leading and BRIDGED < verdict.strikes < LEAD_ROWS)


@kernel
def can_stand_in(court: Court, tag: int) -> bool:
    verdict = court.verdicts[tag]
    if not (court.limits[tag].sensor and math.isfinite(verdict.expected)):
        return False
    if verdict.basis == PAST:
        return bool(verdict.age < BRIDGED and court.habits[tag].screened != Screened.OFFLINE)
    return bool(verdict.age < THIN_ROWS or not is_thin(court, tag))


@kernel
def is_better(court: Court, tag: int) -> bool:
    """Whether the estimate is clearly better than the reading of a tag that is at fault."""
    verdict, norm = court.verdicts[tag], court.norms[tag]
    frozen = court.habits[tag].screened == Screened.FROZEN
    if verdict.strikes <= BRIDGED and verdict.abrupt and not frozen:
        return True
    if verdict.basis == PAST or may_be_leading(verdict):
        return False
    if verdict.basis != PEERS:
        return bool(frozen or _is_declared(verdict) or is_clear(verdict, CLEARLY))
    if _is_declared(verdict) and (_looseness(court, tag) < THIN or is_clear(verdict, SETTLED)):
        return True
    if verdict.scatter > max(WILDLY * verdict.variance, verdict.size**2):
        return True
    # A line that reads shut may well be shut, whatever its learned peers are used to.
    if abs(court.row[tag].value) <= norm.idle and verdict.scatter < verdict.size**2:
        return False
    if _looseness(court, tag) > (THIN if verdict.ramping else LOOSE):
        return False
    if frozen and verdict.variance < THIN**2 * norm.variance:
        return bool(max(verdict.gap**2, verdict.size**2) + verdict.scatter > verdict.variance)
    clearly = CLEARLY / SETTLED if verdict.abrupt and verdict.age >= THIN_ROWS else CLEARLY
    return is_clear(verdict, clearly)


@kernel
def substitute(court: Court, tag: int) -> float:
    """The estimate, drawn toward the reading less its offset if the fault is a steady step.

    A biased sensor still shows every move of its process, which the peers only hint at.
    """
    verdict, sigma = court.verdicts[tag], court.limits[tag].sigma
    move = court.row[tag].value - verdict.expected - verdict.offset
    steady = verdict.abrupt and not verdict.rising and verdict.scatter < verdict.size**2 / 4
    biased = verdict.state == State.NAMED and steady and verdict.strikes > BRIDGED
    if not (biased and verdict.basis == PEERS and math.isfinite(move)):
        return float(verdict.expected)
    signal = max(1 - sigma**2 / verdict.variance, 0.0) if sigma == sigma else 1.0
    surprise = move**2 / (PLAUSIBLE * verdict.variance)
    return float(verdict.expected + signal * move / (1 + surprise**2))


@kernel
def is_clear(verdict: Any, clearly: float) -> bool:
    """Whether a fault stands well clear of its estimate's own error."""
    steady = max(verdict.gap**2, verdict.size**2)
    return bool(steady / clearly + verdict.scatter / CLEARLY_NOISY > verdict.variance)
