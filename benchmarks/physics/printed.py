"""The paper's own procedure: every reading is followed, and residuals meet a fixed threshold."""

import numpy as np

from pipeline.types import Floats, Mask
from pipeline.witnesses.physics.filter import Prediction, fade, keep, take_in
from pipeline.witnesses.physics.models import build_model
from pipeline.witnesses.physics.settings import PhysicsSettings
from sim_plant.plants.drum_boiler import DRUM_BOILER

THRESHOLD = 3.0  # b, which the paper doesn't give; this has about its false-alarm rate
WEAKENING = 1.0  # as in equation 25


class PrintedFilter:
    """Three states, with the model's constants taken as exact."""

    def __init__(self, method: str) -> None:
        model = build_model(PhysicsSettings(model="drum_boiler", parameter_error=0))
        self.x = np.array([118.8, 85.06, 470.8])
        self.p = np.eye(3)
        self.q = np.array([state.noise**2 for state in model.states])
        self.r = np.array([tag.sigma**2 for tag in DRUM_BOILER.tags[:3]])
        self._ahead = Prediction(model, method, 3)
        self._weakening = np.inf if method == "ukf" else WEAKENING
        self._v = np.zeros(3)

    def step(self, inputs: Floats, y: Floats) -> Floats:
        """Take the old, new and old inputs and the readings, and give the residuals."""
        ahead = self._ahead
        ahead.predict(self.x, self.p, self.q, inputs, DRUM_BOILER.period, 0.0)
        residuals = y - ahead.mean[3:]
        mean, joint = ahead.mean, ahead.joint
        fade(mean, joint, ahead.carried, ahead.slopes, 3, y, self.r, self._v, self._weakening)
        for j in range(3):
            take_in(mean, joint, 3 + j, y[j], self.r[j])
        keep(mean, joint, 3, self.x, self.p)
        return residuals


def filter_inputs(readings: Floats) -> list[tuple[Floats, Floats]]:
    new = readings[:, 3:]
    old = np.vstack([new[:1], new[:-1]])
    return list(zip(np.stack([old, new, old], axis=1), readings[:, :3].copy(), strict=True))


def flag(method: str, readings: Floats, clean: slice) -> Mask:
    """Equations 27 to 29, with the thresholds taken from the `clean` rows."""
    printed = PrintedFilter(method)
    sizes = np.abs([printed.step(*row) for row in filter_inputs(readings)])
    return np.asarray(sizes > sizes[clean].mean(axis=0) + THRESHOLD * sizes[clean].std(axis=0))
