"""Trends in a fixed amount of memory: every recent frame, and ever fewer of the older ones."""

from collections.abc import Sequence

import numpy as np

from agent.charts.samples import KEPT, SAMPLE, distinct, extremes
from pipeline.types import Indices, Records

TIERS = 4  # at least
REACH = 400 * 86400.0  # seconds that the last tier must span
BUCKET = 18  # rows of one tier that become KEPT rows of the next, which so reaches 6 times as far
DEEPEST = 100 * BUCKET


def shape_within(megabytes: int, columns: int, period: float) -> tuple[int, int]:
    """The depth, and the fewest tiers that reach far enough."""
    tiers = TIERS
    while True:
        depth = depth_within(megabytes, columns, tiers)
        if period * depth * (BUCKET / KEPT) ** (tiers - 1) >= REACH:
            return depth, tiers
        tiers += 1


def depth_within(megabytes: int, columns: int, tiers: int = TIERS) -> int:
    """Rows in each tier: whole buckets, and one at least."""
    rows = megabytes * 10**6 // (tiers * SAMPLE.itemsize * max(columns, 1))
    return min(max(rows - rows % BUCKET, BUCKET), DEEPEST)


class History:
    """Rings of rows by columns, the finest first."""

    def __init__(self, columns: int, depth: int, tiers: int = TIERS) -> None:
        self.depth = depth
        self._rings = np.zeros((tiers, depth, columns), SAMPLE)  # a time of 0 is no sample
        self._written = [0] * tiers

    @property
    def frames(self) -> int:
        return self._written[0]

    @property
    def whole_since(self) -> float:
        """The time from which every frame is kept."""
        times = self._rings[0, :, 0]["time"]
        return float(times.min(initial=np.inf, where=times > 0))

    def vacant_row(self) -> Records:
        """The row to fill with the next frame, before calling `advance`."""
        at = self._written[0] % self.depth
        return self._rings[0, at : at + 1]

    def advance(self) -> None:
        self._written[0] += 1
        for tier in range(len(self._rings) - 1):
            if self._written[tier] % BUCKET:
                break
            start = (self._written[tier] - BUCKET) % self.depth
            at = self._written[tier + 1] % self.depth
            self._rings[tier + 1, at : at + KEPT] = extremes(
                self._rings[tier, start : start + BUCKET]
            )
            self._written[tier + 1] += KEPT

    def read(self, column: int, since: float) -> Records:
        """One column in time order, each stretch from the finest tier that still holds it."""
        samples = np.empty(0, SAMPLE)
        for tier, ring in enumerate(self._rings):
            older = ring[self._rows(tier), column]
            older = older[older["time"] > 0]
            if len(samples):
                older = older[older["time"] < samples["time"].min()]
            samples = np.concatenate([older, samples])
        return distinct(samples[samples["time"] >= since])

    def snapshot(self) -> list[tuple[int, Records]]:
        """Each tier in use: how many rows it was ever given, and those that it holds, in order."""
        tiers = enumerate(self._written)
        return [
            (written, self._rings[tier, self._rows(tier)]) for tier, written in tiers if written
        ]

    def restore(self, tiers: Sequence[tuple[int, Records]], columns: Sequence[int]) -> None:
        """`columns` has each column's place in the snapshot, or -1 for a new one."""
        blank = np.array((0, *[np.nan] * 4, 0), SAMPLE)
        # If there is no room for every tier, the last one reaches furthest.
        for tier, (written, rows) in enumerate([*tiers[:-1][: len(self._rings) - 1], *tiers[-1:]]):
            rows = rows[-self.depth :, columns]
            rows[:, np.array(columns) < 0] = blank
            self._written[tier] = written
            self._rings[tier, self._rows(tier)[-len(rows) :]] = rows
        if tiers:  # a row with no value breaks the line while the agent was down
            blank["time"] = tiers[0][1]["time"].max() + 1e-3
            self.vacant_row()[:] = blank
            self.advance()

    def _rows(self, tier: int) -> Indices:
        return np.arange(max(self._written[tier] - self.depth, 0), self._written[tier]) % self.depth
