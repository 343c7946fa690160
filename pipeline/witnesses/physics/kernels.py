"""From the filter's prediction to testimony, and from the arbiter's verdict to the update."""

import math
from typing import Any, NamedTuple

import numpy as np

from pipeline.jit import kernel
from pipeline.types import Floats, Indices, Records
from pipeline.witnesses.interface import abstain
from pipeline.witnesses.physics import causes as slow
from pipeline.witnesses.physics.causes import Causes
from pipeline.witnesses.physics.filter import fade, keep, take_in
from pipeline.witnesses.physics.sensors import (
    NOISE_ROWS,
    SETTLING,
    is_running_away,
    note_doubted,
    note_trusted,
    standing_score,
)

PROGRESS = np.dtype(
    [
        ("age", "i8"),  # rows since the filter started
        ("skipped_seconds", "f8"),  # since the last row with inputs
        ("skipped_periods", "f8"),
        ("upset", "i8"),  # rows for which the plant has not obeyed the model
        ("calm", "i8"),  # rows for which it has again
        ("strength", "f8"),  # the upset's highest score
    ]
)

_HINT = 2.0  # a score from which a push is allowed for in what is sudden
_NAMED = 3.0  # from which a sensor's slow fault is taken back out of the estimate
_UPSET = 6.0  # from which a push is an upset
_AS_GOOD = 0.9  # of a sensor's score: on such a tie, doubt the plant first
_FORESEEN = 0.3  # of a residual; a push that predicted so much may be its cause
_FORESEEN_ROWS = 3
_CALM = 0.2  # of an upset's highest score
_CALM_ROWS = 60


class Wiring(NamedTuple):
    inputs: Indices  # columns
    outputs: Indices
    noises: Floats  # each output's declared variance, or NaN
    states: int
    weakening: float


@kernel
def read_inputs(row: Records, columns: Indices, last: Floats, inputs: Floats) -> bool:
    """Fill in the old, new and old inputs; false if one can't be trusted."""
    for i in range(len(columns)):
        reading = row[columns[i]]
        if not reading.trusted:
            return False
        inputs[1, i] = reading.value
        inputs[0, i] = inputs[2, i] = reading.value if math.isnan(last[i]) else last[i]
    return True


@kernel
def testify(
    wiring: Wiring,
    predicted: bool,
    progress: Records,
    sensors: Records,
    causes: Causes,
    mean: Floats,
    joint: Floats,
    slopes: Floats,
    row: Records,
    testimony: Records,
) -> None:
    """Only earlier rows go into what is expected, so a fault can't mislead us about another tag."""
    now, n = progress[0], slopes.shape[1]
    for tag in range(len(testimony)):
        abstain(testimony, tag)
    if now.upset:  # the model is no guide to any one sensor now
        for tag in wiring.outputs:
            if row[tag].trusted:
                testimony[tag].lasting, testimony[tag].rival = now.strength, 1.5 * now.strength
        return
    if not predicted or now.age < SETTLING:
        return

    found = slow.survey(causes, slopes)
    plant_first = _plant_first(found)
    for j in range(len(sensors)):
        sensor, reading, said = sensors[j], row[wiring.outputs[j]], testimony[wiring.outputs[j]]
        if sensor.seen < (NOISE_ROWS if math.isnan(wiring.noises[j]) else 1):
            continue
        if sensor.zeros == sensor.seen and reading.value == 0:
            continue  # the plant has been shut down since the start
        said.expected = mean[n + j]
        said.variance = joint[n + j, n + j] + sensor.noise
        said.rival = found.push
        if found.build_up > max(_HINT, _AS_GOOD * found.push):
            said.mimicked = np.sign(slow.effect(causes, found.building, n + j))
        if j == found.sensor and not plant_first:
            # No more than the evidence that it is this sensor, rather than the next likeliest.
            lead = 2 * math.sqrt(found.score**2 - found.runner_up**2)
            said.lasting = math.copysign(min(abs(found.score), lead), found.score)
        if reading.fresh and math.isfinite(reading.value):
            residual = reading.value - said.expected
            if sensor.doubted:
                said.lasting = standing_score(sensor, residual, joint[n + j, n + j])
            if plant_first:
                pushed = residual - slow.effect(causes, found.building, n + j)
                residual = pushed if abs(pushed) < abs(residual) else residual
            said.sudden = residual / math.sqrt(said.variance)


@kernel
def update(
    wiring: Wiring,
    progress: Records,
    sensors: Records,
    causes: Causes,
    mean: Floats,
    joint: Floats,
    carried: Floats,
    slopes: Floats,
    row: Records,
    scratch: Floats,
    z: Floats,
    p: Floats,
) -> None:
    now, n, outputs = progress[0], len(z), len(sensors)
    y, r, v = scratch[0, :outputs], scratch[1, :outputs], scratch[2, :outputs]
    now.age += 1
    slow.carry(causes, slopes, now.age, scratch[3:])
    _follow_upset(now, causes, mean, joint, slopes)
    for j in range(outputs):
        sensor, reading = sensors[j], row[wiring.outputs[j]]
        y[j] = reading.value if reading.fresh and reading.trusted else math.nan
        if not math.isnan(y[j]):
            note_trusted(sensor, wiring.noises[j], y[j], y[j] - mean[n + j])
        elif reading.fresh and math.isfinite(reading.value) and not now.upset:
            _leave_out(now, sensor, j, reading.value, causes, mean, joint, slopes)
        r[j], v[j] = sensor.noise, sensor.square

    fade(mean, joint, carried, slopes, wiring.states, y, r, v, wiring.weakening)
    located = True
    for j in range(outputs):
        sensors[j].square = v[j]
        if not math.isnan(y[j]):
            innovation, spread = y[j] - mean[n + j], joint[n + j, n + j] + r[j]
            slow.weigh(causes, joint, n + j, innovation, spread)
            take_in(mean, joint, n + j, y[j], r[j])
            if now.age <= SETTLING and innovation**2 > _UPSET**2 * spread:
                located = False
    if not located:  # the plant is outside the model's range, as when it is shut down
        now.age = 1
        slow.forget_all(causes)
    # The parameters must not learn a leak.
    keep(mean, joint, wiring.states if now.upset > 1 else n, z, p)


@kernel
def _follow_upset(now: Any, causes: Causes, mean: Floats, joint: Floats, slopes: Floats) -> None:
    if now.upset:
        now.upset += 1
        unrest = slow.unrest(causes)
        now.strength = max(now.strength, unrest)
        now.calm = now.calm + 1 if unrest < max(_NAMED, _CALM * now.strength) else 0
        if now.calm >= _CALM_ROWS:
            now.upset = 0
            slow.forget_all(causes)
        return
    found = slow.survey(causes, slopes)
    if _plant_first(found) and found.build_up > _UPSET:
        slow.undo(causes, found.building, mean, joint, slopes)
        now.upset, now.calm, now.strength = 1, 0, found.build_up


@kernel
def _leave_out(
    now: Any,
    sensor: Any,
    j: int,
    value: float,
    causes: Causes,
    mean: Floats,
    joint: Floats,
    slopes: Floats,
) -> None:
    k = slopes.shape[1] + j
    found = slow.survey(causes, slopes)
    plant_first = _plant_first(found)
    if found.sensor == j and abs(found.score) > _NAMED and not plant_first:
        slow.undo(causes, found.fault, mean, joint, slopes)
        slow.forget_all(causes)
    residual = value - mean[k]
    note_doubted(sensor, value, residual, joint[k, k])
    score = abs(residual) / math.sqrt(joint[k, k] + sensor.noise)
    # Leaving the reading out starves the push of its evidence, so weigh it here.
    foreseen = _FORESEEN < slow.effect(causes, found.building, k) / residual < 1 / _FORESEEN
    if plant_first and foreseen and sensor.doubted <= _FORESEEN_ROWS:
        # One wild reading may be a spike that a chance push happened to point toward.
        upset = math.hypot(found.build_up, score) > _UPSET and sensor.doubted > 1
    else:
        upset = is_running_away(sensor, value, joint[k, k])
        upset = upset and slow.could_hide(causes, slopes, k, residual, sensor.doubted)
    if upset:
        now.upset, now.calm, now.strength = 1, 0, max(score, _UPSET)


@kernel
def _plant_first(found: slow.Survey) -> bool:
    return found.build_up > max(_HINT, _AS_GOOD * abs(found.score))
