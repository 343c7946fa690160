"""`tagwarden preview`: show how files will be read."""

from typing import Annotated

import typer

from agent.replay.options import FilesArgument, with_read_options
from connectors.history.options import ReadOptions


@with_read_options
def preview(
    data: FilesArgument,
    *,
    tags: Annotated[int, typer.Option(min=0, help="How many tags to list.")] = 50,
    reading: ReadOptions,
) -> None:
    """Show how files will be read, without validating them."""
    from agent.replay.preview import row_lines, tag_lines
    from agent.replay.reading import account_lines, read_files
    from agent.terminal import say

    with read_files(data, reading) as history:
        say([*account_lines(data, history), *tag_lines(history, tags), *row_lines(history)])
