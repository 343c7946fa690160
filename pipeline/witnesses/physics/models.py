"""Plant models as the filter sees them: functions over a batch of points.

A point is the states, then a scale factor for each estimated parameter. `inputs` has two rows:
the last point takes the second, and all the others the first.
"""

import logging
import math
import runpy
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pipeline.equations import drum_boiler
from pipeline.errors import UserError
from pipeline.jit import kernel
from pipeline.types import Floats
from pipeline.witnesses.physics.settings import DRUM_CONSTANTS, PhysicsSettings, StateSettings

_log = logging.getLogger(__name__)
_MOST_STEPS = 1000  # in one period
_FLOWS = slice(6, 9)  # the drum boiler's constants that its volume divides

Equations = Callable[[Floats, Floats, Floats], Sequence[float]]


class Model(NamedTuple):
    states: tuple[StateSettings, ...]
    parameters: int  # how many are estimated
    advance: Callable[[Floats, Floats, float], None]  # (points, inputs, seconds), in place
    measure: Callable[[Floats, Floats, Floats], None]  # (points, inputs, readings to fill)


def build_model(settings: PhysicsSettings) -> Model:
    if settings.model == "drum_boiler":
        return _drum_boiler(settings)
    own = _OwnModel(settings)
    estimated = len(settings.parameters) if settings.parameter_error else 0
    return Model(tuple(settings.states.values()), estimated, own.advance, own.measure)


def _drum_boiler(settings: PhysicsSettings) -> Model:
    usual = zip(DRUM_CONSTANTS, (*drum_boiler.COEFFICIENTS, drum_boiler.DRUM_VOLUME), strict=True)
    *nominal, volume = (settings.parameters.get(name, value) for name, value in usual)
    constants = np.array([nominal, nominal], float)  # as given, and at one point of the filter
    constants[:, _FLOWS] *= drum_boiler.DRUM_VOLUME / volume
    states = {
        "pressure": StateSettings(start=108, spread=12, noise=0.01),
        "power": StateSettings(start=67, spread=30, noise=0.02),
        "density": StateSettings(start=428, spread=50, noise=0.005),
    }
    return Model(
        tuple((states | settings.states).values()),
        len(nominal) if settings.parameter_error else 0,
        partial(_advance_boiler, constants),
        partial(_measure_boiler, constants),
    )


@kernel
def _unpack(
    points: Floats, inputs: Floats, k: int, constants: Floats
) -> tuple[drum_boiler.Triple, drum_boiler.Triple]:
    for i in range(points.shape[1] - 3):
        constants[1, i] = constants[0, i] * points[k, 3 + i]
    j = 1 if k == len(points) - 1 else 0
    return (points[k, 0], points[k, 1], points[k, 2]), (inputs[j, 0], inputs[j, 1], inputs[j, 2])


@kernel
def _advance_boiler(constants: Floats, points: Floats, inputs: Floats, seconds: float) -> None:
    for k in range(len(points)):
        x, u = _unpack(points, inputs, k, constants)
        points[k, 0], points[k, 1], points[k, 2] = drum_boiler.advance(x, u, constants[1], seconds)


@kernel
def _measure_boiler(constants: Floats, points: Floats, inputs: Floats, readings: Floats) -> None:
    for k in range(len(points)):
        x, u = _unpack(points, inputs, k, constants)
        readings[k, 0], readings[k, 1] = x[0], x[1]
        readings[k, 2] = drum_boiler.level(x, u, constants[1])


class _OwnModel:
    """The user's two functions. If they fail on the way, they give NaN and the filter restarts."""

    def __init__(self, settings: PhysicsSettings) -> None:
        self._settings = settings
        self._states = len(settings.states)
        self._constants = np.array(list(settings.parameters.values()), float)
        self._has_failed = False
        try:
            names = runpy.run_path(str(settings.file))
        except (Exception, SystemExit) as error:
            raise UserError(f"physics.file: can't run {settings.file}: {error!r}") from error
        self._rates = self._tried(names, "rates", settings.rates, self._states)
        self._measure = self._tried(names, "measure", settings.measure, len(settings.outputs))

    def advance(self, points: Floats, inputs: Floats, seconds: float) -> None:
        """Runge-Kutta of the third order."""
        steps = min(math.ceil(seconds / self._settings.longest_step), _MOST_STEPS)
        h, x = seconds / steps, points[:, : self._states]
        rates = partial(self._evaluate, self._rates, self._states, points, inputs)
        with np.errstate(all="ignore"):
            for _ in range(steps):
                k1 = rates(x)
                k3 = rates(x + 2 * h / 3 * rates(x + h / 3 * k1))
                x += h / 4 * (k1 + 3 * k3)

    def measure(self, points: Floats, inputs: Floats, readings: Floats) -> None:
        x = points[:, : self._states]
        with np.errstate(all="ignore"):
            readings[:] = self._evaluate(self._measure, readings.shape[1], points, inputs, x)

    def _evaluate(
        self, function: Equations, width: int, points: Floats, inputs: Floats, x: Floats
    ) -> Floats:
        scales = points[:, self._states :] if points.shape[1] > self._states else 1.0
        p = np.ones((len(x), 1)) * self._constants * scales
        u = np.repeat(inputs, [len(x) - 1, 1], axis=0)
        try:
            results = [function(*each) for each in zip(x.copy(), u, p, strict=True)]
            return np.array(results, float).reshape(len(x), width)
        except Exception as error:  # noqa: BLE001 - the user's code must not stop the agent
            if not self._has_failed:
                _log.warning("The model in %s failed, and restarts: %r", self._settings.file, error)
            self._has_failed = True
            return np.full((len(x), width), np.nan)

    def _tried(self, names: dict[str, Equations], key: str, name: str, wanted: int) -> Equations:
        settings = self._settings
        place = f"physics.{key}: {name}(x, u, p) in {settings.file}"
        if not callable(names.get(name)):
            raise UserError(f"{place} is missing. Define it, or name another function.")
        x = np.array([state.start for state in settings.states.values()], float)
        try:
            with np.errstate(all="ignore"):
                result = names[name](x, np.ones(len(settings.inputs)), self._constants.copy())
            given = np.array(result, float).size
        except Exception as error:
            raise UserError(
                f"{place} fails at the starting state, with every input 1: {error!r}"
            ) from error
        if given != wanted:
            each = "state" if key == "rates" else "output"
            raise UserError(f"{place} gives {given} values. It must give {wanted}, one per {each}.")
        return names[name]
