"""Statistics over a sliding window of time, in bounded memory and constant time per reading."""

from collections.abc import Callable
from math import floor, nan, sqrt
from typing import NamedTuple

from msgspec import Struct

SLICES = 120  # the window's old edge moves in steps of this share of its length
_LARGEST = 1e100  # beyond this, squares could overflow


class Summary(NamedTuple):
    """A run of readings that starts in slice number `slice`."""

    slice: int
    n: int
    mean: float
    squares: float  # about the mean
    lowest: float
    highest: float
    first: float
    last: float


STATISTICS: dict[str, Callable[[Summary], float]] = {
    "mean": lambda run: run.mean,
    "std": lambda run: sqrt(run.squares / (run.n - 1)) if run.n > 1 else nan,
    "lowest": lambda run: run.lowest,
    "highest": lambda run: run.highest,
    "change": lambda run: run.last - run.first,
}


def _join(a: Summary, b: Summary) -> Summary:
    """Chan's pairwise update; `a` is the older run."""
    n, gap = a.n + b.n, b.mean - a.mean
    return Summary(
        a.slice,
        n,
        a.mean + gap * b.n / n,
        a.squares + b.squares + gap * gap * a.n * b.n / n,
        min(a.lowest, b.lowest),
        max(a.highest, b.highest),
        a.first,
        b.last,
    )


class Window(Struct):
    """A queue made of two stacks. Nothing is ever subtracted, so rounding errors don't build up."""

    seconds: float
    old: list[Summary] = []  # each covers itself and all before it in the list; the oldest is last
    new: list[Summary] = []  # single slices, the newest last
    new_total: Summary | None = None
    started: float | None = None  # when it last began to fill
    slice: int = 0  # the latest seen

    def add(self, time: float, value: float) -> Summary | None:
        """Move on to `time`, take in `value` if it is a number, and sum up the window."""
        number = floor(time * SLICES / self.seconds)
        if number <= self.slice - SLICES:  # the clock was set back
            self.old, self.new, self.new_total, self.slice = [], [], None, number
        self.slice = max(self.slice, number)
        self._drop_through(self.slice - SLICES)
        if not self.old and not self.new:
            self.started = time
        if abs(value) < _LARGEST:
            self._push(Summary(self.slice, 1, value, 0.0, value, value, value, value))
        if self.old and self.new_total:
            return _join(self.old[-1], self.new_total)
        return self.old[-1] if self.old else self.new_total

    def full(self, time: float) -> bool:
        return self.started is not None and time - self.started >= self.seconds

    def _push(self, reading: Summary) -> None:
        if self.new and self.new[-1].slice == reading.slice:
            self.new[-1] = _join(self.new[-1], reading)
        else:
            self.new.append(reading)
        self.new_total = _join(self.new_total, reading) if self.new_total else reading

    def _drop_through(self, number: int) -> None:
        while (oldest := self.old[-1] if self.old else self.new_total) and oldest.slice <= number:
            if not self.old:
                for run in reversed(self.new):
                    self.old.append(_join(run, self.old[-1]) if self.old else run)
                self.new, self.new_total = [], None
            self.old.pop()
