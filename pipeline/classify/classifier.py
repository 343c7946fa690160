"""Load the shipped classifier that the settings ask for."""

from collections.abc import Iterable
from functools import cache
from pathlib import Path

import numpy as np

from pipeline.classify.features import FEATURES
from pipeline.classify.kernels import NEIGHBOUR, NETWORK, RULE, TREE, Model
from pipeline.classify.settings import ClassifierSettings
from pipeline.errors import UserError
from pipeline.types import Arrays, Floats

SHIPPED = Path(__file__).with_name("trained.npz")  # python -m benchmarks.classification.train
VERSION = 1
OWN = "classifier:"  # in a model, before the names of arrays trained on the plant's own faults
METHODS = {"network": NETWORK, "tree": TREE, "neighbour": NEIGHBOUR, "rule": RULE}


class Classifier:
    def __init__(self, settings: ClassifierSettings, path: Path = SHIPPED) -> None:
        centre, scale, table = _load(path, settings.method)
        self.model = Model(METHODS[settings.method], centre, scale, table, np.zeros((2, FEATURES)))
        self._method = settings.method
        self.own: Arrays = {}

    def restore(self, arrays: Arrays) -> None:
        """Use the classifier that a model was trained with, if it is of the chosen method."""
        names = [OWN + name for name in ("centre", "scale", self._method)]
        if all(name in arrays for name in names):
            self.own = {name: arrays[name] for name in names}
            centre, scale, table = _frozen(self.own.values())
            self.model = self.model._replace(centre=centre, scale=scale, table=table)


@cache
def _load(path: Path, method: str) -> tuple[Floats, ...]:
    with np.load(path, allow_pickle=False) as stored:
        if stored["version"] != VERSION:
            raise UserError(f"{path} is from another version of Tagwarden. Install it again.")
        table = np.zeros((0, 0)) if method == "rule" else stored[method]
        parts = stored["centre"], stored["scale"], table
    return _frozen(parts)


def _frozen(parts: Iterable[Floats]) -> tuple[Floats, ...]:
    arrays = tuple(np.array(part, np.float64, order="C") for part in parts)
    for array in arrays:
        array.flags.writeable = False
    return arrays
