"""The default method: learn the weights, the noise and the tail one reading at a time."""

import math
from typing import Any

from pipeline.jit import kernel
from pipeline.types import Floats
from pipeline.witnesses.past.algebra import MAD_TO_SIGMA, median, solve
from pipeline.witnesses.past.filter import forecast, loosen, update
from pipeline.witnesses.past.state import OPENING, STATES, TERMS, WARM_UP, WIDEST_CORE, Track
from pipeline.witnesses.past.tail import MOVE, learn_tail, note_jump, usual_spike

MEMORY = 500  # readings, for the weights and the noise
QUICK = 0.05  # the gain of what must notice a change within a few dozen readings
REFIT_EVERY = 16
PRIOR = 4.0  # readings' worth of belief that the tag is a random walk


@kernel
def burst_variance(track: Track) -> float:
    """What recent errors, if larger than chance allows, add to the forecast's variance."""
    return max(float(track.burst - 2.5 * track.noise), 0.0)


@kernel
def _belief(track: Track, z: float) -> float:
    """The chance that a reading with this scaled error is true, given how often the tag spikes."""
    if not abs(z) > 1 or track.P[0, 0] > 10 * track.noise:
        return 1.0
    spike = max(usual_spike(track) / math.sqrt(track.P[0, 0]), abs(z))
    odds = (track.spikes + 1e-3) * math.exp(min(spike * (abs(z) - spike / 2), 50.0))
    return float(1 / (1 + odds))


@kernel
def size_if_misjudged(track: Track, error: float, variance: float) -> float:
    """A scaled error, had the last reading been judged the other way; its rarity counts too."""
    if track.blind == 0:
        variance += track.weights[0] ** 2 * track.noise
    return math.sqrt((error - track.other) ** 2 / variance - 2 * math.log(track.other_odds))


@kernel
def pass_over(track: Track, value: float) -> None:
    """Leave out a distrusted reading, but remember that it may have been true."""
    error = value - track.x[0]
    size = abs(error) / math.sqrt(track.P[0, 0] + burst_variance(track))
    note_jump(track, error, size)
    track.misfit += QUICK * ((size > WIDEST_CORE) - track.misfit)
    track.other, track.other_odds = track.weights[0] * error, _belief(track, size)


@kernel
def _learn_noise(track: Track, options: Any, square: float) -> None:
    """Match the variance of the scaled errors' core, which spikes don't reach."""
    memory = min(track.changes / 2, MEMORY)
    track.misfit += QUICK * ((square > WIDEST_CORE**2) - track.misfit)
    track.slack += QUICK * ((square < 0.1) - track.slack)
    if track.changes < WARM_UP or track.misfit > 0.3 or track.slack > 0.6:
        track.noise *= 1 + 2 * QUICK * (min(square, 9.0) - 1)
    elif square < options.core**2:
        push = (square - options.core_variance) / options.core_slope
        track.noise *= 1 + max(push / memory, -0.5)
    track.freedom = 2 * memory * options.core_slope


@kernel
def _learn_weights(track: Track, value: float, weight: float, system: Floats) -> None:
    moments, terms = track.moments, track.terms
    for i in range(TERMS):
        term = weight * terms[i]
        for j in range(TERMS):
            moments[i, j] += term * terms[j]
        moments[i, TERMS] += term * (value - track.base)
    if track.seen % REFIT_EVERY or track.changes < WARM_UP + 4:
        return
    for i in range(TERMS):
        for j in range(TERMS + 1):
            system[i, j] = moments[i, j]
            moments[i, j] *= 1 - REFIT_EVERY / MEMORY
        system[i, i] = system[i, i] * 1.0001 + PRIOR
    solve(system, TERMS)
    track.weights[0] = 1.0
    for i in range(TERMS):
        track.weights[i + 1] = system[i, TERMS]
        track.weights[0] -= system[i, TERMS]


@kernel
def _open(track: Track, value: float) -> None:
    """Treat the first readings as a random walk, with a noise that a wild one can't spoil."""
    if value != track.last:
        track.opening[track.changes - 1] = abs(value - track.last) / math.sqrt(1 + track.blind)
        track.noise = (MAD_TO_SIGMA * median(track.opening, track.changes)) ** 2
    for i in range(STATES):
        track.x[i], track.weights[i] = value, i == 0
        for j in range(STATES):
            track.P[i, j] = 0.0
    for i in range(TERMS):
        track.terms[i] = 0.0
        for j in range(TERMS + 1):
            track.moments[i, j] = 0.0
    track.base = value
    track.burst = track.lean = track.misfit = track.slack = track.jump = track.other_odds = 0.0


@kernel
def _take_in(track: Track, options: Any, error: float, belief: float) -> None:
    """Update the filter. If the tag has stepped or crept away, move its whole memory along."""
    z = error / math.sqrt(track.P[0, 0])
    track.lean += 0.25 * (min(max(z, -MOVE), MOVE) - track.lean)
    stepped = abs(z) > (min(options.limit, MOVE) if track.blind else 2 * MOVE)
    if stepped or abs(track.lean) > 1.5:
        loosen(track, 100 * error * error)
        track.lean, belief = 0.0, 1.0
    misjudged = 0.2 if stepped or abs(z) >= MOVE else 1 - belief
    without = forecast(track)
    update(track, error, belief, misjudged * (1 - misjudged))
    track.other, track.other_odds = without - forecast(track), misjudged
    if abs(z) < MOVE:  # as a spike it was larger than it looked
        hidden = max(usual_spike(track) - abs(error), 0.0)
        track.other -= track.weights[0] * math.copysign(hidden, error)
    track.base = track.x[0]
    for i in range(TERMS):
        track.terms[i] = track.x[i + 1] - track.base


@kernel
def adapt(track: Track, options: Any, value: float, scratch: Floats) -> None:
    """Learn from a trusted reading, and take it in."""
    error, variance = value - track.x[0], track.P[0, 0]
    if track.changes > OPENING and not (track.misfit < 0.6 and 0 < variance < math.inf):
        track.changes = int(value != track.last)  # the model has lost the tag: start over
    if track.changes <= OPENING:
        _open(track, value)
        return
    widened = variance + burst_variance(track)
    z = error / math.sqrt(variance)
    if track.changes >= WARM_UP:
        learn_tail(track, value, abs(error) / math.sqrt(widened))
    # A spike that slipped through would get the good reading after it blamed, so a doubtful
    # reading is only partly believed.
    belief = _belief(track, z) if abs(z) < MOVE else 1.0
    if value != track.last:  # a tag at rest says nothing of how it moves
        _learn_noise(track, options, z * z)
    if track.blind == 0:
        _learn_weights(track, value, belief / max(widened, error * error / 6), scratch)
    track.burst += 0.3 * (belief * z * z * track.noise - track.burst)
    _take_in(track, options, error, belief)
