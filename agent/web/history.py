"""Trends in a fixed amount of memory: every recent frame, and ever fewer of the older ones."""

import numpy as np

from agent.charts.samples import KEPT, SAMPLE, distinct, extremes
from pipeline.types import Records

TIERS = 4
BUCKET = 18  # rows of one tier that become KEPT rows of the next, which so reaches 6 times as far
DEEPEST = 100 * BUCKET


def depth_within(megabytes: int, columns: int) -> int:
    """Rows in each tier: whole buckets, and one at least."""
    rows = megabytes * 10**6 // (TIERS * SAMPLE.itemsize * max(columns, 1))
    return min(max(rows - rows % BUCKET, BUCKET), DEEPEST)


class History:
    """Rings of rows by columns, the finest first."""

    def __init__(self, columns: int, depth: int) -> None:
        self._rings = np.zeros((TIERS, depth, columns), SAMPLE)
        self._depth = depth
        self._written = [0] * TIERS

    def vacant_row(self) -> Records:
        """The row to fill with the next frame, before calling `advance`."""
        at = self._written[0] % self._depth
        return self._rings[0, at : at + 1]

    def advance(self) -> None:
        self._written[0] += 1
        for tier in range(TIERS - 1):
            if self._written[tier] % BUCKET:
                break
            start = (self._written[tier] - BUCKET) % self._depth
            at = self._written[tier + 1] % self._depth
            self._rings[tier + 1, at : at + KEPT] = extremes(
                self._rings[tier, start : start + BUCKET]
            )
            self._written[tier + 1] += KEPT

    def read(self, column: int, since: float) -> Records:
        """One column in time order, each stretch from the finest tier that still holds it."""
        samples = np.empty(0, SAMPLE)
        for ring, written in zip(self._rings, self._written, strict=True):
            rows = np.arange(max(written - self._depth, 0), written) % self._depth
            older = ring[rows, column]
            if len(samples):
                older = older[older["time"] < samples["time"].min()]
            samples = np.concatenate([older, samples])
        return distinct(samples[samples["time"] >= since])
