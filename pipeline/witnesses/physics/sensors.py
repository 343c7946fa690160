"""What is remembered of each output: its noise, and its readings since it was last trusted."""

import math
from typing import Any

import numpy as np

from pipeline.jit import kernel

SENSOR = np.dtype(
    [
        ("seen", "i8"),  # readings taken in
        ("zeros", "i8"),  # those that were zero
        ("noise", "f8"),  # variance
        ("last", "f8"),  # residual
        ("square", "f8"),  # recent mean square residual, for the fading factor
        ("doubted", "i8"),  # fresh readings in a row that were left out
        ("first_value", "f8"),  # the first of them
        ("first", "f8"),  # its residual
        ("receding", "?"),  # the residuals since have grown steadily, or not at all
        ("pace", "f8"),  # the last one's growth
        ("offset", "f8"),  # their recent mean residual
        ("held", "f8"),  # the prediction's variance when they began; NaN once the fault has ended
    ],
    align=True,
)

SETTLING = 5  # rows for the filter to find the state
NOISE_ROWS = 30  # readings from which an unknown sigma is first estimated
_NOISE_MEMORY = 2000
_RECENT = 4  # rows in a doubted sensor's offset
_JUMP = 3.5  # sigmas
_RUNAWAY = 5.0  # standard deviations
_RUNAWAY_ROWS = (3, 30)


@kernel
def note_trusted(sensor: Any, declared: float, value: float, residual: float) -> None:
    """Estimate an unknown sigma from the residual's changes, which a slow error hardly touches."""
    if not math.isnan(declared):
        sensor.noise = declared
    elif sensor.seen < SETTLING:
        sensor.noise = max((0.003 * value) ** 2, 1e-6)
    elif residual != sensor.last:
        square = 0.5 * (residual - sensor.last) ** 2
        if sensor.seen >= NOISE_ROWS:
            square = min(square, 12 * sensor.noise)
        weight = 1 / min(sensor.seen - SETTLING + 1, _NOISE_MEMORY)
        sensor.noise = max(sensor.noise + weight * (square - sensor.noise), (1e-6 * value) ** 2)
    sensor.last, sensor.doubted = residual, 0
    sensor.seen, sensor.zeros = sensor.seen + 1, sensor.zeros + (value == 0)


@kernel
def note_doubted(sensor: Any, value: float, residual: float, variance: float) -> None:
    sensor.offset, sensor.held = _standing(sensor, residual, variance)
    if sensor.doubted == 0:
        sensor.first_value, sensor.first, sensor.receding = value, residual, True
    else:
        pace, leeway = (residual - sensor.last) * np.sign(sensor.first), _JUMP * sensor.noise**0.5
        steady = sensor.doubted == 1 or abs(pace - sensor.pace) < 0.2 * pace + 1.5 * leeway
        sensor.receding = sensor.receding and steady and pace > -leeway
        sensor.pace = pace
    sensor.last = residual
    sensor.doubted += 1


@kernel
def standing_score(sensor: Any, residual: float, variance: float) -> float:
    """The evidence that a doubted sensor is still wrong."""
    offset, held = _standing(sensor, residual, variance)
    noise = sensor.noise / min(sensor.doubted + 1, _RECENT)
    return offset / math.sqrt(noise + (variance if math.isnan(held) else held))


@kernel
def _standing(sensor: Any, residual: float, variance: float) -> tuple[float, float]:
    """A doubted sensor's offset with this reading, and the variance to hold it against.

    Left without the sensor, the prediction's variance may grow until any bias would pass. So the
    variance from the onset is kept, until the reading jumps back or the prediction is the worse.
    """
    if sensor.doubted == 0:
        return residual, variance
    jump = abs(residual - sensor.offset)
    if jump > _JUMP * math.sqrt(sensor.noise) and abs(residual) < jump:
        return residual, math.nan
    offset = sensor.offset + (residual - sensor.offset) / min(sensor.doubted + 1, _RECENT)
    return offset, sensor.held if variance < sensor.first**2 else math.nan


@kernel
def is_running_away(sensor: Any, value: float, variance: float) -> bool:
    """Whether what looked like a jump has gone on growing, as the start of an upset does."""
    if not (sensor.receding and _RUNAWAY_ROWS[0] <= sensor.doubted <= _RUNAWAY_ROWS[1]):
        return False
    away = np.sign(sensor.first)
    growth = min((sensor.last - sensor.first) * away, (value - sensor.first_value) * away)
    return bool(growth > _RUNAWAY * math.sqrt(variance + sensor.noise))
