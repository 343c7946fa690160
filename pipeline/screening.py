"""The screen alone, for readings that the rest of a pipeline can't judge."""

import numpy as np

from pipeline.conditions import Conditions
from pipeline.engine import Pipeline, plain_block
from pipeline.screen import Screened, screen
from pipeline.types import FAULT_NAMES, Block, Fault, Results, Status

_VERDICTS = {
    Screened.PASSED: (Status.UNCHECKED, Fault.NONE),
    Screened.UNCERTAIN: (Status.SUSPECT, Fault.UNCLASSIFIED),
    Screened.FROZEN: (Status.SUSPECT, Fault.FAILURE_DEAD),
    Screened.OUT_OF_RANGE: (Status.BAD, Fault.OUT_OF_RANGE),
}
_STATUS, _FAULT = np.array(
    [_VERDICTS.get(each, (Status.BAD, Fault.MISSING)) for each in Screened], np.uint8
).T


class Screening:
    """Starts from what the pipeline knows, and leaves it as it is. Nothing is ever `good`."""

    def __init__(self, pipeline: Pipeline) -> None:
        arbiter = pipeline.arbiter
        self._pipeline, self._conditions = pipeline, Conditions(pipeline.spec)
        self._limits, self._habits = arbiter.limits.copy(), arbiter.habits.copy()
        self._row = arbiter.row.copy()

    def process(self, block: Block) -> Results:
        pipeline, arbiter, habits = self._pipeline, self._pipeline.arbiter, self._habits
        time, values, quality = self._conditions.apply(plain_block(block, len(habits)))
        raw, screened = np.empty(values.shape), np.empty(values.shape, np.uint8)
        for at in range(len(time)):
            screen(self._limits, arbiter.signals, habits, values[at], quality[at], self._row)
            raw[at], screened[at] = habits["raw"], habits["screened"]
        screened[:, ~arbiter.verdicts["in_service"]] = Screened.MISSING
        status, fault = _STATUS[screened], _FAULT[screened]
        for finding in pipeline.standing():
            for tag in map(pipeline.tags.index, finding.tags if finding.kind == "sensor" else ()):
                passed = status[:, tag] == Status.UNCHECKED
                status[passed, tag] = Status.SUSPECT
                fault[passed, tag] = FAULT_NAMES.index(finding.fault or "unclassified")
        value, null = np.where(status == Status.BAD, np.nan, raw), np.full(raw.shape, np.nan)
        imbalance = np.full((len(time), len(pipeline.spec.balances)), np.nan)
        return Results(time, raw, value, null, null, null, null, status, fault, imbalance, [], [])
