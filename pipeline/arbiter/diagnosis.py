"""Name the kind of each tag's fault: from its state where that tells, or else by the classifier."""

import math
from typing import Any

from pipeline.arbiter import errors
from pipeline.arbiter.records import Arbiter, Shape, State
from pipeline.classify import kernels as classifier
from pipeline.jit import kernel
from pipeline.screen import Screened
from pipeline.types import Fault
from pipeline.witnesses.panel import PEERS


@kernel
def diagnose(arbiter: Arbiter, model: Any, tag: int) -> None:
    t, verdict, reading = arbiter.tuning[0], arbiter.verdicts[tag], arbiter.row[tag]
    estimate, error, trace = arbiter.estimates[tag], arbiter.errors[tag], arbiter.traces[tag]
    state, sigma, expected = verdict.state, math.sqrt(estimate.variance), estimate.expected
    if state == State.ABSENT:
        out_of_range = arbiter.habits[tag].screened == Screened.OUT_OF_RANGE
        verdict.fault = Fault.OUT_OF_RANGE if out_of_range else Fault.MISSING
    elif state == State.IMPLICATED:
        verdict.fault = arbiter.verdicts[arbiter.explanations[tag].lead].fault
    elif not reading.fresh:
        return
    elif state == State.TRUSTED and (not verdict.episode or verdict.age >= t.probation_looks):
        if verdict.episode:
            classifier.begin(trace)  # whatever comes next is judged by its own looks
        classifier.watch(trace, reading.value, expected, sigma)
        verdict.fault = Fault.NONE
    elif state == State.FROZEN:
        errors.follow(arbiter, tag)
        verdict.fault = Fault.FAILURE_DEAD
    else:
        if state == State.WARNED and not verdict.episode:
            if verdict.age == 0:
                classifier.begin(trace)
            # The expected value follows a trusted tag, so only the score still shows its error.
            expected = reading.value - arbiter.testimony[PEERS, tag].lasting * sigma
        if state < State.CONTESTED or error.recovery <= t.quiet or error.shape == Shape.NOISE:
            classifier.record(trace, reading.value, expected, sigma)
        verdict.fault = _class_of(arbiter, model, tag)


@kernel
def _class_of(arbiter: Arbiter, model: Any, tag: int) -> int:
    t, verdict, error = arbiter.tuning[0], arbiter.verdicts[tag], arbiter.errors[tag]
    if verdict.state == State.TRUSTED or verdict.state == State.MOVED:
        return Fault.NONE.value
    if verdict.state == State.WARNED and arbiter.conduct[tag].unease < (t.warning * t.early) ** 2:
        return Fault.SPIKE.value
    if verdict.state == State.SPIKED or (error.stepped and arbiter.traces[tag].count <= t.bridged):
        return Fault.SPIKE.value
    trace = arbiter.traces[tag]
    fault = classifier.classify(model, trace)
    # The classifier sees only the rows since the accusation, in which a slow drift looks steady.
    slow = error.shape == Shape.CREEP and (error.gradual or verdict.span > 1)
    frozen = fault == Fault.FAILURE_DEAD and trace.run > t.bridged
    return Fault.DRIFT.value if verdict.state >= State.CONTESTED and slow and not frozen else fault
