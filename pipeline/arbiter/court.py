"""Set the arbiter up for an asset."""

from statistics import NormalDist

import numpy as np

from pipeline.arbiter.norms import blank_norms
from pipeline.arbiter.records import NEIGHBOURS, PLANT, TRIAL, VERDICT, Court, Thresholds
from pipeline.classify.kernels import TRACE
from pipeline.screen import declared_limits, new_habits
from pipeline.spec import AssetSpec
from pipeline.witnesses.interface import READING

ACCUSING_SCORE = 5.5  # at a sensitivity of 1: about one healthy reading in 25 million


def open_court(spec: AssetSpec) -> Court:
    count = len(spec.tags)
    verdicts, plant = np.zeros(count, VERDICT), np.zeros(1, PLANT)
    verdicts["in_service"] = [tag.in_service for tag in spec.tags.values()]
    verdicts["level"] = plant["time"] = np.nan
    plant["period"] = 1.0
    rate = spec.spike_false_rate
    thresholds = Thresholds(
        accuse=ACCUSING_SCORE / spec.sensitivity**0.5,
        spike=-NormalDist().inv_cdf(rate / 2) if rate else np.inf,
    )
    return Court(
        limits=declared_limits(spec),
        habits=new_habits(count),
        norms=blank_norms(count),
        verdicts=verdicts,
        traces=np.zeros(count, TRACE),
        plant=plant,
        row=np.zeros(count, READING),
        trials=np.zeros(NEIGHBOURS + 1, TRIAL),
        thresholds=thresholds,
    )
