"""A plant with no declared model, whose tags all follow one swinging load."""

import numpy as np

from pipeline.engine import Pipeline
from pipeline.fitting import fit
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block, Status

NOISE = 0.2
HISTORY = 3000


def readings(rows, tags=6, seed=0):
    """History followed by `rows` more."""
    rng = np.random.default_rng(seed)
    at = np.arange(HISTORY + rows)
    load = np.sin(at / 90) + 0.6 * np.sin(at / 37 + 1) + 0.4 * np.sin(at / 410)
    truth = 100 + np.outer(load, rng.uniform(3, 6, tags))
    return truth + rng.normal(0, NOISE, truth.shape)


def spec_for(values, tags=(), **settings):
    named = {f"t{place}": TagSpec() for place in range(values.shape[1])}
    return AssetSpec(tags=named | dict(tags), **settings)


def block(values, start=0):
    return Block.of(start + np.arange(len(values), dtype=float), values)


def fitted(values, **settings):
    spec = spec_for(values, **settings)
    return Pipeline(spec, model=fit(spec, block(values[:HISTORY]))[0])


def judged(values, **settings):
    """Fit on the history, and validate the rest."""
    return fitted(values, **settings).process(block(values[HISTORY:], HISTORY))


def raised(results):
    return [finding for finding in results.findings if finding.change == "raised"]


def replaced(results):
    return results.status == Status.SUBSTITUTED


def doubted(results):
    return results.status >= Status.SUSPECT
