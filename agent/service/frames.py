"""The one rule that turns readings into frames.

A frame holds each tag's latest reading. One that an earlier frame already had is marked held,
and those of a lost source offline.
"""

import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from agent.service.feed import Feed
from pipeline.types import Block, Floats, Indices, Quality

FIRST_WAIT = 3.0  # seconds for which a source that is still connecting holds back the others
SANE_SKEW = 60.0  # a source's time that is further than this from ours is not used


class Tap(NamedTuple):
    """Where a tag's readings come from."""

    feed: Feed
    position: int


class Frame(Struct, gc=False):
    asset: str
    block: Block
    source_times: Floats | None  # of the fresh readings; NaN for the others

    def source_time(self, now: float) -> float | None:
        """The newest believable time that a source gave."""
        if self.source_times is None:
            return None
        sane = self.source_times[np.abs(self.source_times - now) <= SANE_SKEW]
        return float(sane.max()) if sane.size else None


class Group:
    """The assets that read from the same sources, and so are framed at the same moment."""

    def __init__(self, assets: Mapping[str, Sequence[Tap]]) -> None:
        self._spans: dict[str, slice] = {}
        self._width = 0
        routes: dict[Feed, list[tuple[int, int]]] = defaultdict(list)
        for name, taps in assets.items():
            for column, tap in enumerate(taps, self._width):
                routes[tap.feed].append((column, tap.position))
            self._spans[name] = slice(self._width, self._width + len(taps))
            self._width += len(taps)
        self._routes: dict[Feed, Indices] = {
            feed: np.array(pairs).T.copy() for feed, pairs in routes.items()
        }
        self._seen = dict.fromkeys(routes, 0)

    def waiting(self, due: float, period: float) -> bool:
        return any(feed.expected(due, period) for feed in self._routes)

    def connecting(self) -> bool:
        """Too early for a frame: it would only call tags missing that are about to be read."""
        unheard = [feed for feed in self._routes if not feed.heard]
        return len(unheard) == len(self._routes) or any(
            time.monotonic() - feed.created < FIRST_WAIT for feed in unheard
        )

    def frames(self, steady: float, with_times: bool) -> Iterator[Frame]:
        """All readings are taken at the first step, so later polls can't mix in."""
        values = np.empty((1, self._width))
        quality = np.empty((1, self._width), np.uint8)
        times = np.full(self._width, np.nan) if with_times else None
        for feed, (columns, positions) in self._routes.items():
            codes = feed.quality[positions]
            if self._seen[feed] == feed.deliveries:
                codes[codes == Quality.GOOD] = Quality.HELD
            elif times is not None and feed.times is not None:
                times[columns] = feed.times[positions]
            self._seen[feed] = feed.deliveries
            values[0, columns], quality[0, columns] = feed.values[positions], codes
        moment = np.array([steady])
        for name, span in self._spans.items():
            block = Block(moment, values[:, span], quality[:, span])
            yield Frame(name, block, None if times is None else times[span])


def group(assets: Mapping[str, Sequence[Tap]]) -> list[Group]:
    by_sources: dict[frozenset[Feed], dict[str, Sequence[Tap]]] = defaultdict(dict)
    for name, taps in assets.items():
        by_sources[frozenset(tap.feed for tap in taps)][name] = taps
    return [Group(members) for members in by_sources.values()]
