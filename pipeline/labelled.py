"""Fit to a history whose faults are labelled, and train the classifier on them."""

from collections.abc import Sequence

import numpy as np

from pipeline.classify.classifier import OWN
from pipeline.classify.kernels import CLASSES
from pipeline.classify.training import Labelled, looks_at, train
from pipeline.engine import Pipeline
from pipeline.fitting import Progress, fit
from pipeline.spec import AssetSpec
from pipeline.statistics import Z95
from pipeline.types import Arrays, Block, Quality, Survey


def fit_labelled(
    spec: AssetSpec, block: Block, faults: Sequence[Labelled], progress: Progress | None = None
) -> tuple[Arrays, Survey]:
    """The faulty readings are left out of the fit, and then held against what it expects."""
    if not faults:
        return fit(spec, block, progress)
    tags, sound = list(spec.tags), block._replace(quality=block.quality.copy())
    spans = [(tags.index(f.tag), (block.time >= f.start) & (block.time <= f.end)) for f in faults]
    for column, rows in spans:
        sound.quality[rows, column] = Quality.IGNORED
    model, survey = fit(spec, sound, progress)
    results = Pipeline(spec, model=model).process(sound)
    looks, labels = [], list[int]()
    for fault, (column, rows) in zip(faults, spans, strict=True):
        if len(found := rows.nonzero()[0]):
            seen = (results.raw, results.expected, results.band / Z95)
            reading, expected, sigma = (each[: found[-1] + 1, column] for each in seen)
            looks += list(looks_at(reading, expected, sigma, found[0]))
            labels += [CLASSES.index(fault.fault)] * (len(looks) - len(labels))
    trained = train(spec.classifier.method, np.array(looks), np.array(labels, np.int64))
    return model | {OWN + name: array for name, array in trained.items()}, survey
