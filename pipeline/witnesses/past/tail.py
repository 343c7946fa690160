"""How often a tag truly jumps. Real plants step and surge far more than a normal curve allows."""

import math

from pipeline.jit import kernel
from pipeline.witnesses.past.state import LONGEST_SPIKE, TAIL_BINS, Track

MOVE = 4.0  # standard deviations; the normal curve accounts for smaller errors
SHOULDER = 3.0  # a normal curve puts 0.27 % of errors past this...
CROWDED = 0.012  # ...and past this share the noise itself is heavy-tailed
RECENT, MEMORY = 200, 20_000  # readings


@kernel
def tail_share(track: Track, size: float) -> float:
    """The share of readings that are true moves of this size or more; may be negative."""
    place = min(max(2 * math.log2(size / 2), 0.0), TAIL_BINS - 1.001)
    low = int(place)
    moves = track.moves[low] + (place - low) * (track.moves[low + 1] - track.moves[low])
    # One move makes no habit: it mustn't blind us to the spikes after it.
    return float(LONGEST_SPIKE * (moves - 1) / track.exposure)


@kernel
def _count_move(track: Track, size: float, weight: float) -> None:
    """A move of one size makes larger ones likely too, by an inverse square law."""
    ratio = 2 / size
    for i in range(TAIL_BINS):
        track.moves[i] = max(track.moves[i] + weight / (1 + ratio * ratio), 0.0)
        ratio *= math.sqrt(2.0)


@kernel
def usual_spike(track: Track) -> float:
    """In the tag's unit. Only the larger ones get noticed, so their mean overstates it."""
    return float(MOVE + max(track.spike_size - 0.6, 0.0)) * math.sqrt(track.noise)


@kernel
def note_jump(track: Track, error: float, size: float) -> None:
    if track.jump == 0 and size > MOVE:
        track.jump, track.jump_size = error, size


@kernel
def _settle_jump(track: Track, value: float) -> None:
    """A jump that the next trusted reading stays with was a true move. Spikes don't stay."""
    error, variance = value - track.x[0], track.P[0, 0]
    if track.blind == 0:  # the jump was taken in: ask what would have been expected without it
        error, variance = error - track.other, track.noise * (1 + track.weights[0] ** 2)
    stayed = error / track.jump > 0.5 and error * error > SHOULDER**2 * variance
    if stayed or value == 0:  # a pulse from zero is a shut line that opened
        _count_move(track, track.jump_size, 1.0)
    else:
        track.spikes += 1 / RECENT
        track.spike_size += 0.1 * (min(track.jump_size - MOVE, MOVE) - track.spike_size)
        _count_move(track, track.jump_size, -track.spikes)  # two in a row will pass for a move


@kernel
def learn_tail(track: Track, value: float, size: float) -> None:
    """Count a trusted reading, whose error was `size` standard deviations."""
    error, settling = value - track.x[0], track.jump != 0 and track.blind <= LONGEST_SPIKE
    if settling:
        _settle_jump(track, value)
    track.jump = 0.0
    track.spikes *= 1 - 1 / RECENT
    if value != track.last and not settling:
        note_jump(track, error, size)
        track.shoulder += ((SHOULDER < size < MOVE) - track.shoulder) / RECENT
        if size > SHOULDER and track.shoulder > CROWDED:
            _count_move(track, size, 0.05)
    track.exposure += 1
    if track.exposure > MEMORY:
        track.exposure *= 0.9
        for i in range(TAIL_BINS):
            track.moves[i] *= 0.9
