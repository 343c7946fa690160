"""Load the shipped classifier that the settings ask for."""

from functools import cache
from pathlib import Path

import numpy as np

from pipeline.classify.features import FEATURES
from pipeline.classify.kernels import NEIGHBOUR, NETWORK, RULE, TREE, Model
from pipeline.classify.settings import ClassifierSettings
from pipeline.errors import UserError
from pipeline.types import Floats

SHIPPED = Path(__file__).with_name("trained.npz")  # python -m benchmarks.classification.train
VERSION = 1
METHODS = {"network": NETWORK, "tree": TREE, "neighbour": NEIGHBOUR, "rule": RULE}


class Classifier:
    def __init__(self, settings: ClassifierSettings, path: Path = SHIPPED) -> None:
        centre, scale, table = _load(path, settings.method)
        self.model = Model(METHODS[settings.method], centre, scale, table, np.zeros((2, FEATURES)))


@cache
def _load(path: Path, method: str) -> tuple[Floats, ...]:
    with np.load(path, allow_pickle=False) as stored:
        if stored["version"] != VERSION:
            raise UserError(f"{path} is from another version of Tagwarden. Install it again.")
        table = np.zeros((0, 0)) if method == "rule" else stored[method]
        parts = stored["centre"], stored["scale"], table
    arrays = tuple(np.array(part, np.float64, order="C") for part in parts)
    for array in arrays:
        array.flags.writeable = False
    return arrays
