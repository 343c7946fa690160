"""The long view of an asset's trusted history: a bounded number of block means.

During the first live period the blocks double in length as time passes. After that, or after a
`fit`, the archive is settled, and takes in only the regimes that the reference doesn't know.
"""

from typing import NamedTuple

import numpy as np

from pipeline.reservoir import from_origin
from pipeline.statistics import block_means, known_sums
from pipeline.types import Floats, Mask, Records
from pipeline.witnesses.interface import Means

KEPT, PENDING = 512, 256  # blocks
NEW_REGIME = 64  # the blocks that are taken in of one
SHORTEST_BLOCK = 2  # rows
FIRST_PERIOD, FIRST_ROWS = 30 * 86400.0, 4096  # it lasts for these seconds and these rows

COUNTS = np.dtype(
    [
        ("block", "i8"),
        ("kept", "i8"),
        ("end", "i8"),
        ("rows", "i8"),
        ("part", "i8"),
        ("settled", "?"),
    ]
)


class Blocks(NamedTuple):
    values: Records  # less `origin`, in single precision: those kept, then those pending
    origin: Floats
    sums: Floats  # of a block that is longer than a run: its readings, and how many
    counts: Records  # one record


class Archive:
    def __init__(self, tags: int) -> None:
        self.state = Blocks(
            np.zeros((KEPT + PENDING, tags), np.float32),
            np.full(tags, np.nan),
            np.zeros((2, tags)),
            np.array([(SHORTEST_BLOCK, 0, 0, 0, 0, False)], COUNTS),
        )
        self._counts = self.state.counts[0]

    @property
    def settled(self) -> bool:
        return bool(self._counts["settled"])

    def means(self) -> Means:
        kept = self.state.values[: self._counts["kept"]] + self.state.origin
        return Means(kept, int(self._counts["block"]), self.settled)

    def fill(self, values: Floats, settled: bool) -> None:
        """Keep all of a history."""
        block = SHORTEST_BLOCK
        while len(values) > KEPT * block:
            block *= 2
        self.keep(Means(block_means(values, block), block, settled))
        self._counts["rows"] = len(values)

    def keep(self, means: Means) -> None:
        self.state.origin[:] = np.fmin.reduce(means.values, initial=np.nan)
        self.state.values[: len(means.values)] = means.values - self.state.origin
        self._counts["kept"] = self._counts["end"] = len(means.values)
        self._counts["block"], self._counts["settled"] = means.block, means.settled

    def add(self, run: Floats) -> None:
        """Take a run of rows as pending. What is kept stays as it is, for a refit to read."""
        state, counts = self.state, self._counts
        run = from_origin(run, state.origin)
        counts["rows"] += len(run)
        if counts["block"] <= len(run):
            self._append(block_means(run, counts["block"]))
            return
        state.sums[:] += known_sums(run)
        counts["part"] += len(run)
        if counts["part"] >= counts["block"]:
            enough = state.sums[1] >= 0.75 * counts["part"]
            self._append(state.sums[:1] / np.where(enough, state.sums[1], np.nan))
            state.sums[:], counts["part"] = 0.0, 0

    def review(self, lost: bool, astray: Mask, period: float) -> bool:
        """Keep what is pending, but for the tags astray, if it is wanted; say whether it was."""
        counts, (kept, block, settled) = self._counts, self.means()
        if settled and not lost:
            return False
        pending = self.state.values[counts["kept"] : counts["end"]] + self.state.origin
        pending[:, astray] = np.nan
        values = np.vstack([kept, pending[-NEW_REGIME:] if settled else pending])
        if len(values) > KEPT and settled:
            values = values[np.linspace(0, len(values) - 1, KEPT).astype(np.int64)]
        elif len(values) > KEPT:
            values, block = block_means(values, 2), 2 * block
        settled |= counts["rows"] >= max(FIRST_PERIOD / period, FIRST_ROWS)
        self.keep(Means(values, block, bool(settled)))
        return True

    def clear(self, keep_block: bool) -> None:
        """Begin a first period again. Relations that stay were measured on today's blocks."""
        block = self._counts["block"] if keep_block else SHORTEST_BLOCK
        self.state.counts[0], self.state.sums[:] = (block, 0, 0, 0, 0, False), 0.0

    def forget(self, tags: list[int]) -> None:
        self.state.values[:, tags] = self.state.origin[tags] = np.nan

    def _append(self, blocks: Floats) -> None:
        values, counts = self.state.values, self._counts
        kept, end = int(counts["kept"]), int(counts["end"])
        pending = np.concatenate([values[kept:end], blocks], dtype=np.float32)[-PENDING:]
        values[kept : kept + len(pending)], counts["end"] = pending, kept + len(pending)
