"""Weigh which columns tell a table's series apart.

A reading is better when it takes fewer bits to write down: when, within each series, times rise
at a steady step, values move little, and no two readings fight for one time.
"""

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from connectors.history.sample import Sample
from pipeline.types import Floats, Indices, Mask

_UNSTEADY_BITS = 3.0  # for a time that its series' last step does not foretell
_LOST_BITS = 8.0  # for a reading that another overwrites
_JITTER = 0.2
_STEADY_TABLE = 0.8  # share of steady steps at which rows are taken to be logged by a clock
_LEAST_MINGLING = 0.25  # series run side by side; batches and modes take turns
_THOROUGH = 0.8
_MOST_VALUES = 6
_MOST_PAIRED = 5


class Label(NamedTuple):
    """A column that might name series, and the bits a row that it must save to be believed."""

    column: int
    needs: float
    doubtful_from: float
    numeric: bool = False  # it could as well be a measurement
    switch: bool = False  # or the state of a machine, which readings do follow


class Fit(NamedTuple):
    series: int
    lost: int
    unsteady: int


class Trial:
    """A sample in the order of one of its time columns."""

    def __init__(
        self, sample: Sample, times: Floats, values: list[int], telling: list[int]
    ) -> None:
        """Rows that agree in time, `values` and `telling` are one row, exported twice."""
        dated = np.flatnonzero(np.isfinite(times))
        self.undated = len(times) - len(dated)
        moments = np.unique(times[dated], return_inverse=True)[1]
        self._codes = sample.codes[dated]
        rows = dated[np.unique(self._split([*values, *telling], moments), return_index=True)[1]]
        rows = rows[np.lexsort((rows, times[rows]))]
        self.times, self._codes = times[rows], sample.codes[rows]
        measured = [column for column in values if column not in telling] or values
        self._measured = sorted(measured[:40], key=lambda column: -sample.variety(column))[
            :_MOST_VALUES
        ]
        self._values = cache(lambda column: sample.numbers(column)[rows])

    def _split(self, keys: list[int], series: Indices | None = None) -> Indices:
        series = np.zeros(len(self._codes), np.int64) if series is None else series
        for column in keys:
            codes = self._codes[:, column]
            series = np.unique(series * (codes.max(initial=0) + 1) + codes, return_inverse=True)[1]
        return series

    def fit(self, keys: list[int]) -> Fit:
        series = self._split(keys)
        order = np.argsort(series, kind="stable")
        steps = np.diff(self.times[order], prepend=np.nan)
        opens = np.diff(series[order], prepend=-1) != 0
        steps[opens] = np.nan
        usual = np.median(steps[steps > 0]) if (steps > 0).any() else np.nan
        off = np.fmin(np.abs(np.diff(steps, prepend=np.nan)), np.abs(steps - usual))
        steady = (steps > 0) & (off <= _JITTER * steps)
        return Fit(int(opens.sum()), int((steps == 0).sum()), int((~steady & ~opens).sum()))

    def _roughness(self, series: Indices, keys: list[int]) -> float:
        order = np.argsort(series, kind="stable")
        columns = [column for column in self._measured if column not in keys]
        return float(
            np.mean([_bits(self._values(c)[order], series[order]) for c in columns] or [0.0])
        )

    def gain(self, keys: list[int], *labels: Label) -> float:
        """Give the bits saved, for each row that it moves, by splitting on more columns."""
        split = [*keys, *(each.column for each in labels)]
        coarse, fine = self._split(keys), self._split(split)
        largest = np.zeros(len(coarse), np.int64)
        np.maximum.at(largest, coarse, np.bincount(fine)[fine])
        moved = len(fine) - int(largest.sum())
        if not moved:
            return -np.inf
        before, after = self.fit(keys), self.fit(split)
        runs = int(np.count_nonzero(np.diff(fine[np.argsort(coarse, kind="stable")]))) + 1
        turns, saved = (runs - after.series) / moved, (before.lost - after.lost) / moved
        if not all(self._could_name(each, before, after, turns, saved) for each in labels):
            return -np.inf
        bits = self._roughness(coarse, split) - self._roughness(fine, split)
        bits += _UNSTEADY_BITS * (before.unsteady - after.unsteady)
        # A measurement parts some rows of one time by chance. Only a name parts them all.
        parts_all = after.lost <= 0.01 * before.lost and saved >= _THOROUGH
        by_chance = not parts_all and any(each.numeric and each.needs > 0 for each in labels)
        return bits / moved + (0 if by_chance else _LOST_BITS * saved)

    def _could_name(
        self, label: Label, before: Fit, after: Fit, turns: float, saved: float
    ) -> bool:
        """Tell series from the modes, batches and states that a single series passes through.

        `turns` is how often rows return to a series, and `saved` how many no longer share a time,
        both for each row moved.
        """
        named, length = label.needs <= 0, len(self.times) / after.series
        if length < (4 if label.numeric and not named else 2):
            return not label.numeric and saved >= 0.5 and len(np.unique(self.times)) > 1
        if max(turns, saved) < _LEAST_MINGLING:
            return not (named or label.numeric) and before.lost > 2 and not after.lost
        if saved or self._by_clock(after) or (named and not label.numeric):
            return True
        if label.switch or not self._by_clock(before):
            return not label.switch
        return turns >= _THOROUGH and (not label.numeric or (not named and after.series > 3))

    def _by_clock(self, fit: Fit) -> bool:
        return fit.unsteady <= (1 - _STEADY_TABLE) * (len(self.times) - fit.series)

    def keys(self, labels: list[Label], certain: list[int], values: list[int]) -> list[int]:
        """Take each label that earns its place, then drop those that the others make needless."""
        keys = list(certain)
        singles, pairs = list(combinations(labels, 1)), combinations(labels[:_MOST_PAIRED], 2)
        for turn, step in enumerate([*singles, *singles, *pairs]):
            added = {label.column for label in step}
            # While readings are lost, a label may prove itself beside one that came after it.
            possible = not added & set(keys) and set(values) - added - set(keys)
            needed = possible and (turn < len(singles) or self.fit(keys).lost)
            if needed and self.gain(keys, *step) > max(label.needs for label in step):
                keys += sorted(added)
        for label in reversed(labels):
            others = [column for column in keys if column != label.column]
            optional = label.column in keys and label.column not in certain
            if optional and others and self.gain(others, label) <= label.needs:
                keys = others
        return keys

    def jumps_with(self, column: int) -> bool:
        """Say whether values leap where this column changes, as they would between sensors."""
        changes: Mask = np.diff(self._codes[:, column]) != 0
        for values in map(self._values, self._measured):
            steps = np.abs(np.diff(values))
            across, within = (steps[each & np.isfinite(steps)] for each in (changes, ~changes))
            if len(across) and len(within) and np.median(across) > 10 * np.quantile(within, 0.9):
                return True
        return False

    def is_fixed(self, keys: list[int], column: int) -> bool:
        """Say whether a column never changes within a series."""
        return bool(self._split([*keys, column]).max(initial=0) == self._split(keys).max(initial=0))


def _bits(values: Floats, series: Indices) -> float:
    """Give the bits that it takes to write each value as a step from the last of its series."""
    series, values = series[np.abs(values) < 1e150], values[np.abs(values) < 1e150]
    gaps = np.diff(np.unique(values))
    if not len(gaps):
        return 0.0
    steps = np.diff(values, prepend=0.0)
    opens = np.diff(series, prepend=-1) != 0
    steps[opens] = values[opens] - np.median(values)
    return float(np.log2(1 + np.abs(steps) / max(gaps.min(), 1e-9 * gaps.sum())).sum())
