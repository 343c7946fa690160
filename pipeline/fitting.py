"""Learn an asset from its history."""

import msgspec
import numpy as np

from pipeline import snapshots
from pipeline.engine import Pipeline
from pipeline.errors import UserError
from pipeline.learning import LONGEST_WAIT, SHORTEST_WAIT, finish
from pipeline.reservoir import RUN_ROWS
from pipeline.spec import AssetSpec
from pipeline.survey import survey
from pipeline.types import Arrays, Block, Fault, Floats, Mask, Quality, Status, Survey
from pipeline.witnesses.interface import History
from pipeline.witnesses.peers.calibration import FEWEST_ROWS

MOST_RUNS = 128  # of a longer history, this many runs of rows are used, evenly spread
CHUNK_ROWS = 4096
MATURE_ROWS = 500


def fit(spec: AssetSpec, block: Block) -> tuple[Arrays, Survey]:
    """Give a model for `Pipeline`, and what can be done for each tag."""
    if len(block.time) < FEWEST_ROWS:
        raise UserError(
            f"The history has {len(block.time)} rows, and {FEWEST_ROWS} are the least to learn "
            "from. Export a longer period: a few thousand rows are best."
        )
    values, screened = _screened(spec, block)
    steps = np.diff(block.time, prepend=np.nan)
    period = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
    history = _thinned(History(values, steps < 1.5 * period, period))

    pipeline = Pipeline(spec)
    learner = pipeline.learner
    lesson = finish(learner.study(history))
    learner.adopt(lesson)
    learner.reservoir.fill(history)
    learner.postpone(RUN_ROWS, min(max(len(values) // 2, SHORTEST_WAIT), LONGEST_WAIT))

    _take_habits(screened, pipeline)
    plant = pipeline.court.plant
    plant["rows"], plant["period"], plant["mature"] = RUN_ROWS, period, len(values) >= MATURE_ROWS
    plant["time"] = block.time[-1]
    return pipeline.snapshot(), survey(pipeline, lesson, history, len(values), pipeline.modes.count)


def _screened(spec: AssetSpec, block: Block) -> tuple[Floats, Pipeline]:
    """Replay the history past the screen and each tag's own past, which learn as they go.

    Gives the readings that they let through, and the pipeline that did so.
    """
    alone = msgspec.structs.replace(
        spec, balances=(), reconciliation=type(spec.reconciliation)(), physics=None, peers=False
    )
    pipeline = Pipeline(alone)
    pipeline.learner.postpone(0, 2 * len(block.time))
    values = np.empty(block.values.shape)
    frozen = np.empty(block.values.shape, np.bool_)
    for start in range(0, len(values), CHUNK_ROWS):
        rows = slice(start, start + CHUNK_ROWS)
        results = pipeline.process(Block(block.time[rows], block.values[rows], block.quality[rows]))
        values[rows] = np.where(results.status <= Status.UNCHECKED, results.raw, np.nan)
        frozen[rows] = results.fault == Fault.FAILURE_DEAD
    values[_back_to_onset(frozen, block)] = np.nan
    return values, pipeline


def _take_habits(screened: Pipeline, pipeline: Pipeline) -> None:
    """Carry over how each tag behaves by itself, and the modes, but no verdict."""
    snapshots.copy(screened.panel.past, pipeline.panel.past)
    snapshots.copy(screened.modes.state, pipeline.modes.state)
    old, new = screened.court, pipeline.court
    new.traces[:], new.habits[:] = old.traces, old.habits
    new.habits["repeats"] = 0
    new.verdicts[["level", "swing"]] = old.verdicts[["level", "swing"]]


def _back_to_onset(frozen: Mask, block: Block) -> Mask:
    """A freeze is noticed some readings in; widen it to the first repeat."""
    repeats = (block.values[1:] == block.values[:-1]) | (block.quality[1:] == Quality.HELD)
    for row, tag in zip(*np.nonzero(frozen[1:] & ~frozen[:-1]), strict=True):
        while row > 0 and repeats[row - 1, tag]:
            frozen[row, tag] = True
            row -= 1
    return frozen


def _thinned(history: History) -> History:
    total = len(history.values)
    if total <= MOST_RUNS * RUN_ROWS:
        return history
    starts = np.linspace(0, total - 4 * RUN_ROWS, MOST_RUNS // 4).astype(np.int64)
    rows = (starts[:, None] + np.arange(4 * RUN_ROWS)).ravel()
    follows = history.follows[rows] & (np.diff(rows, prepend=-2) == 1)
    return History(history.values[rows], follows, history.period)
