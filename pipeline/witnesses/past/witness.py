"""The witness that asks a tag's own past."""

import math
from statistics import NormalDist

import numpy as np

from pipeline.spec import AssetSpec
from pipeline.types import Records
from pipeline.witnesses.interface import Witness
from pipeline.witnesses.past.state import (
    ADAPTIVE,
    FILTER_CLEANER,
    HAMPEL,
    LAGS,
    OPTIONS,
    STATES,
    TRACK,
    WIDEST_CORE,
    PastState,
)
from pipeline.witnesses.past.windowed import SCRATCH_ROWS

METHODS = {"adaptive": ADAPTIVE, "filter_cleaner": FILTER_CLEANER, "hampel": HAMPEL}


class PastWitness(Witness):
    """Forecasts each tag from its own readings. It learns row by row, so has nothing to fit."""

    def __init__(self, spec: AssetSpec) -> None:
        window = 0 if spec.past.method == "adaptive" else spec.past.window
        self.state = PastState(
            tracks=np.zeros(len(spec.tags), TRACK),
            windows=np.zeros((len(spec.tags), window)),
            options=_options(spec),
            scratch=np.zeros((SCRATCH_ROWS, max(window, STATES))),
        )

    def forget(self, tags: list[int]) -> None:
        self.state.tracks[tags] = np.zeros(1, TRACK)


def _options(spec: AssetSpec) -> Records:
    past, normal = spec.past, NormalDist()
    options = np.zeros(1, OPTIONS)
    options["method"] = METHODS[past.method]
    if past.method == "filter_cleaner":
        orders = (past.order, past.order) if isinstance(past.order, int) else (1, LAGS)
        options["lowest_order"], options["highest_order"] = orders
        options["penalty"] = 2 if past.order == "aic" else math.log(past.window)
        options["clip"] = past.psi == "clip"
    limit = -normal.inv_cdf(spec.spike_false_rate / 2) if spec.spike_false_rate else math.inf
    # The second and fourth moments of a standard normal that is cut off at the core's edge.
    core = min(limit, WIDEST_CORE)
    edge = 2 * core * normal.pdf(core) / (2 * normal.cdf(core) - 1)
    second = 1 - edge
    fourth = 3 * second - core**2 * edge
    options["limit"], options["core"] = limit, core
    options["core_variance"], options["core_slope"] = second, (fourth - second**2) / 2
    options.flags.writeable = False
    return options
