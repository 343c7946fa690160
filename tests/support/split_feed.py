"""A feed that splits and joins, with a pump and two temperatures, at any period."""

import numpy as np
from scipy.signal import lfilter

from pipeline.engine import Pipeline
from pipeline.fitting import fit
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block

TAGS = ("inlet", "north", "south", "north_out", "south_out", "outlet", "power", "air", "casing")
HISTORY, RUN = 4000, 9000
CREEP = np.clip(np.linspace(-0.1, 1.3, RUN), 0, 1)


def wander(rng, rows, memory):
    keep = np.exp(-1 / memory)
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=rows))


class SplitFeed:
    def __init__(self, seed=0, period=300.0):
        rng, rows = np.random.default_rng(seed), HISTORY + RUN
        self.time = 1.7e9 + period * np.arange(rows)
        day = np.sin(np.arange(rows) / 46)
        inlet = 80 * (1 + 0.09 * day + 0.06 * wander(rng, rows, 30))
        north = inlet * (0.55 + 0.03 * wander(rng, rows, 400))
        air = 15 + 5 * day + 3 * wander(rng, rows, 600)
        flows = [inlet, north, inlet - north, north, inlet - north, inlet]
        self.truth = np.column_stack([*flows, 12 + 0.005 * inlet**2, air, 20 + air + inlet / 4])
        lasting = np.column_stack([wander(rng, rows, 300) for _ in TAGS])
        errors = 0.003 * rng.normal(size=self.truth.shape) + 0.0008 * lasting
        self.values = self.truth + errors * self.truth.mean(axis=0)

    def add(self, tag, share):
        """An error through the run, as a share of the tag's mean."""
        self.values[HISTORY:, TAGS.index(tag)] += share * self.truth[:, TAGS.index(tag)].mean()
        return self

    def fitted(self, **tags):
        self.spec = AssetSpec(tags=dict.fromkeys(TAGS, TagSpec()) | tags)
        model, self.survey = fit(self.spec, self.block(0, HISTORY))
        return Pipeline(self.spec, model=model)

    def block(self, start=HISTORY, end=None):
        return Block.of(self.time[start:end], self.values[start:end])

    def judged(self, **tags):
        return self.fitted(**tags).process(self.block())
