"""The charges of the witnesses: each score that passes its limit, unless it is overruled."""

import math
from typing import Any

from pipeline.arbiter.records import Arbiter, State
from pipeline.jit import kernel
from pipeline.signals.records import Role
from pipeline.witnesses.interface import Grounds, loudness
from pipeline.witnesses.panel import GROUNDS, OUTSIDE, PAST, PEERS


@kernel
def charge_by(arbiter: Arbiter, tag: int, witness: int) -> float:
    """One witness's score against a tag, or 0 if it is overruled."""
    t, said = arbiter.tuning[0], arbiter.testimony[witness, tag]
    noisy = max(2 * arbiter.conduct[tag].noisiness / t.noise_cusum, 1.0)
    score = max(abs(said.sudden) * noisy, abs(said.lasting))
    if score > t.quiet and GROUNDS[witness] <= Grounds.LEARNED:
        following = arbiter.verdicts[tag].settling or arbiter.row[tag].accepted
        if (following and witness == PEERS) or is_overruled(arbiter, tag, witness):
            return 0.0
    return float(score)


@kernel
def is_overruled(arbiter: Arbiter, tag: int, accuser: int) -> bool:
    """Whether a witness on stronger grounds, sharp enough to see such an error, is content."""
    t, accusing, value = arbiter.tuning[0], arbiter.testimony[accuser, tag], arbiter.row[tag].value
    seen = ((value - accusing.expected) / t.plain) ** 2
    if GROUNDS[accuser] > Grounds.LEARNED:
        return False
    for witness in range(accuser + 1, len(arbiter.testimony)):
        said = arbiter.testimony[witness, tag]
        content = abs(said.lasting) < t.quiet and abs(said.sudden) < 2 * t.quiet
        sharp = said.variance <= max(accusing.variance, seen)
        if GROUNDS[witness] == Grounds.LEARNED:  # its lasting score is too slow to count
            content = (value - said.expected) ** 2 < t.quiet**2 * said.variance
            sharp = said.variance < seen
        if content and sharp:
            return True
    return False


@kernel
def is_balanced(arbiter: Arbiter, tag: int) -> bool:
    """Whether other meters of the same quantity bear the reading out."""
    for witness in range(PEERS, OUTSIDE):
        said = arbiter.testimony[witness, tag]
        speaks = GROUNDS[witness] >= Grounds.SAME_QUANTITY and said.expected == said.expected
        if speaks and abs(loudness(said)) < arbiter.tuning[0].quiet:
            return True
    return False


@kernel
def tolerance_at(limits: Any, value: float) -> float:
    return float(limits.tolerance + limits.tolerance_share * abs(value))


@kernel
def limit_for(arbiter: Arbiter, tag: int, witness: int) -> float:
    t, tolerance = arbiter.tuning[0], tolerance_at(arbiter.limits[tag], arbiter.row[tag].value)
    said, state = arbiter.testimony[witness, tag], arbiter.verdicts[tag].state
    passed = 0 < tolerance < abs(said.offset)
    only_novel = state == State.MOVED and arbiter.explanations[tag].witness == PAST
    # A sum of evidence still holds the spike itself, and so is no second opinion on it.
    only_spike = state == State.SPIKED and GROUNDS[witness] >= Grounds.SAME_QUANTITY
    only_spike &= abs(said.sudden) < t.warning * t.limit
    if passed or (State.MOVED <= state <= State.ACCUSED and not (only_novel or only_spike)):
        return float(t.limit * t.warning)
    early = GROUNDS[witness] == Grounds.DECLARED and not arbiter.plant[0].learned
    return float(t.limit * (t.early if early else 1.0))


@kernel
def charge(arbiter: Arbiter, tag: int) -> tuple[float, int]:
    """The highest score against a trusted sensor that passes its limit, and whose it is; or 0."""
    reading, t = arbiter.row[tag], arbiter.tuning[0]
    highest, accuser = 0.0, PAST
    if reading.trusted and reading.fresh and arbiter.signals[tag].role == Role.SENSOR:
        for witness in range(PEERS, len(arbiter.testimony)):
            if 2 * abs(loudness(arbiter.testimony[witness, tag])) > t.warning * t.limit:
                score = charge_by(arbiter, tag, witness)
                if score > max(highest, limit_for(arbiter, tag, witness)):
                    highest, accuser = score, witness
    return highest + (highest > 0) * tie_break(arbiter, tag), accuser


@kernel
def tie_break(arbiter: Arbiter, tag: int) -> float:
    """Far below any evidence, but above rounding: so an exact tie goes by the readings."""
    norm, surprise = arbiter.norms[tag], abs(arbiter.testimony[PAST, tag].sudden)
    # Tags that are held between samples surprise nobody.
    spreads = abs(arbiter.row[tag].value - norm.centre) / math.sqrt(norm.variance)
    return 1e-4 * math.log1p(surprise + (spreads if spreads < math.inf else 0.0))
