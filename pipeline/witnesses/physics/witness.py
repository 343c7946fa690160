"""The physics witness: a nonlinear plant model, followed by a strong tracking filter.

Users' models are Python, so the engine calls `score` and `learn` from Python, once each per row.
"""

from typing import NamedTuple

import numpy as np

from pipeline.errors import UserError
from pipeline.spec import AssetSpec
from pipeline.types import Floats, Records
from pipeline.witnesses.interface import Outside, Step
from pipeline.witnesses.physics import kernels
from pipeline.witnesses.physics.causes import forget_all, no_causes
from pipeline.witnesses.physics.filter import Prediction
from pipeline.witnesses.physics.models import build_model
from pipeline.witnesses.physics.sensors import SENSOR
from pipeline.witnesses.physics.settings import physics_problems

_LONGEST_GAP = 5.5  # periods that the inputs can be guessed across
_LONGEST_UPSET = 10_000  # rows, after which the plant is taken to have changed for good
_INPUT_DOUBT = 1 / 3  # the mean square of a moment spread evenly over the period
_AGEING_SECONDS = 90 * 86400  # in which a parameter may wander by `parameter_error`


class PhysicsState(NamedTuple):
    progress: Records
    estimate: Floats  # the states, then each parameter as a multiple of its nominal value
    covariance: Floats
    inputs: Floats  # in the last row
    sensors: Records
    errors: Floats  # these four are the `Causes`
    ages: Floats
    matches: Floats
    energies: Floats


class PhysicsWitness(Outside):
    def __init__(self, spec: AssetSpec) -> None:
        settings = spec.physics
        if settings is None:
            raise ValueError("the asset has no physics")
        if problems := physics_problems(settings, spec.tags):
            raise UserError("\n".join(problems))
        model = build_model(settings)
        names, outputs, states = list(spec.tags), len(settings.output_tags), len(model.states)
        self._wiring = kernels.Wiring(
            np.array([names.index(tag) for tag in settings.input_tags], np.int64),
            np.array([names.index(tag) for tag in settings.output_tags], np.int64),
            np.array([spec.tags[tag].fixed_sigma for tag in settings.output_tags], float) ** 2,
            states,
            float(settings.weakening if settings.method != "ukf" else np.inf),
        )
        error = settings.parameter_error
        priors = [(state.start, state.spread**2, state.noise**2) for state in model.states]
        priors += [(1.0, error**2, error**2 / _AGEING_SECONDS)] * model.parameters
        self._start, self._spread, self._q = np.array(priors, float).T.copy()
        self._prediction = Prediction(model, settings.method, outputs)
        self._predicted = self._lost = False
        self._inputs = np.zeros((3, len(settings.input_tags)))
        self._causes = no_causes(states, len(priors), outputs)
        self._scratch = np.zeros((3 + states, len(self._causes.ages)))
        self.state = PhysicsState(
            np.zeros(1, kernels.PROGRESS),
            self._start.copy(),
            np.diag(self._spread),
            np.full(len(settings.input_tags), np.nan),
            np.zeros(outputs, SENSOR),
            *self._causes,
        )
        self._now = self.state.progress[0]

    def score(self, row: Records, step: Step, testimony: Records) -> None:
        state, ahead, now = self.state, self._prediction, self._now
        self._predicted = False
        self._lost = now["skipped_periods"] + step.periods > _LONGEST_GAP
        if not self._lost and kernels.read_inputs(
            row, self._wiring.inputs, state.inputs, self._inputs
        ):
            seconds = now["skipped_seconds"] + step.seconds
            self._predicted = ahead.predict(
                state.estimate, state.covariance, self._q, self._inputs, seconds, _INPUT_DOUBT
            )
            self._lost = not self._predicted
        kernels.testify(
            self._wiring,
            self._predicted,
            state.progress,
            state.sensors,
            self._causes,
            ahead.mean,
            ahead.joint,
            ahead.slopes,
            row,
            testimony,
        )

    def learn(self, row: Records, step: Step) -> None:
        state, ahead, now = self.state, self._prediction, self._now
        if now["upset"] > _LONGEST_UPSET:
            self._restart(len(self._start))
        elif self._lost:  # a model that fails from a fresh start may have learned nonsense
            failed_afresh = now["age"] == 0 and now["skipped_periods"] + step.periods < 2
            self._restart(len(self._start) if failed_afresh else self._wiring.states)
        elif not self._predicted:
            now["skipped_seconds"] += step.seconds
            now["skipped_periods"] += step.periods
        else:
            now["skipped_seconds"] = now["skipped_periods"] = 0
            state.inputs[:] = self._inputs[1]
            kernels.update(
                self._wiring,
                state.progress,
                state.sensors,
                self._causes,
                ahead.mean,
                ahead.joint,
                ahead.carried,
                ahead.slopes,
                row,
                self._scratch,
                state.estimate,
                state.covariance,
            )

    def vouchers(self, tag: int) -> list[int]:
        if tag not in self._wiring.outputs:
            return []
        return sorted({*self._wiring.inputs.tolist(), *self._wiring.outputs.tolist()} - {tag})

    def _restart(self, first: int) -> None:
        """Find the first so many states and parameters afresh."""
        state = self.state
        state.progress[:] = 0
        state.estimate[:first] = self._start[:first]
        state.covariance[:first] = state.covariance[:, :first] = 0
        state.covariance[:first, :first] = np.diag(self._spread[:first])
        state.inputs[:] = np.nan
        state.sensors["square"] = 0
        forget_all(self._causes)
