"""The stretches of time for which a source's readings have yet to be published. No I/O.

Each tick is published once: live, or else late. So while a source is away, its assets' frames are
withheld, except for one that says that their tags are bad.
"""

import math

import numpy as np
from msgspec import Struct

from pipeline.types import Floats

MOST_GAPS = 1000
SKIPPED = 4.0  # periods; a shorter pause of our own is overload, and more work would not help


class Gap(Struct):
    """Between two times that were published, and including neither."""

    after: float
    before: float

    def ticks(self, period: float, most: int) -> Floats:
        count = math.ceil((self.before - self.after) / period - 1.5)
        return np.round(self.after + period * np.arange(1, min(count, most) + 1.0), 3).astype(float)


class Ledger(Struct):
    """All that a restart needs."""

    covered: float | None = None  # the last tick that was published
    gaps: list[Gap] = []

    def shifted(self, seconds: float) -> "Ledger":
        covered = None if self.covered is None else self.covered + seconds
        return Ledger(covered, [Gap(g.after + seconds, g.before + seconds) for g in self.gaps])


class Gaps:
    def __init__(self, ledger: Ledger, period: float, longest: float) -> None:
        self.ledger, self.period, self._longest = ledger, period, longest
        self.withholding = False
        self._tick = -math.inf
        self._interrupted, self._told = True, False

    @property
    def pending(self) -> bool:
        return self.withholding or bool(self.ledger.gaps)

    def note(self, tick: float, overdue: bool, lost: bool) -> bool:
        """Frames are being made for this tick. False if that is no news."""
        if tick == self._tick:
            return False
        ledger, self._tick = self.ledger, tick
        self.withholding = overdue and (self._told or not lost)
        self._told = overdue and (self._told or lost)
        if not self.withholding:
            shortest = 1.5 if self._interrupted else SKIPPED
            if ledger.covered is not None and tick - ledger.covered > shortest * self.period:
                ledger.gaps.append(Gap(ledger.covered, tick))
                del ledger.gaps[:-MOST_GAPS]
            ledger.covered = tick
        self._interrupted = self.withholding
        return True

    def oldest(self) -> Gap | None:
        """Cut to the longest that may be read, and with a tick left in it."""
        gaps = self.ledger.gaps
        while gaps:
            gap = gaps[0]
            # Gaps that touch are one outage, divided by the frame that told of it.
            end = gaps[1].before if len(gaps) > 1 and gaps[1].after == gap.before else gap.before
            excess = math.ceil((end - self._longest - gap.after) / self.period) - 1
            gap.after += max(excess, 0) * self.period
            if gap.ticks(self.period, 1).size:
                return gap
            del gaps[0]
        return None
