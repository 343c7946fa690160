"""One tag's relation to its peers, as stored.

A relation is a regression of the tag on a few terms, each some form of another tag. It is taken
three times over, on deviations from a fast, a middling and a slow moving baseline. The baselines
follow the plant's wander, and the three horizons tell a jump from a drift. Covariances are kept,
not just weights, so that the regression can be solved again without a distrusted peer.
"""

from typing import NamedTuple

import numpy as np

from pipeline.types import Floats, Indices, Records

TERMS = 8
NOW, SQUARED, PREVIOUS, SMOOTHED = FORMS = range(4)
DELAYED = len(FORMS)  # one more, which is tried only where a transport delay shows
SMOOTHING, LONGEST_DELAY = 8.0, 128  # rows

FAST, MIDDLE, SLOW = range(3)
MEMORY = (2.0, 16.0, 256.0)  # rows, by horizon
HORIZONS = len(MEMORY)
CREEP = HORIZONS  # a fourth test: the middling baseline against the slow one
TESTS = HORIZONS + 1

STIR = 0.3  # how much of the residual variance is put down to the peers' being on the move

RELATION = np.dtype(
    [
        # Learned. Index 0 of a vector is the tag itself, and the terms follow.
        ("terms", "i4"),
        ("rows", "i4"),  # of history behind it
        ("source", "i4", (TERMS,)),
        ("form", "u1", (TERMS,)),
        ("delay", "u1", (TERMS,)),  # rows
        ("low", "f8", (TERMS,)),  # the range in which the source has been seen
        ("high", "f8", (TERMS,)),
        ("covariance", "f4", (HORIZONS, TERMS + 1, TERMS + 1)),
        ("fitted", "f8", (HORIZONS,)),  # residual variance with every term, in sample
        ("usual", "f8", (TESTS,)),  # the same, held out
        ("tail", "f8", (TESTS,)),  # the variance of a normal with the held-out tail
        ("wander", "f8"),  # variance of the slow baseline's offset, over all the history
        # Tracked.
        ("baseline", "f8", (HORIZONS, TERMS + 1)),
        ("recent", "f8", (TESTS,)),  # mean squared residual of late
        ("stale", "f8"),  # rows since the baselines last followed the tag
        ("shaken", "f8"),  # stir left over from the peers' last quick move
        ("unsettled", "f8"),  # variance of the slow baseline, since the plant changed
        ("landing", "i4"),  # rows left in which the baselines catch up with a wild move
        ("aside", "f8"),  # mean error while distrusted; NaN while trusted
        ("storm", "f8"),  # by what share the fast errors' variance has lately been above its usual
        ("strained", "?"),  # the last reading learned was already far out
        # Solved for the terms in use.
        ("in_use", "i4"),  # a bit for each term; -1 if not solved yet
        ("weight", "f8", (HORIZONS, TERMS)),
        ("lost", "f8", (HORIZONS,)),  # variance added by the terms left out
        ("precision", "f4", (HORIZONS, TERMS)),  # one over each term's variance
        # Worked out for this row.
        ("current", "?"),
        ("shaking", "f8"),
        ("outside", "f8"),  # variance added by terms beyond their known range
        ("predicted", "f8", (TESTS,)),
        ("stir", "f8", (TESTS,)),  # how unusually far the terms are from their baselines
        ("error", "f8", (TESTS,)),  # the variance to expect
        ("spread", "f8", (TESTS,)),  # the variance to judge by, which allows for heavy tails
    ],
    align=True,
)

# Each tag as its peers see it: an estimate stands in for a distrusted reading.
TRAIL = np.dtype([("now", "f8"), ("previous", "f8"), ("smoothed", "f8")], align=True)


class PeersState(NamedTuple):
    relations: Records
    trails: Records
    memory: Floats  # a ring of the last rows of `trails["now"]`
    clock: Indices  # one count of rows
    scratch: Floats
