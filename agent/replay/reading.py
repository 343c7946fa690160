"""The first step of `fit` and `validate`: read the file, and say what was understood."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from agent.config import Config
from agent.replay.model import Model
from agent.replay.plan import Part, plan
from agent.replay.rows import iso_times
from agent.terminal import counted, progress_bar, say
from connectors.history.options import ReadOptions
from connectors.history.reader import History, read_history
from pipeline.errors import UserError


@contextmanager
def read_parts(
    path: Path, options: ReadOptions, config: Config | None, model: Model | None = None
) -> Iterator[tuple[History, list[Part]]]:
    with ExitStack() as stack:
        with progress_bar("Reading") as progress:
            history = stack.enter_context(read_history(path, options, progress))
        try:
            parts = plan(history, config, model)
        except UserError as error:
            raise UserError(f"{path}: {error}") from error
        say(_account(path, history))
        yield history, parts


def _account(path: Path, history: History) -> Iterator[str]:
    start, end = iso_times(np.array([history.start, history.end]), 0)
    size = f"{counted(len(history.tags), 'tag')} at {counted(history.rows, 'time')}"
    yield f"Read {path}: {size}, from {start} to {end}"
    yield from (f"  {fact}" for fact in history.account.understood)
    if skipped := history.account.skipped:
        yield "Skipped:"
        yield from (f"  {line}" for line in skipped)
