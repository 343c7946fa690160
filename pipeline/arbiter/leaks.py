"""The cost of a leak, against that of the meter whose error would open the same balance."""

import math
from typing import Any

from pipeline.arbiter.conduct import crept_in
from pipeline.arbiter.costs import cost_of
from pipeline.arbiter.records import Arbiter, State
from pipeline.jit import kernel
from pipeline.witnesses.interface import Grounds, Step, loudness
from pipeline.witnesses.panel import GROUNDS, OUTSIDE, PEERS, REFERENCE, Panel, hear_again


@kernel
def beyond_fault(arbiter: Arbiter, tag: int, accuser: int) -> float:
    """What a leak costs beyond a fault in this tag, by the witnesses that can suppose one."""
    t, least = arbiter.tuning[0], math.inf
    error = loudness(arbiter.testimony[accuser, tag])
    for witness in range(PEERS, len(arbiter.testimony)):
        said = arbiter.testimony[witness, tag]
        if GROUNDS[witness] < Grounds.SAME_QUANTITY:
            continue
        mimicked = said.mimicked * error > 0
        if said.rival > t.quiet:
            beyond = cost_of(t, loudness(said)) - cost_of(t, said.rival)
            # A model learns no more of a leak once the reading is left out, so it wins a tie.
            starved = mimicked and witness >= OUTSIDE and beyond < 2 * t.tie
            least = min(least, beyond - 3 * t.tie * starved)
        if mimicked and witness < OUTSIDE:
            least = min(least, 0.0)
    return least


@kernel
def corroboration(arbiter: Arbiter, panel: Panel, step: Step, tag: int, accuser: int) -> float:
    """A leak doesn't explain why tags outside the balance find the same meter wrong.

    They may lie beyond the leak, though. So they count only for an error that has crept in slowly,
    as a leak seldom does, or for one that the meter's own move has made.
    """
    t, verdict, error = arbiter.tuning[0], arbiter.verdicts[tag], arbiter.errors[tag]
    if arbiter.plant[0].upset or (verdict.alarmed and not error.gradual):
        return 0.0
    hear_again(panel, arbiter.row, step)
    said = arbiter.testimony[accuser, tag]
    sign, size = loudness(said), said.offset
    gradual = error.gradual if _has_open_case(verdict) else crept_in(arbiter, tag, accuser)
    _hear_outsiders(arbiter, panel, step, tag)
    if gradual:
        # How much better the balance's size fits what they see than no error: z² − (z − e / s)²
        reference = arbiter.testimony[REFERENCE, tag]
        sized = size * reference.lasting / reference.offset if reference.offset else 0.0
        return float(t.plain * (1 + max(sized * (2 * reference.lasting - sized), -1.0)))
    outside = loudness(arbiter.testimony[PEERS, tag])
    limit = t.limit * (t.warning if verdict.state == State.ACCUSED else 1.0)
    agree = outside * sign > 0 and abs(outside) > limit
    own = _is_own_move(arbiter, tag, size, said.variance)
    return float(t.plain * cost_of(t, outside) * (agree and own))


@kernel
def _has_open_case(verdict: Any) -> bool:
    return bool(State.CONTESTED <= verdict.state <= State.ACCUSED)


@kernel
def _hear_outsiders(arbiter: Arbiter, panel: Panel, step: Step, tag: int) -> None:
    """Hear the witnesses without the other meters of the balances."""
    row, explanations = arbiter.row, arbiter.explanations
    for other in range(len(row)):
        aside = row[other].trusted and other != tag and _shares_balance(arbiter, other)
        explanations[other].aside = aside
        row[other].trusted &= not aside
    hear_again(panel, row, step)
    for other in range(len(row)):
        row[other].trusted |= explanations[other].aside


@kernel
def _shares_balance(arbiter: Arbiter, tag: int) -> bool:
    for witness in range(PEERS, len(arbiter.testimony)):
        said = arbiter.testimony[witness, tag]
        if GROUNDS[witness] == Grounds.DECLARED and said.expected == said.expected:
            return True
        if GROUNDS[witness] == Grounds.SAME_QUANTITY and said.rival > arbiter.tuning[0].quiet:
            return True
    return False


@kernel
def _is_own_move(arbiter: Arbiter, tag: int, size: float, variance: float) -> bool:
    """Whether the meter made this error by moving, and not by staying while the others moved."""
    t, conduct, error = arbiter.tuning[0], arbiter.conduct[tag], arbiter.errors[tag]
    in_case = _has_open_case(arbiter.verdicts[tag])
    level = error.level if in_case else conduct.level
    moved = (arbiter.row[tag].value - level) * size >= size**2 / 3
    if in_case:  # the load wanders too, so the error must have come at a stroke or grown
        moved &= error.stepped or abs(error.size) > abs(error.first) + t.quiet * math.sqrt(variance)
    return bool(moved and conduct.stayed < t.warning * t.limit)
