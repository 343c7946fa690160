"""What the witness remembers of each tag."""

from typing import Any, NamedTuple

import numpy as np

from pipeline.types import Floats, Records

ADAPTIVE, FILTER_CLEANER, HAMPEL = range(3)

# The filter's state: the next reading, the ones before it, and two running means.
LAGS = 4
FAST, SLOW = LAGS, LAGS + 1
STATES = LAGS + 2
TERMS = STATES - 1  # the weights add up to 1, which leaves this many free
FAST_GAIN, SLOW_GAIN = 0.2, 0.02

TAIL_BINS = 32  # half-octaves of a move's size
OPENING = 11  # changes of value whose median gives the first idea of the noise
WARM_UP = 24  # changes of value to see before testifying
WIDEST_CORE = 2.5  # standard deviations; smaller errors teach the noise
LONGEST_SPIKE = 2  # rows

TRACK = np.dtype(
    [
        # The filter
        ("x", "f8", (STATES,)),
        ("P", "f8", (STATES, STATES)),  # covariance of x
        ("weights", "f8", (STATES,)),  # the next reading is weights . x
        ("noise", "f8"),  # variance of a one-step error
        ("freedom", "f8"),  # degrees of freedom behind `noise`
        ("last", "f8"),  # the last trusted reading
        ("seen", "i8"),  # trusted readings
        ("changes", "i8"),  # those that differed from the one before
        ("blind", "i8"),  # rows since the last trusted reading
        # How far the tag goes when nobody looks
        ("stride", "f8"),  # mean square change from one reading to the next
        ("wander", "f8"),  # variance gained per row in the long run
        # The adaptive method
        ("opening", "f8", (OPENING,)),
        ("moments", "f8", (TERMS, TERMS + 1)),  # normal equations for the weights
        ("terms", "f8", (TERMS,)),  # what the next reading was forecast from
        ("base", "f8"),  # the reading that they are measured from
        ("burst", "f8"),  # mean square of the last few errors
        ("lean", "f8"),  # mean of the last few scaled errors
        ("misfit", "f8"),  # recent share of errors too large for `noise`
        ("other", "f8"),  # how far off the forecast is, if the last reading was misjudged...
        ("other_odds", "f8"),  # ...and the chance that it was
        ("spikes", "f8"),  # share of readings that were spikes
        ("spike_size", "f8"),  # their recent mean size, beyond the least that counts
        ("shoulder", "f8"),  # share of trusted readings that came close to being one
        ("slack", "f8"),  # and of errors too small for it
        ("jump", "f8"),  # a large error that may yet prove a true move, or 0
        ("jump_size", "f8"),  # in standard deviations
        ("moves", "f4", (TAIL_BINS,)),  # true moves expected beyond each size...
        ("exposure", "f8"),  # ...in this many readings
        # The windowed methods
        ("stored", "i8"),  # readings ever put in the window
    ],
    align=True,
)

Track = Any  # one TRACK record

OPTIONS = np.dtype(
    [
        ("method", "i8"),
        ("lowest_order", "i8"),
        ("highest_order", "i8"),
        ("penalty", "f8"),  # per order: 2 for AIC, log N for BIC
        ("clip", "?"),
        ("limit", "f8"),  # the score past which a reading is a spike
        ("core", "f8"),  # scaled errors within this teach `noise`...
        ("core_variance", "f8"),  # ...and have this variance...
        ("core_slope", "f8"),  # ...which rises so fast with the log of the true one
    ],
    align=True,
)


class PastState(NamedTuple):
    tracks: Records  # a TRACK per tag
    windows: Floats  # tags by readings, a ring; no columns for the adaptive method
    options: Records  # one OPTIONS, read-only
    scratch: Floats
