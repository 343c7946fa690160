"""The first step of the file commands: read the files, and say what was understood."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from agent.config import Config
from agent.replay.model import Model
from agent.replay.plan import Part, plan
from agent.replay.rows import KPIS_HEADER, RESULTS_HEADER, iso_times
from agent.terminal import counted, progress_bar, say
from agent.worklist import sheet
from connectors.history.files import File, list_files, title
from connectors.history.options import ReadOptions
from connectors.history.reader import History, read_history
from pipeline.errors import UserError


def inputs(paths: Sequence[Path], role: str) -> dict[str, Path]:
    """Give every file that will be read, under what a refusal to overwrite it calls it."""
    files = [file for file in list_files(paths) if _is_input(file)]
    return {role if len(files) == 1 else f"{role} ({file.name})": file.path for file in files}


def _is_input(file: File) -> bool:
    """The results of an earlier run may lie in the folder that it read."""
    if file.named or not file.path.is_file():
        return True
    try:
        with file.path.open("rb") as content:
            return not content.read(200).startswith((RESULTS_HEADER, KPIS_HEADER, sheet.HEADER))
    except OSError:  # reading it will say why
        return True


@contextmanager
def read_files(paths: Sequence[Path], options: ReadOptions) -> Iterator[History]:
    with ExitStack() as stack:
        with progress_bar("Reading") as progress:
            history = stack.enter_context(read_history(paths, options, progress, _is_input))
        yield history


@contextmanager
def read_parts(
    paths: Sequence[Path], options: ReadOptions, config: Config | None, model: Model | None = None
) -> Iterator[tuple[History, list[Part]]]:
    with read_files(paths, options) as history:
        try:
            parts = plan(history, config, model)
        except UserError as error:
            raise UserError(f"{title(paths)}: {error}") from error
        say(account_lines(paths, history))
        yield history, parts


def account_lines(paths: Sequence[Path], history: History) -> Iterator[str]:
    start, end = iso_times(np.array([history.start, history.end]), 0)
    size = f"{counted(len(history.tags), 'tag')} at {counted(history.rows, 'time')}"
    files = f" ({history.files:,} files)" if history.files > 1 else ""
    yield f"Read {title(paths)}{files}: {size}, from {start} to {end}"
    yield from (f"  {fact}" for fact in history.account.understood)
    if skipped := history.account.skipped:
        yield "Skipped:"
        yield from (f"  {line}" for line in skipped)
