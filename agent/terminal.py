"""Plain text for a terminal or a log. Names from files and servers stay text."""

import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_WIDEST_PADDING = 48


def say(lines: Iterable[str]) -> None:
    for line in lines:
        print(_CONTROL.sub("?", line))
    sys.stdout.flush()


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def table(rows: Sequence[Sequence[str]], alignment: str) -> Iterator[str]:
    """Give indented lines, with "<" or ">" in `alignment` for each column. Nothing is cut."""
    widths = [min(max(map(len, column)), _WIDEST_PADDING) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = zip(row, alignment, widths, strict=True)
        yield "  " + "  ".join(f"{cell:{side}{width}}" for cell, side, width in cells).rstrip()


@contextmanager
def progress_bar(label: str, aloud: bool = False) -> Iterator[Callable[[float], None]]:
    """Give a function that takes the share done. Only a terminal is shown the bar.

    If `aloud`, a log is at least given the label.
    """
    if not sys.stderr.isatty():
        if aloud:
            print(f"{label}.", file=sys.stderr, flush=True)
        yield lambda share: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        yield lambda share: bar.update(task, completed=share, total=1)


def part_of(progress: Callable[[float], None], done: int, total: int) -> Callable[[float], None]:
    """The progress of one step, after `done` others of the same size."""
    return lambda share: progress((done + share) / total)
