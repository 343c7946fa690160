"""Tell whether a fault is over. An error that only passes through zero, or hides, is not."""

import math
from typing import Any

from pipeline.arbiter.detect import charge_by
from pipeline.arbiter.records import Arbiter, State
from pipeline.jit import kernel
from pipeline.statistics import cusum, log_likelihood_ratio, student_deviance
from pipeline.witnesses.interface import Grounds
from pipeline.witnesses.panel import GROUNDS, OUTSIDE, PEERS


@kernel
def reset(error: Any) -> None:
    error.recovery = error.mended = error.quiet = 0.0


@kernel
def smooth(arbiter: Arbiter, tag: int) -> float:
    """The most variance that a sound sensor shows from one reading to the next."""
    healthy, noise = arbiter.estimates[tag].variance, arbiter.norms[tag].noise
    return float(min(healthy, max((arbiter.tuning[0].plain * noise) ** 2, healthy / 100)))


@kernel
def _agrees(arbiter: Arbiter, tag: int) -> bool:
    estimate, plain = arbiter.estimates[tag], arbiter.tuning[0].plain
    return bool((arbiter.row[tag].value - estimate.expected) ** 2 < plain**2 * estimate.variance)


@kernel
def _is_credible(arbiter: Arbiter, tag: int) -> bool:
    """Whether some witness could live with the reading, though noise may have misled a tracker."""
    t, value, asked = arbiter.tuning[0], arbiter.row[tag].value, False
    for said in arbiter.testimony[PEERS:, tag]:
        if abs(value - said.expected) < 2 * t.limit * math.sqrt(said.variance):
            return True
        asked |= said.expected == said.expected
    return bool(not asked and arbiter.conduct[tag].beyond < t.limit)


@kernel
def is_hidden(arbiter: Arbiter, tag: int) -> bool:
    """Whether the equipment has stopped, so that a proven error would not show if it is a gain."""
    t, error, estimate = arbiter.tuning[0], arbiter.errors[tag], arbiter.estimates[tag]
    share = abs(estimate.expected / error.load)
    band = t.plain**2 * estimate.variance
    lost = share < 1 / t.plain and (share * error.size) ** 2 < band < error.load**2
    return bool(lost and arbiter.verdicts[tag].state == State.FAULTY and _agrees(arbiter, tag))


@kernel
def seems_right(arbiter: Arbiter, tag: int) -> bool:
    """Whether this reading of a faulty tag is good, though nothing may learn from it yet."""
    return bool(arbiter.errors[tag].mended and _agrees(arbiter, tag))


@kernel
def weigh(arbiter: Arbiter, tag: int, seen: float, unsure: float) -> None:
    """SPRT of a healthy error against the fault's model, whose prediction has variance `unsure`."""
    t, error, healthy = arbiter.tuning[0], arbiter.errors[tag], arbiter.estimates[tag].variance
    missed, possible = seen - error.predicted, True
    if error.noisy and error.proof >= 1:  # over once the readings are smooth, at a credible level
        possible = _is_credible(arbiter, tag)
        seen = missed = min(abs(seen - error.last), abs(arbiter.habits[tag].change)) / math.sqrt(2)
        healthy = smooth(arbiter, tag)
        unsure = healthy + error.jitter
    deviance = student_deviance(seen**2 / healthy, t.tails / 2)
    odds = min(log_likelihood_ratio(deviance, healthy, missed, unsure), t.recovery)
    possible &= seen**2 < max(t.plain**2 * healthy, error.predicted**2 / t.plain**2)
    # An error that is expected to hide in the noise, as at a low load, can't be seen to end.
    shows = max(error.predicted**2, error.jitter) > t.quiet**2 * healthy
    possible &= shows or (error.stepped and error.count < t.young_rows)
    span = arbiter.verdicts[tag].span
    error.recovery = cusum(error.recovery, odds / span, 2 * t.recovery) if possible else 0.0


@kernel
def has_recovered(arbiter: Arbiter, tag: int) -> bool:
    """The SPRT has decided. Just after a jump little is asked of it, since most are spikes."""
    t, error, witness = arbiter.tuning[0], arbiter.errors[tag], arbiter.verdicts[tag].witness
    # A small drift hides in the noise for a few rows. A balance has its own, sterner test for that.
    summed = GROUNDS[witness] >= Grounds.SAME_QUANTITY and witness < OUTSIDE
    objects = abs(arbiter.testimony[witness, tag].lasting) > t.warning * t.limit
    needed = min(1.5 * error.count - 1, t.recovery) if error.stepped else t.recovery
    return bool(error.recovery >= needed and not (error.gradual and summed and objects))


@kernel
def has_lapsed(arbiter: Arbiter, tag: int) -> bool:
    """Whether all that holds a case is a weak score from a tracker that has long stood still."""
    t, verdict = arbiter.tuning[0], arbiter.verdicts[tag]
    weak = verdict.witness == PEERS and charge_by(arbiter, tag, PEERS) < t.limit
    return bool(weak and not verdict.alarmed and arbiter.errors[tag].count > t.lapse_rows)


@kernel
def has_faded(arbiter: Arbiter, tag: int) -> bool:
    """No witness objects any more. An alarmed error must also have shrunk, at its worst load."""
    t, error, verdict = arbiter.tuning[0], arbiter.errors[tag], arbiter.verdicts[tag]
    silence = error.quiet >= t.learned_looks / 2
    if not verdict.alarmed:
        return bool(silence or has_lapsed(arbiter, tag))
    if not silence or error.quiet * verdict.span < t.probation_looks:
        return False
    if error.noisy:
        calm = error.jitter < (t.plain * arbiter.norms[tag].noise) ** 2
        return bool(calm or error.quiet > t.calm_rows)
    left = max(error.size**2, (error.line[0] + error.line[1] * error.peak_level) ** 2)
    return bool(left < error.peak**2 / 4 or not error.peak)
