"""What each tag should read, by all its witnesses, and what can stand in for it."""

import math

import numpy as np

from pipeline.arbiter.conduct import crept_in
from pipeline.arbiter.costs import is_sensor
from pipeline.arbiter.detect import is_overruled
from pipeline.arbiter.records import Arbiter, Cause, Shape, State
from pipeline.jit import kernel
from pipeline.signals.records import Kind
from pipeline.witnesses.interface import Grounds
from pipeline.witnesses.panel import GROUNDS, PAST, PEERS


@kernel
def combine(arbiter: Arbiter, tag: int) -> None:
    """Give a tag one expected value.

    The witnesses lean on the same readings, so the sharpest leads and their variances are
    averaged, not pooled. One that tracks the tag has followed its error, if that crept in.
    """
    t, verdict, estimate = arbiter.tuning[0], arbiter.verdicts[tag], arbiter.estimates[tag]
    each, testimony = arbiter.explanations[tag], arbiter.testimony
    in_case = State.CONTESTED <= verdict.state <= State.FAULTY
    accuser = verdict.witness if in_case else each.witness if each.cause == Cause.SENSOR else PAST
    anchor = testimony[accuser, tag].expected if GROUNDS[accuser] > Grounds.TRACKED else np.nan
    # A tracker has not followed a step, so there it may differ from the anchor by that one's noise.
    crept = arbiter.errors[tag].shape == Shape.CREEP if in_case else crept_in(arbiter, tag, accuser)
    noisy = GROUNDS[accuser] >= Grounds.SAME_QUANTITY and not crept
    coarseness = testimony[accuser, tag].variance if noisy else 0.0
    young = verdict.state < State.STRAY and not arbiter.row[tag].trusted and accuser <= PEERS
    total = expected = variance = heaviest = offset = 0.0
    estimate.basis, scale = PAST, np.nan
    for witness in range(len(arbiter.testimony) - 1, -1, -1):
        said = testimony[witness, tag]
        if said.expected != said.expected or (
            witness == PAST and total and not (young and verdict.age < t.bridged)
        ):
            continue
        spread = said.variance
        if in_case and witness == PEERS and is_overruled(arbiter, tag, witness):
            continue
        if witness < accuser and anchor == anchor:
            chance = t.plain**2 * max(coarseness - t.plain * said.variance, 0.0)
            spread += max((said.expected - anchor) ** 2 - chance, 0.0)
        scale = scale if total else spread
        weight = ((scale + 1e-100) / (spread + 1e-100)) ** 2
        total, expected = total + weight, expected + weight * said.expected
        variance += weight * said.variance
        offset = said.offset if abs(said.offset) > abs(offset) else offset
        if weight > heaviest and witness != PAST:
            estimate.basis, heaviest = witness, weight
    estimate.expected, estimate.variance = expected / total, variance / total
    estimate.offset, estimate.checked = offset, estimate.basis != PAST and is_sensor(arbiter, tag)


@kernel
def substitute(arbiter: Arbiter, tag: int) -> float:
    """The estimate, drawn toward the reading less its error if that is a steady step.

    A biased sensor still shows every move of its process, which the peers only hint at.
    """
    t, estimate, error = arbiter.tuning[0], arbiter.estimates[tag], arbiter.errors[tag]
    move = arbiter.row[tag].value - estimate.expected - error.predicted
    named = State.ACCUSED <= arbiter.verdicts[tag].state <= State.FAULTY
    steady = named and error.shape == Shape.STEP and error.count > t.bridged
    if not (steady and GROUNDS[estimate.basis] < Grounds.SAME_QUANTITY and math.isfinite(move)):
        return float(estimate.expected)
    signal = max(1 - declared_noise(arbiter, tag) ** 2 / estimate.variance, 0.0)
    surprise = move**2 / (t.tie * estimate.variance)
    return float(estimate.expected + signal * move / (1 + surprise**2))


@kernel
def declared_noise(arbiter: Arbiter, tag: int) -> float:
    sigma = arbiter.limits[tag].sigma
    return float(sigma) if sigma > 0 and arbiter.signals[tag].kind < Kind.TOTAL else 0.0
