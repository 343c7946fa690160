"""The default method: learn the weights, the noise and the tail one reading at a time."""

import math
from typing import Any

from pipeline.jit import kernel
from pipeline.types import Floats
from pipeline.witnesses.past.filter import Track, loosen, solve, update
from pipeline.witnesses.past.state import LONGEST_SPIKE, TAIL_BINS, TERMS, WARM_UP

MEMORY = 500  # readings, for the weights and the noise
TAIL_MEMORY = 20_000
REFIT_EVERY = 16
MOVE = 4.0  # standard deviations; the normal curve accounts for smaller errors
TAIL_POWER = 1.5


@kernel
def burst_variance(track: Track) -> float:
    """What recent errors, if larger than chance allows, add to the forecast's variance."""
    return max(float(track.burst - 2.5 * track.noise), 0.0)


@kernel
def tail_share(track: Track, size: float) -> float:
    """The share of readings that are true moves of this size or more."""
    place = min(max(math.log2(size / 2), 0.0), TAIL_BINS - 1.001)
    low = int(place)
    moves = track.moves[low] + (place - low) * (track.moves[low + 1] - track.moves[low])
    # One move makes no habit: it mustn't blind us to the spikes after it.
    return float((moves - 1) / track.exposure)


@kernel
def note_jump(track: Track, error: float, size: float) -> None:
    if track.jump == 0 and size > MOVE:
        track.jump, track.jump_from, track.jump_size = error, track.x[0], size


@kernel
def _settle_jump(track: Track, value: float) -> None:
    """A jump that the next trusted reading bears out was a true move, which no spike can fake."""
    stayed = (value - track.jump_from) / track.jump
    if stayed > 0.5 and stayed * track.jump_size > MOVE and track.blind <= LONGEST_SPIKE:
        size = 2.0
        for i in range(TAIL_BINS):
            track.moves[i] += 1 / (1 + (size / track.jump_size) ** TAIL_POWER)
            size *= 2
    elif track.blind <= LONGEST_SPIKE:
        track.spikes += 1 / MEMORY
    track.jump = 0.0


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
    if track.jump != 0:
        _settle_jump(track, value)
    if track.changes >= WARM_UP:
        note_jump(track, error, abs(error) / math.sqrt(widened))
    track.exposure += 1
    track.spikes *= 1 - 1 / MEMORY
    if track.exposure > TAIL_MEMORY:
        track.exposure *= 0.9
        for i in range(TAIL_BINS):
            track.moves[i] *= 0.9

    # A spike that slipped through would get the good reading after it blamed, so a doubtful
    # reading is only partly believed, on a tag that is known to spike.
    belief = 1.0
    if 1.5 < abs(z) < MOVE:
        belief = 1 / (1 + 0.3 * track.spikes * math.exp(z * z / 2))
    if value != track.last:  # a tag at rest says nothing of how it moves
        _learn_noise(track, options, error, variance)
    if variance > 0 and track.blind == 0 and track.changes > 4:
        _learn_weights(track, value, belief / max(widened, error * error / 6), scratch)
    track.burst += 0.3 * (
        belief * error * error * track.noise / max(variance, 1e-300) - track.burst
    )

    track.lean += 0.25 * (min(max(z, -MOVE), MOVE) - track.lean)
    stepped = track.blind > 0 and abs(z) > min(options.limit, MOVE)
    if stepped or abs(track.lean) > 1.5:
        loosen(track, 100 * error * error)
        track.lean, belief = 0.0, 1.0
    update(track, error, belief)
    track.base = track.x[0]
    for i in range(TERMS):
        track.terms[i] = track.x[i + 1] - track.base
