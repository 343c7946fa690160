"""Follow the error of a tag under suspicion: its size, its shape, and whether it is over.

The error is modelled as an offset and a gain, with scatter about them. So a meter that is wrong
only under load isn't taken to be repaired when its pump stops.
"""

import math
from typing import Any

from pipeline.arbiter.detect import charge_by, crept_in, stepped
from pipeline.arbiter.records import Arbiter, Shape, State
from pipeline.jit import kernel
from pipeline.statistics import (
    cusum,
    ewma,
    kalman_line,
    log_likelihood_ratio,
    student_deviance,
)
from pipeline.witnesses.interface import Grounds
from pipeline.witnesses.panel import GROUNDS, OUTSIDE, PEERS


@kernel
def begin(arbiter: Arbiter, tag: int) -> None:
    error, explanation = arbiter.errors[tag], arbiter.explanations[tag]
    error.count = error.proof = error.recovery = error.quiet = error.peak = 0.0
    error.size = error.scatter = error.jitter = error.predicted = 0.0
    error.gradual = crept_in(arbiter, tag, explanation.witness)
    # Equipment that has just started shows its wear at a stroke too.
    value, level = arbiter.row[tag].value, arbiter.conduct[tag].level
    started = abs(level) < abs(value) / 2 and explanation.size < abs(value - level) / 2
    slow = error.gradual or arbiter.testimony[explanation.witness, tag].span > 1
    error.stepped = stepped(arbiter, tag, explanation.statistic) and not (slow or started)
    error.shape = Shape.STEP if error.stepped else Shape.CREEP
    error.credit, error.noisy, error.level = explanation.credit, False, level


@kernel
def follow(arbiter: Arbiter, tag: int) -> None:
    t, error, estimate = arbiter.tuning[0], arbiter.errors[tag], arbiter.estimates[tag]
    seen, span = arbiter.row[tag].value - estimate.expected, arbiter.verdicts[tag].span
    verdict, loudest = arbiter.verdicts[tag], 0.0
    silent = math.isnan(arbiter.testimony[verdict.witness, tag].expected)
    if silent and verdict.alarmed and error.gradual:
        return  # the tracker has followed this error, and can't say that it is over
    # A witness on weaker grounds goes stale while the tag is left out, and keeps no case open.
    for witness in range(PEERS if silent else max(verdict.witness, PEERS), len(arbiter.testimony)):
        loudest = max(loudest, charge_by(arbiter, tag, witness))
    error.quiet = error.quiet + 1 / span if loudest < t.limit / 2 else 0.0
    if not (math.isfinite(seen) and estimate.variance > 0):
        return
    if (
        max(seen**2, error.last**2) * t.tails < error.size**2
        and error.count < t.young_rows
        and not error.recovery
    ):
        error.count = error.scatter = error.jitter = (
            0.0  # a wild start says nothing of what is left
        )
    if error.count == 0:
        error.origin, error.first, error.size = estimate.expected, seen, seen
        error.line[0], error.line[1], error.predicted = seen, 0.0, seen
        error.covariance[0], error.covariance[1] = estimate.variance + seen**2 / 16, 0.0
        error.covariance[2] = seen**2 / 4
    else:
        _update(arbiter, tag, seen)
        # A case is proven by the witness whose patience it gets.
        score = loudest if silent else charge_by(arbiter, tag, verdict.witness)
        _add_proof(
            arbiter, tag, max((seen / t.plain) ** 2 / estimate.variance, (score / t.limit) ** 2)
        )
    error.count, error.last = error.count + 1, seen
    error.shape = _shape(t, error, estimate.variance)


@kernel
def _level(arbiter: Arbiter, tag: int) -> float:
    """Where the plant is, in spreads of the tag from where the fault began."""
    estimate, spread = arbiter.estimates[tag], arbiter.norms[tag].variance
    if not spread > 0:
        return 0.0
    spread += arbiter.tuning[0].plain ** 2 * estimate.variance  # or noise would pass for a gain
    return float((estimate.expected - arbiter.errors[tag].origin) / math.sqrt(spread))


@kernel
def _update(arbiter: Arbiter, tag: int, seen: float) -> None:
    t, error, span = arbiter.tuning[0], arbiter.errors[tag], arbiter.verdicts[tag].span
    healthy, level, p = arbiter.estimates[tag].variance, _level(arbiter, tag), error.covariance
    error.predicted = error.line[0] + error.line[1] * level
    surprise, noise = seen - error.predicted, healthy + error.scatter

    unsure = noise + max(p[0] + 2 * p[1] * level + p[2] * level**2, 0.0)
    if error.noisy and error.proof >= 1:  # over once the readings are smooth, whatever their level
        change = min(abs(seen - error.last), abs(arbiter.habits[tag].change)) / math.sqrt(2.0)
        smooth = min(
            healthy, max(t.plain * arbiter.norms[tag].noise, 0.1 * math.sqrt(healthy)) ** 2
        )
        _test_recovery(arbiter, tag, change, smooth, change, smooth + error.jitter)
    else:
        _test_recovery(arbiter, tag, seen, healthy, surprise, unsure)
    if error.recovery > t.quiet:
        return  # readings that look healthy say nothing of the fault

    memory = min(error.count + 1, t.error_looks * span)
    error.size = ewma(error.size, seen, memory)
    error.scatter = max(ewma(error.scatter, surprise**2 - healthy, memory), 0.0)
    error.jitter = ewma(error.jitter, (seen - error.last) ** 2 / 2, min(error.count, memory))
    steady = min(abs(error.size), abs(error.predicted))
    if steady > error.peak and error.count > t.error_looks:
        error.peak, error.peak_level = steady, level
    ageing = error.predicted**2 / (t.calm_rows**2 * span)
    p[0], p[2] = p[0] + ageing, p[2] + ageing
    kalman_line(error.line, p, level, seen, (healthy + error.scatter) * span)


@kernel
def _test_recovery(
    arbiter: Arbiter, tag: int, seen: float, healthy: float, surprise: float, spread: float
) -> None:
    """SPRT of `seen` as a healthy error, against the fault's model, which missed by `surprise`."""
    t, error = arbiter.tuning[0], arbiter.errors[tag]
    deviance = student_deviance(seen**2 / healthy, t.tails / 2)
    odds = min(log_likelihood_ratio(deviance, healthy, surprise, spread), t.recovery)
    plausible = seen**2 < max(t.plain**2 * healthy, error.predicted**2 / t.plain**2)
    # An error that is expected to hide in the noise, as at no load, can't be seen to end.
    plausible &= (error.stepped and error.count < t.young_rows) or max(
        error.predicted**2, error.jitter
    ) > t.quiet**2 * healthy
    span = arbiter.verdicts[tag].span
    error.recovery = cusum(error.recovery, odds / span, 2 * t.recovery) if plausible else 0.0


@kernel
def _add_proof(arbiter: Arbiter, tag: int, strength: float) -> None:
    """A plain fault is proven after its patience, and a marginal one takes longer."""
    t, error, verdict = arbiter.tuning[0], arbiter.errors[tag], arbiter.verdicts[tag]
    # Only the tracked peers tell a meter's creep from a leak that would look the same.
    leaky = arbiter.testimony[verdict.witness, tag].mimicked * error.size > 0 and not error.gradual
    crept = GROUNDS[verdict.witness] == Grounds.TRACKED or leaky
    crept &= Shape.SLIDE <= error.shape <= Shape.CREEP and arbiter.conduct[tag].beyond < t.limit
    patience = t.learned_looks * (t.creep if crept else 1.0)
    if crept and GROUNDS[verdict.witness] == Grounds.TRACKED and not arbiter.plant[0].acquainted:
        patience = math.inf  # the relation is hardly older than the case
    # A model needs time to see that what began as one tag's ramp is the plant's.
    declared = GROUNDS[verdict.witness] == Grounds.DECLARED and not crept
    if declared and (verdict.witness < OUTSIDE or error.stepped):
        patience = t.declared_looks * (1.0 if error.stepped else 2.0)
    # The long wait is for a relation's lapses, which are seldom gross.
    most = min(max(strength / t.plain, 1.0), t.plain) if crept and not leaky else 1.0
    gained = min(strength - 1 / t.plain**2, most)
    error.noisy = error.shape == Shape.NOISE if error.proof < 1 else error.noisy
    if error.stepped and error.shape == Shape.SLIDE and verdict.state < State.FAULTY:
        error.proof = 0.0  # it was no clean step, and the plant may yet follow
    error.proof = cusum(error.proof, gained / (patience * verdict.span), 2.0)


@kernel
def _shape(t: Any, error: Any, variance: float) -> Shape:
    if error.jitter > max(error.size**2 / 2, error.predicted**2 / 2, 2 * variance):
        return Shape.NOISE
    # It strays from its line by more than from one reading to the next: it is still on the move.
    moving = error.scatter > max(error.jitter, variance, error.size**2 / t.tails)
    if error.count < t.young_rows and moving:
        return Shape.SLIDE
    grown = abs(error.peak) > 2 * abs(error.first) + t.plain * variance**0.5
    return Shape.STEP if error.stepped and not grown else Shape.CREEP


@kernel
def has_recovered(arbiter: Arbiter, tag: int) -> bool:
    """The SPRT has decided. Just after a jump little is asked of it, since most are spikes."""
    t, error, witness = arbiter.tuning[0], arbiter.errors[tag], arbiter.verdicts[tag].witness
    # A small drift hides in the noise for a few rows. A balance has its own, sterner test for that.
    summed = GROUNDS[witness] >= Grounds.SAME_QUANTITY and witness < OUTSIDE
    if (
        error.gradual
        and summed
        and abs(arbiter.testimony[witness, tag].lasting) > t.warning * t.limit
    ):
        return False
    return bool(
        error.recovery > min(1.5 * error.count - 1 if error.stepped else t.recovery, t.recovery)
    )


@kernel
def has_faded(arbiter: Arbiter, tag: int, proven: bool) -> bool:
    """No witness objects any more. A proven error must also have shrunk, at its worst load."""
    t, error, norm = arbiter.tuning[0], arbiter.errors[tag], arbiter.norms[tag]
    if error.quiet < t.learned_looks / 2 or not proven:
        return bool(error.quiet >= t.learned_looks / 2)
    left = max(error.size**2, (error.line[0] + error.line[1] * error.peak_level) ** 2)
    if error.noisy:
        return bool(error.jitter < (t.plain * norm.noise) ** 2 or error.quiet > t.calm_rows)
    return bool(left < error.peak**2 / 4 or not error.peak)
