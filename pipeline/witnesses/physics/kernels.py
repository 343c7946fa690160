"""From the filter's prediction to testimony, and from the arbiter's verdict to the update."""

import math
from typing import Any, NamedTuple

import numpy as np

from pipeline.jit import kernel
from pipeline.types import Floats, Indices, Records
from pipeline.witnesses.interface import abstain
from pipeline.witnesses.physics.causes import Causes, carry, forget, likeliest, undo, weigh
from pipeline.witnesses.physics.filter import fade, keep, take_in

SENSOR = np.dtype(
    [
        ("seen", "i8"),  # readings taken in
        ("noise", "f8"),  # variance
        ("last", "f8"),  # residual
        ("doubted", "i8"),  # fresh readings in a row that were left out
        ("offset", "f8"),  # their recent mean residual
        ("held", "f8"),  # the prediction's variance when they began; NaN once the fault has ended
    ],
    align=True,
)
PROGRESS = np.dtype([("age", "i8"), ("rows", "i8")])  # rows since the last start, and ever

_SETTLING = 5  # rows
_NOISE_ROWS = 30  # readings from which an unknown sigma is first estimated
_NOISE_MEMORY = 2000
_RECENT = 4  # rows in a doubted sensor's offset
_NAMED = 3.0  # a score from which a sensor's slow fault is taken back out of the estimate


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
    age: int,
    sensors: Records,
    causes: Causes,
    mean: Floats,
    joint: Floats,
    row: Records,
    testimony: Records,
) -> None:
    """Only earlier rows go into what is expected, so a fault can't mislead us about another tag."""
    for tag in range(len(testimony)):
        abstain(testimony, tag)
    if age < _SETTLING:
        return
    outputs = len(sensors)
    n = len(mean) - outputs
    process = abs(likeliest(causes, 2 * outputs, 2 * outputs + wiring.states)[1])
    first = second = 0.0
    for j in range(outputs):
        slow = likeliest(causes, 2 * j, 2 * j + 2)[1]
        testimony[wiring.outputs[j]].lasting = slow
        first, second = max(first, abs(slow)), max(second, min(first, abs(slow)))

    for j in range(outputs):
        sensor, reading, said = sensors[j], row[wiring.outputs[j]], testimony[wiring.outputs[j]]
        if math.isnan(wiring.noises[j]) and sensor.seen < _NOISE_ROWS:
            abstain(testimony, wiring.outputs[j])
            continue
        said.expected = mean[n + j]
        said.variance = joint[n + j, n + j] + sensor.noise
        said.rival = process
        if abs(said.lasting) < first:
            said.lasting = 0.0
        else:  # no more than the evidence that it is this sensor rather than the next likeliest
            lead = 2 * math.sqrt(first**2 - second**2)
            said.lasting = math.copysign(min(first, lead), said.lasting)
        if reading.fresh and math.isfinite(reading.value):
            residual = reading.value - said.expected
            said.sudden = residual / math.sqrt(said.variance)
            if sensor.doubted:
                offset, held = _standing(sensor, residual, joint[n + j, n + j])
                doubt = joint[n + j, n + j] if math.isnan(held) else held
                said.lasting = offset / math.sqrt(doubt + sensor.noise / _RECENT)


@kernel
def _standing(sensor: Any, residual: float, variance: float) -> tuple[float, float]:
    """A doubted sensor's offset with this reading, and the variance to hold it against.

    Left without the sensor, the prediction's variance grows until any bias would pass. So the
    variance from the onset is kept, until the reading is seen to jump back.
    """
    if sensor.doubted == 0:
        return residual, variance
    jump = abs(residual - sensor.offset)
    if jump > 3.5 * math.sqrt(sensor.noise) and abs(residual) < jump:
        return residual, math.nan
    return sensor.offset + (residual - sensor.offset) / _RECENT, sensor.held


@kernel
def update(
    wiring: Wiring,
    rows: int,
    sensors: Records,
    causes: Causes,
    mean: Floats,
    joint: Floats,
    carried: Floats,
    slopes: Floats,
    row: Records,
    scratch: Floats,
    v: Floats,
    z: Floats,
    p: Floats,
) -> None:
    n, outputs = len(z), len(sensors)
    y, r = scratch[0, :outputs], scratch[1, :outputs]
    carry(causes, slopes, wiring.states, rows, scratch[2:])
    for j in range(outputs):
        sensor, reading = sensors[j], row[wiring.outputs[j]]
        y[j] = reading.value if reading.fresh and reading.trusted else math.nan
        if not math.isnan(y[j]):
            _learn_noise(sensor, wiring.noises[j], y[j], y[j] - mean[n + j])
            sensor.doubted = 0
        elif reading.fresh and math.isfinite(reading.value):
            h, slow = likeliest(causes, 2 * j, 2 * j + 2)
            if abs(slow) > _NAMED:
                undo(causes, h, mean, joint, n)
                forget(causes, 0, 1)
            residual = reading.value - mean[n + j]
            sensor.offset, sensor.held = _standing(sensor, residual, joint[n + j, n + j])
            sensor.doubted += 1
        r[j] = sensor.noise

    fade(mean, joint, carried, slopes, wiring.states, y, r, v, wiring.weakening)
    for j in range(outputs):
        if not math.isnan(y[j]):
            weigh(causes, joint, n + j, y[j] - mean[n + j], joint[n + j, n + j] + r[j])
            take_in(mean, joint, n + j, y[j], r[j])
    keep(mean, joint, z, p)


@kernel
def _learn_noise(sensor: Any, declared: float, value: float, residual: float) -> None:
    """Estimate an unknown sigma from the residual's changes, which a slow error hardly touches."""
    floor = (1e-6 * value) ** 2 + 1e-24
    if not math.isnan(declared):
        sensor.noise = declared
    elif sensor.seen < _SETTLING:
        sensor.noise = max((0.003 * value) ** 2, 1e-6)
    else:
        square = 0.5 * (residual - sensor.last) ** 2
        if sensor.seen >= _NOISE_ROWS:
            square = min(square, 12 * sensor.noise)
        weight = 1 / min(sensor.seen - _SETTLING + 1, _NOISE_MEMORY)
        sensor.noise = max(sensor.noise + weight * (square - sensor.noise), floor)
    sensor.last = residual
    sensor.seen += 1
