"""What `preview` shows of each tag, and of the first rows."""

from collections.abc import Iterator

import numpy as np

from agent.replay.rows import iso_times
from agent.terminal import table
from connectors.history.reader import History
from pipeline.types import Quality

_FIRST_ROWS = 5
_FIRST_TAGS = 6


def tag_lines(history: History, most: int) -> Iterator[str]:
    usable, bad = np.zeros((2, len(history.tags)), np.int64)
    lowest, highest = np.full((2, len(history.tags)), np.nan)
    for block in history.blocks():
        fresh = block.quality <= Quality.UNCERTAIN
        values = np.where(fresh, block.values, np.nan)
        usable += fresh.sum(axis=0)
        bad += (block.quality == Quality.BAD).sum(axis=0)
        lowest = np.fmin(lowest, np.fmin.reduce(values))
        highest = np.fmax(highest, np.fmax.reduce(values))
    body = [
        [
            history.tags[tag],
            history.units[tag],
            f"{usable[tag]:,}",
            f"{bad[tag]:,}",
            _number(lowest[tag]),
            _number(highest[tag]),
            history.descriptions[tag],
        ]
        for tag in range(min(most, len(history.tags)))
    ]
    headings = ["tag", "unit", "readings", "bad or missing", "lowest", "highest", "description"]
    yield "Tags:"
    yield from table([headings, *body], "<<>>>><")
    if len(history.tags) > most:
        yield f"  and {len(history.tags) - most:,} more (--tags {len(history.tags)} lists all)"


def row_lines(history: History) -> Iterator[str]:
    block = next(history.blocks())
    tags = history.tags[:_FIRST_TAGS]
    times = iso_times(block.time[:_FIRST_ROWS], history.time_digits)
    body = [
        [time, *map(_cell, values[: len(tags)], quality)]
        for time, values, quality in zip(times, block.values, block.quality, strict=False)
    ]
    yield "First rows:"
    yield from table([["time", *tags], *body], "<" + ">" * len(tags))


def _cell(value: float, quality: int) -> str:
    plain = quality == Quality.GOOD or np.isnan(value)
    return _number(value) + ("" if plain else f" ({Quality(quality).name.lower()})")


def _number(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.10g}"
