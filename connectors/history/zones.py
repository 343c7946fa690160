"""Local clock times into UTC, through both clock changes."""

from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np

from connectors.history.account import Account
from connectors.history.cells import distinct
from connectors.history.times import DAY, Stamps, offset_seconds
from pipeline.errors import UserError
from pipeline.types import Floats, Indices

# Hours ahead of UTC. CST, IST and BST each mean several things, and so need --timezone.
_ABBREVIATIONS = (
    {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2}
    | {"EET": 2, "EEST": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
    | {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
)
_QUARTER_HOUR = 900  # clocks change only on one


def find_zone(name: str) -> tzinfo:
    offset = offset_seconds(name.upper().removeprefix("UTC"))
    if abs(offset) < DAY:
        return timezone(timedelta(seconds=offset))
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        from difflib import get_close_matches

        near = get_close_matches(name, available_timezones(), 1) or ["Europe/Berlin"]
        message = f"--timezone {name} is unknown. Give a name such as {near[0]}, or +01:00."
        raise UserError(message) from None


class Zone:
    def __init__(self, name: str | None, newest_first: bool, account: Account) -> None:
        self._name, self._account = name, account
        self._zone = find_zone(name) if name else UTC
        self._direction = -1 if newest_first else 1
        self._passes: dict[tuple[int, float], tuple[float, bool]] = {}

    def stated_offsets(self, stamps: Stamps) -> Floats:
        """Give the offset that each time states, in figures or as a word, or NaN."""
        words, places = distinct(stamps.zones)
        names = words.to_pylist()
        hours = np.array([_ABBREVIATIONS.get(name.upper(), np.nan) for name in names], np.float64)
        offsets = np.where(np.isnan(stamps.offset), hours[places] * 3600, stamps.offset)
        unknown = [names[place] for place in np.unique(places[np.isnan(offsets)]) if names[place]]
        if unknown and not self._name:
            raise UserError(f"times are in the zone {unknown[0]!r}. Name it with --timezone.")
        return offsets

    def to_utc(self, local: Floats, series: Indices) -> Floats:
        """Convert times that state no zone. Rows of one `series` are in the order of logging."""
        self._account.note(
            f"times with no zone are {self._name or 'UTC (give --timezone if they are local)'}"
        )
        if not self._name:
            return local
        quarters, places = np.unique(local // _QUARTER_HOUR, return_inverse=True)
        offsets = np.array([self._offsets(each * _QUARTER_HOUR) for each in quarters])
        before, after = offsets[places].T
        utc = np.where(before < after, np.nan, local - before)
        for row in np.flatnonzero(before > after):
            self._account.note("the hour that repeats when clocks go back is placed by row order")
            if self._is_second_pass(int(series[row]), local[row]):
                utc[row] = local[row] - after[row]
        return utc

    def _offsets(self, local: float) -> list[float]:
        """Give the offsets before and after a clock change, which differ only within it."""
        moment = datetime(1970, 1, 1, tzinfo=self._zone) + timedelta(seconds=local)
        offsets = (moment.replace(fold=fold).utcoffset() for fold in (0, 1))
        return [(offset or timedelta()).total_seconds() for offset in offsets]

    def _is_second_pass(self, series: int, local: float) -> bool:
        key, moment = (series, local // DAY), local * self._direction
        last, turned = self._passes.get(key, (-np.inf, False))
        turned = turned or bool(moment < last)
        self._passes[key] = moment, turned
        return bool(turned or moment == last) == (self._direction > 0)
