"""The rows that an asset's pipeline has yet to see, because its kernels or a refit are late."""

from collections import deque

import numpy as np

from pipeline.types import Block, Records

MOST_ROWS = 8192  # past this the oldest are dropped, and counted


class Arrears:
    def __init__(self, tags: int) -> None:
        self.dropped = 0
        fields = [("time", "f8"), ("values", "f8", (tags,)), ("quality", "u1", (tags,))]
        self._row = np.dtype(fields)
        self._rows: deque[bytes] = deque(maxlen=MOST_ROWS)

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, block: Block) -> None:
        self.dropped += max(len(self._rows) + len(block.time) - MOST_ROWS, 0)
        self._rows += (np.array(row, self._row).tobytes() for row in zip(*block, strict=True))

    def take(self, most: int) -> Block:
        """The oldest rows."""
        taken = b"".join(self._rows.popleft() for _ in range(min(most, len(self._rows))))
        rows = np.frombuffer(taken, self._row)
        return Block(*(rows[field].copy() for field in Block._fields))

    def snapshot(self) -> Records:
        return np.frombuffer(b"".join(self._rows), self._row)

    def restore(self, rows: Records) -> None:
        self._rows += (row.tobytes() for row in rows)
