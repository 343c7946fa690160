"""Score each tag against its own past, then learn from it."""

import math
from typing import Any

from pipeline.jit import kernel
from pipeline.types import Records
from pipeline.witnesses.interface import Step, abstain
from pipeline.witnesses.past.adaptive import (
    MEMORY,
    adapt,
    burst_variance,
    pass_over,
    size_if_misjudged,
)
from pipeline.witnesses.past.filter import HORIZON, gap_variance, loosen, predict, update
from pipeline.witnesses.past.state import (
    ADAPTIVE,
    FAST,
    LONGEST_SPIKE,
    SLOW,
    SLOW_GAIN,
    STATES,
    WARM_UP,
    PastState,
    Track,
)
from pipeline.witnesses.past.tail import tail_share
from pipeline.witnesses.past.windowed import refit

LARGEST = 1e100  # its square must stay finite


@kernel
def _normal_score(share: float) -> float:
    """The size that a standard normal passes this often (Abramowitz and Stegun 26.2.22)."""
    t = math.sqrt(-2 * math.log(share / 2))
    return t - (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t))


@kernel
def _surprise(track: Track, size: float) -> float:
    """Put an error, in standard deviations, on the normal scale."""
    if size < 1:
        return size
    # Student's t, since the noise is estimated (Wallace's approximation).
    normal = math.sqrt((track.freedom - 0.5) * math.log1p(size * size / track.freedom))
    if track.moves[0] > 1:
        share = tail_share(track, size)
        if share > 0:
            return min(normal, _normal_score(min(share, 0.3)))
    return normal


@kernel
def score(state: PastState, row: Records, step: Step, testimony: Records) -> None:
    for tag in range(len(row)):
        track, said = state.tracks[tag], testimony[tag]
        abstain(testimony, tag)
        variance = track.P[0, 0] + burst_variance(track) + gap_variance(track, step.periods)
        if track.seen < WARM_UP or not math.isfinite(variance + track.x[0]):
            continue
        said.expected = track.x[0]
        said.variance = max(variance, (1e-9 * track.x[0]) ** 2, 1e-200)
        error = row[tag].value - said.expected
        moved = row[tag].fresh and row[tag].value != track.last  # standing still is no spike
        # After a long gap the plant may be anywhere.
        known = track.changes >= WARM_UP and track.noise > 0 and step.periods <= HORIZON
        if moved and known and abs(error) > 0:
            size = min(abs(error) / math.sqrt(said.variance), 1e9)
            if track.other_odds > 0.01:
                size = min(size, size_if_misjudged(track, error, said.variance))
            said.sudden = math.copysign(_surprise(track, size), error)


@kernel
def _start(track: Track, value: float) -> None:
    """Begin as a random walk from this reading."""
    for i in range(STATES):
        track.x[i], track.weights[i] = value, i == 0
    track.last, track.seen = value, 1


@kernel
def _catch_up(track: Track, value: float) -> None:
    """Shorten a leap so large, such as to an error code, that rounding would wreck the filter."""
    error, furthest = value - track.x[0], 1e5 * math.sqrt(track.P[0, 0])
    if abs(error) > furthest > 0:
        start = value - math.copysign(furthest, error)
        track.base = start + (track.base - track.x[0])
        track.last = start + (track.last - track.x[0])
        for i in range(STATES - 1, -1, -1):
            track.x[i] = start + (track.x[i] - track.x[0])


@kernel
def _learn_reach(track: Track, value: float) -> None:
    """Learn how far the tag moves in one row, and in many."""
    track.seen += 1
    track.changes += value != track.last
    gain, most = 1 / min(track.seen - 1, MEMORY), 1e3 * (track.noise + track.wander)
    stride = (value - track.last) ** 2 / (1 + track.blind)
    # A random walk's fast mean leads its slow one by a variance of about 1 / (3 gain) steps.
    wander = 3 * SLOW_GAIN * (track.x[FAST] - track.x[SLOW]) ** 2
    track.stride += gain * (min(stride, most) - track.stride)
    track.wander += gain * (min(wander, most) - track.wander)


@kernel
def _clip(track: Track, options: Any, value: float) -> None:
    """Take in a spike at the limit."""
    error, sigma = value - track.x[0], math.sqrt(track.P[0, 0])
    if abs(error) > options.limit * sigma > 0:
        # psi = K sign(tau) and w = psi / tau
        update(track, error, options.limit * sigma / abs(error), 0.0)


@kernel
def learn(state: PastState, row: Records, step: Step, testimony: Records) -> None:
    options = state.options[0]
    for tag in range(len(row)):
        track, reading = state.tracks[tag], row[tag]
        value = reading.value
        fresh = reading.fresh and abs(value) < LARGEST
        usable = fresh and reading.trusted
        if track.seen == 0:
            if usable:
                _start(track, value)
            continue
        if reading.trusted and not reading.fresh:
            continue  # a slow tag keeps its own time
        if step.periods >= 1.5:
            loosen(track, gap_variance(track, step.periods))
        passing = fresh and track.blind < LONGEST_SPIKE
        if usable:
            _catch_up(track, value)
            _learn_reach(track, value)
            if options.method == ADAPTIVE:
                adapt(track, options, value, state.scratch)
            else:
                update(track, value - track.x[0], 1.0, 0.0)
            track.last, track.blind = value, 0
        else:
            track.other_odds = 0.0
            if passing and options.method == ADAPTIVE:
                pass_over(track, value)
            elif passing and options.clip:
                _clip(track, options, value)
            track.blind += 1
        if options.method != ADAPTIVE and (usable or passing):
            refit(track, options, state.windows[tag], value, state.scratch)
        if track.blind <= HORIZON:
            predict(track)
        else:
            loosen(track, track.wander)
