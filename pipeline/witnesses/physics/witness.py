"""The physics witness: a nonlinear plant model, followed by a strong tracking filter.

Users' models are Python, so the engine calls `score` and `learn` from Python, once each per row.
"""

from typing import NamedTuple

import numpy as np

from pipeline.errors import UserError
from pipeline.spec import AssetSpec
from pipeline.types import Arrays, Floats, Records
from pipeline.witnesses.interface import History, Job, Step
from pipeline.witnesses.physics import kernels
from pipeline.witnesses.physics.causes import Causes, forget, no_causes
from pipeline.witnesses.physics.filter import Prediction
from pipeline.witnesses.physics.models import build_model
from pipeline.witnesses.physics.settings import physics_problems

_LONGEST_GAP = 5.5  # periods that the inputs can be guessed across
_INPUT_DOUBT = 1 / 3  # the mean square of a moment spread evenly over the period
_AGEING_SECONDS = 90 * 86400  # in which a parameter may wander by `parameter_error`


class PhysicsState(NamedTuple):
    progress: Records
    estimate: Floats  # the states, then each parameter as a multiple of its nominal value
    covariance: Floats
    inputs: Floats  # in the last row
    innovations: Floats  # each output's recent mean square, for the fading factor
    sensors: Records
    errors: Floats  # these four are the `Causes`
    ages: Floats
    matches: Floats
    energies: Floats


class PhysicsWitness:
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
            np.array([spec.tags[tag].sigma for tag in settings.output_tags], float) ** 2,
            states,
            float(settings.weakening if settings.method != "ukf" else np.inf),
        )
        error = settings.parameter_error
        priors = [(state.start, state.spread**2, state.noise**2) for state in model.states]
        priors += [(1.0, error**2, error**2 / _AGEING_SECONDS)] * model.parameters
        self._start, self._spread, self._q = np.array(priors, float).T.copy()
        self._prediction = Prediction(model, settings.method, outputs)
        self._predicted = False
        self._inputs = np.zeros((3, len(settings.input_tags)))
        self._causes: Causes = no_causes(states, len(priors), outputs)
        self._scratch = np.zeros((2 + states, len(self._causes.ages)))
        self.state = PhysicsState(
            np.zeros(1, kernels.PROGRESS),
            self._start.copy(),
            np.diag(self._spread),
            np.full(len(settings.input_tags), np.nan),
            np.zeros(outputs),
            np.zeros(outputs, kernels.SENSOR),
            *self._causes,
        )
        self._now = self.state.progress[0]

    def score(self, row: Records, step: Step, testimony: Records) -> None:
        state, ahead = self.state, self._prediction
        self._predicted = (
            step.periods < _LONGEST_GAP
            and kernels.read_inputs(row, self._wiring.inputs, state.inputs, self._inputs)
            and ahead.predict(
                state.estimate, state.covariance, self._q, self._inputs, step.seconds, _INPUT_DOUBT
            )
        )
        age = self._now["age"] if self._predicted else 0
        kernels.testify(
            self._wiring, age, state.sensors, self._causes, ahead.mean, ahead.joint, row, testimony
        )

    def learn(self, row: Records, step: Step) -> None:
        state, ahead, now = self.state, self._prediction, self._now
        if not self._predicted:
            self._restart()
            return
        now["age"] += 1
        now["rows"] += 1
        state.inputs[:] = self._inputs[1]
        kernels.update(
            self._wiring,
            now["rows"],
            state.sensors,
            self._causes,
            ahead.mean,
            ahead.joint,
            ahead.carried,
            ahead.slopes,
            row,
            self._scratch,
            state.innovations,
            state.estimate,
            state.covariance,
        )

    def fit(self, history: History) -> Job[Arrays]:
        yield
        return {}

    def adopt(self, learned: Arrays) -> None:
        """The filter learns its parameters as it goes."""

    def vouchers(self, tag: int) -> list[int]:
        if tag not in self._wiring.outputs:
            return []
        return sorted({*self._wiring.inputs.tolist(), *self._wiring.outputs.tolist()} - {tag})

    def _restart(self) -> None:
        """Find the states afresh, keeping what is known of the parameters."""
        state, states = self.state, self._wiring.states
        self._now["age"] = 0
        state.estimate[:states] = self._start[:states]
        state.covariance[:states] = state.covariance[:, :states] = 0
        state.covariance[:states, :states] = np.diag(self._spread[:states])
        state.inputs[:] = np.nan
        state.innovations[:] = 0
        forget(self._causes, 0, 1)
