"""Follow the error of a tag under suspicion: its size, its shape, and how surely it is there.

The error is modelled as an offset and a gain, with scatter about them.
"""

import math
from typing import Any

from pipeline.arbiter import recovery
from pipeline.arbiter.conduct import crept_in, stepped
from pipeline.arbiter.detect import charge_by
from pipeline.arbiter.records import Arbiter, Shape, State
from pipeline.jit import kernel
from pipeline.statistics import cusum, ewma, kalman_line
from pipeline.witnesses.interface import Grounds, loudness
from pipeline.witnesses.panel import GROUNDS, OUTSIDE, PEERS


@kernel
def begin(arbiter: Arbiter, tag: int) -> None:
    error, explanation = arbiter.errors[tag], arbiter.explanations[tag]
    recovery.reset(error)
    error.count = error.proof = error.peak = error.size = error.predicted = 0.0
    error.scatter = error.jitter = error.flips = 0.0
    error.gradual = crept_in(arbiter, tag, explanation.witness)
    # Equipment that has just started shows its wear at a stroke too.
    value, level = arbiter.row[tag].value, arbiter.conduct[tag].level
    started = abs(level) < abs(value) / 2 and explanation.size < abs(value - level) / 2
    slow = error.gradual or arbiter.testimony[explanation.witness, tag].span > 1
    error.stepped = stepped(arbiter, tag, explanation.statistic) and not (slow or started)
    error.shape = Shape.STEP if error.stepped else Shape.CREEP
    error.credit, error.noisy, error.level = explanation.credit, False, level
    error.amid_upset = arbiter.plant[0].upset > 0


@kernel
def follow(arbiter: Arbiter, tag: int) -> None:
    t, error, estimate = arbiter.tuning[0], arbiter.errors[tag], arbiter.estimates[tag]
    seen, verdict = arbiter.row[tag].value - estimate.expected, arbiter.verdicts[tag]
    said = arbiter.testimony[verdict.witness, tag]
    silent = loudness(said) == 0  # it has lost its peers, or won't hear so wild a reading
    if math.isnan(said.expected) and verdict.alarmed and error.gradual:
        return  # the tracker has followed this error, and can't say that it is over
    if recovery.is_hidden(arbiter, tag):
        error.mended = 1.0
        return
    # A witness on weaker grounds goes stale while the tag is left out, and keeps no case open.
    loudest = arbiter.conduct[tag].beyond * (silent and verdict.state == State.FAULTY)
    for witness in range(PEERS if silent else max(verdict.witness, PEERS), len(arbiter.testimony)):
        loudest = max(loudest, charge_by(arbiter, tag, witness))
    error.quiet = error.quiet + 1 / verdict.span if loudest < t.limit / 2 else 0.0
    if not (math.isfinite(seen) and estimate.variance > 0):
        return
    shrunk = max(seen**2, error.last**2) * t.tails < error.size**2
    if shrunk and error.count < t.young_rows and not error.recovery:
        error.count = error.scatter = error.jitter = error.flips = 0.0  # forget a wild start
    if error.count == 0:
        error.origin = error.load = estimate.expected
        error.first = error.size = error.predicted = seen
        error.line[0], error.line[1] = seen, 0.0
        error.covariance[0], error.covariance[1] = estimate.variance + seen**2 / 16, 0.0
        error.covariance[2] = seen**2 / 4
    else:
        _update(arbiter, tag, seen)
        # A case is proven by the witness whose patience it gets.
        score = loudest if silent else charge_by(arbiter, tag, verdict.witness)
        usual = recovery.smooth(arbiter, tag) if error.shape == Shape.NOISE else estimate.variance
        _add_proof(arbiter, tag, max((seen / t.plain) ** 2 / usual, (score / t.limit) ** 2))
    error.count, error.last = error.count + 1, seen
    error.mended = error.mended + 1 if recovery.has_recovered(arbiter, tag) else 0.0
    error.shape = _shape(arbiter, tag)


@kernel
def is_proven(error: Any) -> bool:
    return bool(error.proof >= 1 and error.shape != Shape.SLIDE)


@kernel
def is_sharp(arbiter: Arbiter, tag: int) -> bool:
    """Whether the error began with a jump, as a sensor's does. In an upset, much else jumps too."""
    error = arbiter.errors[tag]
    slid = error.stepped and error.shape == Shape.SLIDE
    jumped = slid or error.credit >= arbiter.tuning[0].jump
    return bool(error.shape == Shape.STEP or (jumped and not error.amid_upset))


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
    unsure = healthy + error.scatter + max(p[0] + 2 * p[1] * level + p[2] * level**2, 0.0)
    recovery.weigh(arbiter, tag, seen, unsure)
    if error.recovery > t.quiet:
        return  # readings that look healthy say nothing of the fault

    memory = min(error.count + 1, t.error_looks * span)
    error.size = ewma(error.size, seen, memory)
    error.load = ewma(error.load, arbiter.estimates[tag].expected, memory)
    error.scatter = max(ewma(error.scatter, (seen - error.predicted) ** 2 - healthy, memory), 0.0)
    error.jitter = ewma(error.jitter, (seen - error.last) ** 2 / 2, min(error.count, memory))
    error.flips = ewma(error.flips, 1.0 * (seen * error.last < 0), min(error.count, 2 * memory))
    steady = min(abs(error.size), abs(error.predicted))
    if steady > error.peak and error.count > t.error_looks:
        error.peak, error.peak_level = steady, level
    ageing = error.predicted**2 / (t.calm_rows**2 * span)
    p[0], p[2] = p[0] + ageing, p[2] + ageing
    kalman_line(error.line, p, level, seen, (healthy + error.scatter) * span)


@kernel
def _add_proof(arbiter: Arbiter, tag: int, strength: float) -> None:
    """A plain fault is proven after its patience, and a marginal one takes longer.

    `strength` is the squared score, as a share of the limit's. A quiet one takes proof away.
    """
    t, error, verdict = arbiter.tuning[0], arbiter.errors[tag], arbiter.verdicts[tag]
    grounds = GROUNDS[verdict.witness]
    # Only the tracked peers tell a meter's creep from a leak that would look the same.
    leaky = arbiter.testimony[verdict.witness, tag].mimicked * error.size > 0 and not error.gradual
    # A young plant's sum may be one of chance, and then has lapses as the tracker does.
    young_sum = grounds == Grounds.SAME_QUANTITY and not arbiter.plant[0].mature
    lapses = grounds == Grounds.TRACKED or young_sum
    crept = lapses or leaky
    crept &= Shape.SLIDE <= error.shape <= Shape.CREEP and arbiter.conduct[tag].beyond < t.limit
    crept |= lapses and strength < 1 and error.shape == Shape.STEP
    # The long wait for a creep is for a relation's lapses, which are seldom gross.
    most = min(max(strength / t.plain, 1.0), t.plain) if crept and not leaky else 1.0
    quiet = 1 / t.plain if error.shape == Shape.NOISE or grounds == Grounds.DECLARED else 1 / 2
    gained = min(strength - quiet**2, most) / (_patience(arbiter, tag, crept) * verdict.span)
    if error.proof < 1:
        error.noisy = error.shape == Shape.NOISE
    if error.stepped and error.shape == Shape.SLIDE and verdict.state < State.FAULTY:
        error.proof = 0.0  # it was no clean step, and the plant may yet follow
    error.proof = cusum(error.proof, gained, 2.0)


@kernel
def _patience(arbiter: Arbiter, tag: int, crept: bool) -> float:
    """The looks for which a plain fault must last."""
    t, error, witness = arbiter.tuning[0], arbiter.errors[tag], arbiter.verdicts[tag].witness
    # A young tracker is hardly older than the case, so it takes the tag's own jump too.
    young = GROUNDS[witness] == Grounds.TRACKED and not arbiter.plant[0].acquainted
    upset = GROUNDS[witness] <= Grounds.LEARNED and arbiter.plant[0].upset
    if (young and (crept or not error.credit)) or (upset and not is_sharp(arbiter, tag)):
        return math.inf
    if crept:
        return float(t.learned_looks * t.creep)
    # It takes time to see that what began as one tag's move is the plant's: for a model, unless
    # the tag jumped, and for any witness if the jump is all that speaks against the process.
    jumped = error.stepped and error.credit > 0
    narrowly = jumped and arbiter.explanations[tag].process_margin < 2 * t.tie
    if GROUNDS[witness] == Grounds.DECLARED and (witness < OUTSIDE or jumped) and not narrowly:
        return float(t.declared_looks * (1.0 if error.stepped else 2.0))
    return float(t.learned_looks)


@kernel
def _shape(arbiter: Arbiter, tag: int) -> Shape:
    t, error, variance = arbiter.tuning[0], arbiter.errors[tag], arbiter.estimates[tag].variance
    swings = error.flips > t.flips or error.jitter > max(error.size**2, error.predicted**2) / 2
    if swings and error.jitter > 2 * variance:
        return Shape.NOISE
    # It is still on the move if it strays from its line by more than from one reading to the next.
    moving = error.scatter > max(error.jitter, variance, error.size**2 / t.tails)
    if error.stepped and GROUNDS[arbiter.verdicts[tag].witness] >= Grounds.SAME_QUANTITY:
        # A flow that leads a change of load goes on the way it jumped, and its estimate follows.
        way = math.copysign(1.0, error.size)
        further = way * (arbiter.row[tag].value - error.origin - error.first)
        followed = way * (arbiter.estimates[tag].expected - error.origin)
        soon = followed * t.young_rows > abs(error.size) * error.count / 2  # at this pace
        moving |= soon and t.warning * t.limit * math.sqrt(variance) < further < 3 * followed
    if error.count < t.young_rows and moving:
        return Shape.SLIDE
    grown = abs(error.peak) > 2 * abs(error.first) + t.plain * math.sqrt(variance)
    return Shape.STEP if error.stepped and not grown else Shape.CREEP
