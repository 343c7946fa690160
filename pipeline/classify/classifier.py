"""The classifier that the settings ask for."""

from pipeline.classify.kernels import Model
from pipeline.classify.settings import ClassifierSettings


class Classifier:
    def __init__(self, settings: ClassifierSettings) -> None:
        self.model = Model(0)
