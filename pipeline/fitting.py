"""Learn an asset from its history."""

from collections.abc import Callable

import numpy as np
from msgspec.structs import replace

from pipeline import snapshots
from pipeline.conditions import Conditions
from pipeline.engine import Pipeline
from pipeline.errors import UserError
from pipeline.learning import LONGEST_WAIT, SHORTEST_WAIT
from pipeline.reconciliation.description import after_fit
from pipeline.reservoir import RUN_ROWS
from pipeline.screen import junk_among
from pipeline.spec import AssetSpec
from pipeline.survey import survey
from pipeline.types import Arrays, Block, Codes, Fault, Floats, Mask, Quality, Survey
from pipeline.witnesses.balances.settings import BalanceSettings
from pipeline.witnesses.batches import batches
from pipeline.witnesses.interface import History
from pipeline.witnesses.peers.calibration import FEWEST_ROWS

MOST_RUNS = 128  # of a longer history, this many runs of rows are used, evenly spread
MATURE_ROWS = 200

Progress = Callable[[float], None]


def fit(spec: AssetSpec, block: Block, progress: Progress | None = None) -> tuple[Arrays, Survey]:
    """Give a model for `Pipeline`, and what can be done for each tag.

    `progress` is told what share of the rows has been gone through.
    """
    if len(block.time) < FEWEST_ROWS:
        raise UserError(
            f"The history has {len(block.time)} rows, and {FEWEST_ROWS} are the least to learn "
            "from. Export a longer period: a few thousand rows are best."
        )
    block = Conditions(spec).apply(block)
    steps = np.diff(block.time, prepend=np.nan)
    period = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
    follows, pipeline = steps < 1.5 * period, Pipeline(spec)
    learner, rows = pipeline.learner, len(block.time)
    learner.detect_kinds(History(_usable(block), follows, period))
    values = _screened(pipeline, block, progress)
    learner.archive.fill(values, settled=rows >= MATURE_ROWS)
    history = _thinned(History(values, follows, period, learner.archive.means()))
    del values  # as large as the whole history
    learned = pipeline.learn_from(history)
    learner.reservoir.fill(history)
    learner.postpone(RUN_ROWS, min(max(rows // 2, SHORTEST_WAIT), LONGEST_WAIT))

    plant = pipeline.arbiter.plant
    plant["rows"], plant["period"], plant["time"] = RUN_ROWS, period, block.time[-1]
    plant["acquainted"], plant["mature"] = True, rows >= MATURE_ROWS
    model, found = pipeline.snapshot(), survey(pipeline, learned, history, rows)
    equations = after_fit(spec, learned.get("equations"), history.values)
    return model, replace(found, equations=tuple(equations))


def _usable(block: Block) -> Floats:
    """The readings as they came, but for the bad ones and the codes for "no value"."""
    usable: Floats = np.empty(block.values.shape)
    for part in batches(usable.shape[1], len(usable)):  # so that a long history is not held thrice
        values, sound = block.values[:, part], block.quality[:, part] < Quality.BAD
        usable[:, part] = np.where(sound & ~junk_among(values), values, np.nan)
    return usable


def _screened(pipeline: Pipeline, block: Block, progress: Progress | None) -> Floats:
    """Replay the history past the screen and each tag's own past, and give what they let through.

    They learn as they go, and the pipeline is given what they learned.
    """
    spec = pipeline.spec
    alone = Pipeline(
        AssetSpec(
            tags=spec.tags,
            peers=False,
            reconciliation=BalanceSettings(barometer=spec.reconciliation.barometer),
            past=spec.past,
            modes=spec.modes,
            spike_false_rate=spec.spike_false_rate,
        )
    )
    alone.arbiter.signals[:] = pipeline.arbiter.signals
    alone.learner.postpone(0, 2 * len(block.time))
    values = np.empty(block.values.shape)
    frozen = np.empty(block.values.shape, np.bool_, "F")
    for start in range(0, len(values), RUN_ROWS):
        rows = slice(start, start + RUN_ROWS)
        results = alone.process(Block(block.time[rows], block.values[rows], block.quality[rows]))
        values[rows] = alone.trusted_rows(len(results.time))[0]
        frozen[rows] = results.fault == Fault.FAILURE_DEAD
        if progress:
            progress(start / len(values))
    for tag in np.flatnonzero(frozen.any(axis=0)):
        widened = _back_to_onset(frozen[:, tag], block.values[:, tag], block.quality[:, tag])
        values[widened, tag] = np.nan
    _take_habits(alone, pipeline)
    return values


def _take_habits(alone: Pipeline, pipeline: Pipeline) -> None:
    """Carry over how each tag behaves by itself, and the modes, but no verdict."""
    snapshots.copy(alone.witnesses["past"].state, pipeline.witnesses["past"].state)
    snapshots.copy(alone.modes.state, pipeline.modes.state)
    old, new = alone.arbiter, pipeline.arbiter
    new.traces[:], new.habits[:], new.conduct[:] = old.traces, old.habits, old.conduct
    new.habits["repeats"], new.verdicts["pardoned"] = 0, False


def _back_to_onset(frozen: Mask, values: Floats, quality: Codes) -> Mask:
    """A freeze is noticed some readings in; widen it to the first repeat."""
    repeats = (values[1:] == values[:-1]) | (quality[1:] == Quality.HELD)
    for row in np.flatnonzero(frozen[1:] & ~frozen[:-1]):
        while row > 0 and repeats[row - 1]:
            frozen[row] = True
            row -= 1
    return frozen


def _thinned(history: History) -> History:
    total = len(history.values)
    if total <= MOST_RUNS * RUN_ROWS:
        return history
    starts = np.linspace(0, total - 4 * RUN_ROWS, MOST_RUNS // 4).astype(np.int64)
    rows = (starts[:, None] + np.arange(4 * RUN_ROWS)).ravel()
    follows = history.follows[rows] & (np.diff(rows, prepend=-2) == 1)
    return history._replace(values=history.values[rows], follows=follows)
