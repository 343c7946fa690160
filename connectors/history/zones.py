"""Local clock times into UTC, through both clock changes."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np

from connectors.history.account import Account
from connectors.history.cells import Row, Texts, distinct
from connectors.history.preamble import stated_zones
from connectors.history.times import DAY, Stamps, offset_seconds, unit_named
from pipeline.errors import UserError
from pipeline.types import Floats, Indices

# Hours ahead of UTC. CST, IST and BST each mean several things, and so need --timezone.
_ABBREVIATIONS = (
    {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2}
    | {"EET": 2, "EEST": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
    | {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
)
# As Windows calls them. Its "Standard Time" follows summer time too.
_WINDOWS = {
    "eastern": "America/New_York",
    "central": "America/Chicago",
    "mountain": "America/Denver",
    "pacific": "America/Los_Angeles",
    "gmt": "Europe/London",
    "w. europe": "Europe/Berlin",
    "romance": "Europe/Paris",
    "central europe": "Europe/Budapest",
    "central european": "Europe/Warsaw",
    "india": "Asia/Kolkata",
    "china": "Asia/Shanghai",
    "tokyo": "Asia/Tokyo",
    "aus eastern": "Australia/Sydney",
}
_REGION = (
    r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|US|Canada|Etc)/[\w/+-]+"
)
_OFFSET = r"(?:UTC|GMT) ?([+-]\d\d?(?::?\d\d)?)(?![\d.,])"
_CHANGING = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Athens",
    "America/New_York",
    "Australia/Sydney",
)
_ON_TIMES = re.compile(r"(?i)\btime(s|stamps?|zone)?\b|zeit")
_MOMENT = re.compile(r"(?<![+\d\u2212-])\d\d?:\d\d")  # its zone need not be the rows'
_AMBIGUOUS = ("CST", "IST", "BST", "AST")
_QUARTER_HOUR = 900  # clocks change only on one


def zone_in(text: str) -> str | None:
    """Give the zone that a heading or a remark names, as --timezone takes it."""
    text = text.replace("\u2212", "-")
    if region := re.search(_REGION, text):
        return region[0]
    if listed := re.search(rf"\({_OFFSET}\) *(\w.*)", text):  # Windows gives the winter's offset
        places = (_cities().get(each.strip()) for each in listed[2].split(","))
        return next(filter(None, places), None) or zone_in(listed[2]) or listed[1]
    if offset := re.search(_OFFSET, text):
        return offset[1]
    for name in sorted(_WINDOWS, key=len, reverse=True):
        if re.search(rf"(^|[(,:] ?| in ){name} (standard )?time\b", text.lower()):
            return _WINDOWS[name]
    words = [each for each in re.findall(r"[A-Z]{3,4}(?![A-Za-z])", text) if each in _ABBREVIATIONS]
    if words[:2] == ["CET", "CEST"]:
        return "Europe/Berlin"
    if words:
        return "UTC" if words[0] == "UTC" else f"{_ABBREVIATIONS[words[0]]:+03}:00"
    if ambiguous := re.search(rf"\b({'|'.join(_AMBIGUOUS)})\b", text):
        return ambiguous[0]
    return "UTC" if re.search(r"(?i)(^|[^a-z])utc($|[^a-z])", text) else None


@cache
def _cities() -> dict[str, str]:
    names = [name for name in sorted(available_timezones()) if re.fullmatch(_REGION, name)]
    return {name.rpartition("/")[2].replace("_", " "): name for name in names if name[:2] != "US"}


def is_zone(cell: str) -> bool:
    """Say whether a cell can be nothing but a zone."""
    known = cell in _ABBREVIATIONS and cell not in ("WEST", "WET", "Z")
    return known or bool(re.fullmatch(rf"{_REGION}|{_OFFSET}|[+-]\d\d:\d\d", cell))


def _stated(value: str, label: str) -> str | None:
    """Give the zone of a value that its label says is one, such as 60 under "Offset (minutes)"."""
    value = value.strip().replace("\u2212", "-")
    if figures := re.fullmatch(r"([+-]?)(\d\d?:\d\d|(?<=[+-])[01]\d[034]\d)(:00)?", value):
        return f"{figures[1] or '+'}{figures[2]}"
    if count := re.fullmatch(r"([+-]?\d{1,5}([.,]\d+)?)(e0)? ?(h|hours?|min\w*|s)?", value):
        number = float(count[1].replace(",", "."))
        usual = "h" if abs(number) <= 14 else "min" if abs(number) <= 840 else "s"
        unit = unit_named(f"{label} {count[4] or ''}") or usual
        hours, minutes = divmod(round(abs(number) * {"h": 60, "min": 1}.get(unit, 1 / 60)), 60)
        return f"{'-' if number < 0 else '+'}{hours:02}:{minutes:02}"
    return zone_in(value) or ("UTC" if value == "Z" else None)


def file_zone(above: list[Row]) -> str | None:
    """Give the zone that the lines above a table state for its times."""
    stated = [(_stated(value, label), value) for label, value in stated_zones(above)]
    remarks = [" ".join(row[:6]) for row in above[:100]]
    remarks = [each for each in remarks if is_zone(each) or _ON_TIMES.search(each)]
    remarks = [each for each in remarks if not _MOMENT.search(each)]
    found = [zone for zone, _ in stated] + [zone_in(each) for each in remarks]
    unknown = [value for _, value in stated if not re.match(r"(?i)local|none|n/?a$|-$", value)]
    return next(filter(None, found), unknown[0] if unknown else None)


def zone_going_back(local: float) -> str | None:
    """Give a zone whose clocks showed this time twice."""
    for name in _CHANGING:
        moment = datetime(1970, 1, 1, tzinfo=ZoneInfo(name)) + timedelta(seconds=local)
        if moment.replace(fold=1).timestamp() > moment.timestamp():
            return name
    return None


def _zone_of_file(name: str) -> tzinfo:
    try:
        return find_zone(name)
    except UserError:
        raise UserError(f"times are in the zone {name!r}. Name it with --timezone.") from None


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
        self._zone = _zone_of_file(name) if name else UTC
        self._others: dict[str, Zone] = {}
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

    def by_row(self, local: Floats, series: Indices, zones: Texts, heading: str) -> Floats:
        """Convert times whose zones stand in a column. Where that says nothing, this zone holds."""
        utc = np.empty(len(local))
        words, places = distinct(zones)
        for place, word in enumerate(words.to_pylist()):
            name, zone = _stated(word, heading), self
            if word and not (self._name and name in (None, *_AMBIGUOUS)):
                if word not in self._others:
                    self._others[word] = Zone(name or word, self._direction < 0, Account())
                zone = self._others[word]
            rows = places == place
            utc[rows] = zone.to_utc(local[rows], series[rows])
        return utc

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
