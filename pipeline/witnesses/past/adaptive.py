"""The default method: learn the weights, the noise and the tail one reading at a time."""

import math
from typing import Any

from pipeline.jit import kernel
from pipeline.types import Floats
from pipeline.witnesses.past.filter import loosen, solve, update
from pipeline.witnesses.past.state import TERMS, WARM_UP, Track
from pipeline.witnesses.past.tail import MOVE, learn_tail, note_jump

MEMORY = 500  # readings, for the weights and the noise
REFIT_EVERY = 16


@kernel
def burst_variance(track: Track) -> float:
    """What recent errors, if larger than chance allows, add to the forecast's variance."""
    return max(float(track.burst - 2.5 * track.noise), 0.0)


@kernel
def _belief(track: Track, z: float) -> float:
    """The chance that a reading with this scaled error is true, given how often the tag spikes."""
    if not abs(z) > 1:
        return 1.0
    # The spikes that matter here are the smallest, which are the ones that slip through.
    spike = max(MOVE * math.sqrt(track.noise / track.P[0, 0]), abs(z))
    odds = (track.spikes + 1e-3) * math.exp(min(spike * (abs(z) - spike / 2), 50.0))
    return float(1 / (1 + odds))


@kernel
def pass_over(track: Track, value: float) -> None:
    """Leave out a distrusted reading, but remember that it may have been true."""
    error = value - track.x[0]
    size = abs(error) / math.sqrt(track.P[0, 0] + burst_variance(track))
    note_jump(track, error, size)
    track.other, track.other_odds = track.weights[0] * error, _belief(track, size)


@kernel
def _learn_noise(track: Track, options: Any, error: float, variance: float) -> None:
    """Match the variance of the errors' core, which spikes don't reach."""
    if not variance > 0:
        track.noise = error * error
        return
    square = error * error / variance
    gain = 1 / min(track.changes, MEMORY)
    outside = square > options.core**2
    track.misfit += 0.05 * (outside - track.misfit)
    if track.changes < WARM_UP or track.misfit > 0.3:
        track.noise *= 1 + max(gain, 0.05) * (min(square, 9.0) - 1)
    elif not outside:
        track.noise *= 1 + gain * (square - options.core_variance) / options.core_slope
    track.freedom = min(track.changes, 2 * MEMORY) * options.core_slope


@kernel
def _learn_weights(track: Track, value: float, weight: float, system: Floats) -> None:
    moments, terms = track.moments, track.terms
    for i in range(TERMS):
        term = weight * terms[i]
        for j in range(TERMS):
            moments[i, j] += term * terms[j]
        moments[i, TERMS] += term * (value - track.base)
    if track.seen % REFIT_EVERY:
        return
    for i in range(TERMS):
        for j in range(TERMS + 1):
            system[i, j] = moments[i, j]
            moments[i, j] *= 1 - REFIT_EVERY / MEMORY
        system[i, i] = system[i, i] * 1.0001 + 2 * weight * track.noise
    solve(system, TERMS)
    track.weights[0] = 1.0
    for i in range(TERMS):
        track.weights[i + 1] = system[i, TERMS]
        track.weights[0] -= system[i, TERMS]


@kernel
def adapt(track: Track, options: Any, value: float, scratch: Floats) -> None:
    """Learn from a trusted reading, and take it in."""
    error, variance = value - track.x[0], track.P[0, 0]
    widened = variance + burst_variance(track)
    z = error / math.sqrt(variance) if variance > 0 else 0.0
    if track.changes >= WARM_UP:
        learn_tail(track, value, abs(error) / math.sqrt(widened))
    # A spike that slipped through would get the good reading after it blamed, so a doubtful
    # reading is only partly believed.
    belief = _belief(track, z) if abs(z) < MOVE else 1.0
    if value != track.last:  # a tag at rest says nothing of how it moves
        _learn_noise(track, options, error, variance)
    if variance > 0 and track.blind == 0 and track.changes > 4:
        _learn_weights(track, value, belief / max(widened, error * error / 6), scratch)
    track.burst += 0.3 * (belief * z * z * track.noise - track.burst)

    track.lean += 0.25 * (min(max(z, -MOVE), MOVE) - track.lean)
    stepped = track.blind > 0 and abs(z) > min(options.limit, MOVE)
    if stepped or abs(track.lean) > 1.5:
        loosen(track, 100 * error * error)
        track.lean, belief = 0.0, 1.0
    update(track, error, belief)
    track.other, track.other_odds = -belief * track.weights[0] * error, 1 - belief
    track.base = track.x[0]
    for i in range(TERMS):
        track.terms[i] = track.x[i + 1] - track.base
