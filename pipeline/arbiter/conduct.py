"""How each tag has behaved by itself: its jumps, its noise and its distance from all known."""

import math
from typing import Any

from pipeline.arbiter.detect import charge_by
from pipeline.arbiter.records import Arbiter, State
from pipeline.jit import kernel
from pipeline.norms import MEAN_ROWS
from pipeline.signals.records import Kind
from pipeline.statistics import cusum, ewma, student_deviance
from pipeline.witnesses.panel import PAST, PEERS


@kernel
def observe(arbiter: Arbiter) -> None:
    t, jumped = arbiter.tuning[0], 0
    for tag in range(len(arbiter.row)):
        heard = arbiter.row[tag].trusted and arbiter.norms[tag].original == tag
        jumped += heard and abs(arbiter.testimony[PAST, tag].sudden) > t.warning * t.limit
    arbiter.plant[0].jolted = jumped >= max(3, len(arbiter.row) // 16)
    for tag in range(len(arbiter.row)):
        if arbiter.row[tag].fresh:
            _note_jump(arbiter, arbiter.testimony[PAST, tag], tag)
            _note_novelty(arbiter, tag)


@kernel
def _note_jump(arbiter: Arbiter, past: Any, tag: int) -> None:
    t, conduct, reading = arbiter.tuning[0], arbiter.conduct[tag], arbiter.row[tag]
    # A distrusted tag's past has stopped following it, so only its last step counts.
    step = abs(reading.value - conduct.last)
    jump = min(abs(reading.value - past.expected), step) if past.variance > 0 else 0.0
    surprise = jump**2 / past.variance - t.quiet**2
    conduct.jolt *= 1 - 1 / t.jolt_rows
    if surprise > 0 and not reading.accepted:
        conduct.jolt += student_deviance(min(surprise, 1e4), t.tails)
    rare = min(past.sudden**2 - t.quiet**2, surprise) * (not reading.accepted)
    conduct.startle = conduct.startle * (1 - 1 / t.jolt_rows) + max(min(rare, t.most_jump), 0.0)
    conduct.leap *= 1 - 1 / t.young_rows
    if arbiter.plant[0].jolted or arbiter.verdicts[tag].settling:
        conduct.leap = 0.0  # it is the plant's, and must not be held against the tag later
    elif jump > abs(conduct.leap):
        conduct.leap = math.copysign(jump, reading.value - conduct.last)
    conduct.level = ewma(conduct.level, reading.value, t.young_rows if conduct.level else 1.0)
    conduct.last = reading.value


@kernel
def _note_novelty(arbiter: Arbiter, tag: int) -> None:
    """Score the reading against the tag's known range, and a steady tag's mean against its band."""
    t, conduct, norm = arbiter.tuning[0], arbiter.conduct[tag], arbiter.norms[tag]
    value, beyond = arbiter.row[tag].value, 0.0
    distance = max(value - norm.high, norm.low - value)
    if distance > 0 and arbiter.signals[tag].kind != Kind.ANGLE:
        # A range that has seldom been crossed is only where the tag has got to so far.
        reach = t.far * (norm.high - norm.low) * (1 + 1 / max(norm.crossings, 1.0))
        beyond = t.limit * min(distance / reach, 2.0)
    conduct.beyond = ewma(conduct.beyond, beyond, t.error_looks)
    if conduct.beyond < 1e-100:  # or it fades to a subnormal number, which is slow, and stays there
        conduct.beyond = 0.0
    bands = (value - norm.centre) / norm.band if norm.band > 0 else 0.0
    most = 2 * t.limit + t.quiet * math.sqrt(norm.variance) / norm.band if norm.band > 0 else 0.0
    conduct.mean = ewma(conduct.mean, min(max(bands, -most), most), MEAN_ROWS / 2)
    norm.centre += conduct.mean * norm.band / max(norm.rows, t.calm_rows * t.learned_looks)
    conduct.novelty = max(beyond, conduct.beyond, abs(conduct.mean))
    conduct.novel_for = conduct.novel_for + 1 if conduct.novelty > t.limit else 0.0


@kernel
def remember(arbiter: Arbiter, tag: int) -> None:
    """Keep what the witnesses said of a fresh reading, once they have been heard for good."""
    t, conduct = arbiter.tuning[0], arbiter.conduct[tag]
    sudden = _loudest_sudden(arbiter, tag)
    conduct.unease *= not arbiter.row[tag].released
    conduct.burst = max(conduct.burst * (1 - 1 / t.error_looks), abs(sudden - conduct.lean))
    scatter = min(abs(sudden - conduct.lean), abs(sudden), t.plain)  # an offset is no noise
    conduct.noisiness = cusum(conduct.noisiness, scatter**2 - 2.5, t.noise_cusum)
    conduct.lean = ewma(conduct.lean, min(max(sudden, -t.plain), t.plain), t.error_looks)
    if arbiter.verdicts[tag].state < State.IMPLICATED:
        conduct.offset = ewma(conduct.offset, arbiter.estimates[tag].offset, 2 * t.calm_rows)
        _widen_known_range(arbiter, tag)


@kernel
def note_peers(arbiter: Arbiter, tag: int) -> None:
    """Follow the tracked peers' score, which can make a reading suspect below the limit."""
    t, conduct, said = arbiter.tuning[0], arbiter.conduct[tag], arbiter.testimony[PEERS, tag]
    share = min(abs(charge_by(arbiter, tag, PEERS)) / t.limit, 1.0)
    conduct.unease = ewma(conduct.unease, share**2, t.plain)
    fading = 0.0 if arbiter.verdicts[tag].state >= State.MOVED else 1 / t.young_rows
    conduct.stayed = max(conduct.stayed * (1 - fading), said.rival)


@kernel
def _widen_known_range(arbiter: Arbiter, tag: int) -> None:
    """Seasons take a tag a little further each day, and a setpoint at once. Neither is news."""
    norm, value = arbiter.norms[tag], arbiter.row[tag].value
    most = (norm.high - norm.low) / arbiter.tuning[0].young_rows ** 2
    if most > 0 and arbiter.row[tag].steered and arbiter.plant[0].new_setpoint:
        most, norm.centre = math.inf, arbiter.conduct[tag].level
    if most > 0:
        norm.high += min(max(value - norm.high, 0.0), most)
        norm.low -= min(max(norm.low - value, 0.0), most)


@kernel
def _loudest_sudden(arbiter: Arbiter, tag: int) -> float:
    loudest = 0.0
    for witness in range(PEERS, len(arbiter.testimony)):
        sudden = arbiter.testimony[witness, tag].sudden
        loudest = sudden if abs(sudden) > abs(loudest) else loudest
    return loudest


@kernel
def maturity(arbiter: Arbiter) -> float:
    """From 0 at a start with no model, to 1 once the plant's usual moves should have been seen."""
    t, plant = arbiter.tuning[0], arbiter.plant[0]
    return 1.0 if plant.mature else float(min(plant.rows / (t.calm_rows * t.young_rows), 1.0))


@kernel
def stepped(arbiter: Arbiter, tag: int, score: float) -> bool:
    """Whether most of this score came in one reading."""
    t, conduct = arbiter.tuning[0], arbiter.conduct[tag]
    burst = max(conduct.burst, abs(_loudest_sudden(arbiter, tag) - conduct.lean))
    return bool(burst > min(max(score / 2, t.warning * t.limit), t.limit))


@kernel
def crept_in(arbiter: Arbiter, tag: int, witness: int) -> bool:
    """Whether most of the error that this witness sees has been there for a long while."""
    said = arbiter.testimony[witness, tag]
    # At the start of a step, the witness's mean error has hardly moved yet.
    now = abs(arbiter.row[tag].value - said.expected) - arbiter.tuning[0].plain * said.variance**0.5
    size = math.copysign(max(abs(said.offset), now), said.offset) if said.offset else 0.0
    return bool(arbiter.conduct[tag].offset * size > size**2 / 2 > 0)
