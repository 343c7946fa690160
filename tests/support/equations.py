"""Small plants with equations, for tests."""

import msgspec
import numpy as np

from pipeline.engine import Pipeline
from pipeline.spec import AssetSpec
from pipeline.types import Block

# Two streams mix. With heat and salt balances, every meter's error looks different.
MIXER = {
    "balances": ["a + b = c", "a*ta + b*tb = c*tc", "a*xa + b*xb = c*xc"],
    "tags": {name: {"sigma": 0.2} for name in ("a", "b", "c", "ta", "tb", "tc", "xa", "xb", "xc")},
}
MIXER_TRUTH = np.array([30, 10, 40, 20, 80, 35, 50, 10, 40.0])


def asset(**table):
    return msgspec.convert(table, AssetSpec)


def noisy(truth, rows, sigma=0.2, seed=0):
    return truth + sigma * np.random.default_rng(seed).standard_normal((rows, np.shape(truth)[-1]))


def block(values, start=0):
    values = np.atleast_2d(np.asarray(values, float))
    return Block.of(start + np.arange(len(values), dtype=float), values)


def solved(spec, values):
    """The last row's names, as (value, uncertainty); and all results."""
    results = Pipeline(spec).process(block(values))
    book = results.reconciliation
    pairs = zip(book.value[-1], book.uncertainty[-1], strict=True)
    return dict(zip(book.names, pairs, strict=True)), results


def raised(results):
    return [finding.tags for finding in results.findings if finding.change == "raised"]
