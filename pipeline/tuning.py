"""The arbiter's tuning numbers.

A score is on the normal scale. A cost is twice a negative log likelihood, so a score of z that
is left unexplained costs about z². A look is one independent reading: a row, for most witnesses.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from pipeline.spec import AssetSpec
from pipeline.types import Records


class Tuning(NamedTuple):
    # detect
    limit: float = 5.5  # score that calls for an explanation: one healthy reading in 25 million
    early: float = 0.8  # share of it for a declared witness, in the few rows before the first fit
    warning: float = 0.6  # share of it that makes a reading suspect, or keeps a case open
    quiet: float = 2.0  # score that says nothing is wrong
    spike: float = 3.7  # score from a tag's own past; set by `spike_false_rate`
    tails: float = 30.0  # degrees of freedom of the Student's t by which scores are costed
    far: float = 0.6  # share of the known range, beyond it, that reaches the limit
    jolt_rows: float = 5.0  # memory of a tag's own jumps
    noise_cusum: float = 36.0  # cost at which a tag's single readings count double
    error_looks: float = 12.0  # memory of a fault's size and scatter
    flips: float = 0.15  # share of readings at which an error changes sign, for it to be noise
    # explain
    sensor: float = 30.0  # cost of supposing that one sensor has failed, or that there is a leak
    process: float = 75.0  # cost of supposing that the plant has left its learned relations
    upset: float = 15.0  # the same, while the plant is known to be upset or steered
    idle: float = 20.0  # added for a sensor that reads zero: its line may be shut
    jump: float = 12.0  # cost of a jolt that says nothing
    most_jump: float = 45.0  # the most that one tag's jump can cost or earn
    tie: float = 9.0  # lead that an explanation needs over the next
    young_rows: float = 30.0  # in which a case is heard at every row, and the plant may follow
    # lifecycle
    declared_looks: float = 3.0  # for which a plain fault must last, against a declared witness
    learned_looks: float = 16.0  # and against learned relations, which have brief lapses
    creep: float = 10.0  # times as long, if it crept from tracked peers
    grown: float = 1.6  # times the limit, before an alarm for a tie that crept
    recovery: float = 7.0  # log odds that a fault is over
    probation_looks: float = 20.0  # for which that must hold, before its alarm clears
    lapse_rows: float = 200.0  # after which the tracker gives up a case that it can't prove
    absent_rows: float = 30.0  # before an alarm for a missing, frozen or stray tag
    upset_rows: float = 12.0  # of disturbance, before a process alarm
    calm_rows: float = 100.0  # without any, before it clears
    # estimate
    bridged: float = 2.0  # readings that a tag's own past may stand in for
    plain: float = 4.0  # deviations of its estimate, from which an error is worth replacing
    loose: float = 0.25  # share of a tag's variance: a looser learned estimate can't stand in


TUNING = np.dtype([(name, "f8") for name in Tuning._fields], align=True)


def tuned(spec: AssetSpec) -> Records:
    """One read-only record for the kernels, with the asset's own settings worked in."""
    usual, rate = Tuning(), spec.spike_false_rate
    chosen = usual._replace(
        limit=usual.limit / spec.sensitivity**0.5,
        spike=-NormalDist().inv_cdf(rate / 2) if rate else np.inf,
    )
    record = np.array([tuple(chosen)], TUNING)
    record.flags.writeable = False
    return record
