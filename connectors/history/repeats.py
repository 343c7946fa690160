"""The last check of a reading of the files: how much of them did it drop?"""

import numpy as np

from connectors.history.account import Account, ambiguous
from connectors.history.options import ReadOptions
from connectors.history.zones import zone_going_back
from pipeline.types import Floats, Indices, Mask

_MOST_DROPPED = 0.1  # share of the readings
_FEW_TIMES = 2
_HOUR = 3600


class Repeats:
    """Counts readings that lose their cell to another."""

    def __init__(self) -> None:
        self._all = self._differing = self._rows = 0
        self._first = 0.0, 0  # time and tag
        self._last_time = 0.0

    def add(self, times: Floats, tags: Indices, values: Floats, wins: Mask) -> None:
        """Take readings sorted by cell, the winner last in each."""
        self._all += int((~wins).sum())
        differing = np.flatnonzero(
            ~wins[:-1] & np.isfinite(values[:-1]) & (values[:-1] != values[1:])
        )
        if len(differing):
            if not self._differing:
                self._first = times[differing[0]], tags[differing[0]]
            self._differing += len(differing)
            self._rows += len(np.unique(times[differing]))
            self._last_time = times[differing[-1]]

    def settle(
        self, kept: int, tags: list[str], choices: list[str], options: ReadOptions, account: Account
    ) -> None:
        """Note what was dropped, or refuse if it is much. A reading written twice is no loss."""
        if options.period:
            account.skip("readings followed by another within the period", self._all)
            return
        cure = "" if options.timezone else "; if clocks went back, give --timezone"
        account.skip("readings at a repeated time", self._all, f"the last is kept{cure}")
        total = kept + self._differing
        few = self._rows <= _FEW_TIMES and self._differing <= kept
        if options.repeats == "last" or few or self._differing <= _MOST_DROPPED * total:
            return
        time, tag = self._first
        if (
            not options.timezone
            and self._last_time - time < _HOUR
            and (zone := zone_going_back(time))
        ):
            choices = [*choices, f"--timezone {zone}: or your own zone, whose clocks went back"]
        raise ambiguous(
            f"{self._differing:,} of {total:,} readings would be dropped, since a tag has several "
            f"values at one time (first {tags[tag]!r} at {np.datetime64(int(time), 's')}). If a "
            "column names the tags, give it with --tag-column",
            [*choices, "--repeats last: keep the last of each time"],
        )
