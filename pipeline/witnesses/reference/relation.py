"""One tag's reference relation, as stored: a regression on block means that does not adapt."""

from typing import NamedTuple

import numpy as np

from pipeline.types import Floats, Records

TERMS = 10
RIDGE = 0.002
MEMORY = 16.0  # blocks in the mean that is tested
TREND_MEMORY = 64  # blocks behind the gain and the rate, and in which a new regime is learned
LOST = 0.5  # share of those in an unknown regime, from which a relation must grow
SECONDS, LEVEL, ERROR = range(3)  # the variables of the trend

RELATION = np.dtype(
    [
        # Learned. Index 0 of a vector is the tag itself, and the terms follow.
        ("terms", "i4"),
        ("rows", "i8"),  # of history behind it
        ("settled", "?"),
        ("source", "i4", (TERMS,)),
        ("squared", "u1", (TERMS,)),
        ("low", "f8", (TERMS,)),  # the range in which the source has been seen
        ("high", "f8", (TERMS,)),
        ("centre", "f8", (TERMS + 1,)),
        ("covariance", "f4", (TERMS + 1, TERMS + 1)),
        ("fitted", "f8"),  # residual variance with every term, in sample
        ("wander", "f8"),  # the variance of the tested mean, on held-out stretches
        ("barred", "i4"),  # a bit for each term whose source has since been relearned
        # Tracked.
        ("mean", "f8", (TERMS + 1,)),  # less the centre
        ("excess", "f8", (TERMS,)),  # mean distance outside the known range
        ("peak", "f8"),  # the largest offset since it was last small
        ("shown", "f8"),  # the wander that offsets which came back have shown, while it was young
        ("noise", "f8"),  # variance of one reading about the offset
        ("before", "f8"),  # the offset when the tag was last trusted
        ("lost_for", "f8"),  # recent share of blocks in a regime that it doesn't know
        ("learning", "i8"),  # blocks still to be seen of a regime that a setpoint has brought
        ("blocks", "f8"),  # in the trend
        ("trend", "f8", (3,)),  # means
        ("moments", "f8", (3, 3)),  # and covariances
        # Solved for the terms in use.
        ("in_use", "i4"),  # -1 if not solved yet
        ("weight", "f8", (TERMS,)),
        ("lost", "f8"),  # variance added by the terms left out
        ("offset", "f8"),
        ("doubt", "f8"),  # its variance, on a healthy tag
    ],
    align=True,
)

TALLY = np.dtype(
    [
        ("sum", "f8"),  # of the block in progress
        ("count", "i8"),
        ("last", "f8"),  # the last block's mean
        ("away", "i8"),  # rows for which it has been distrusted
        ("unheard", "?"),  # its means stand still
        ("back", "?"),  # trusted again from this row, after more than a spike
        ("accepted", "?"),  # the plant was found to have changed in this block
    ],
    align=True,
)

CLOCK = np.dtype([("block", "i8"), ("rows", "i8"), ("seconds", "f8")], align=True)


class ReferenceState(NamedTuple):
    relations: Records
    tallies: Records
    clock: Records  # one record
    scratch: Floats
