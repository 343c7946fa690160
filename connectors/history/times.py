"""Dates and clock times, as people and programs write them."""

import re
import unicodedata
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from connectors.history.cells import Texts, distinct, matches
from connectors.history.options import DateOrder, TimeUnit
from pipeline.types import Floats, Indices

DAY = 86_400
EXCEL_1970 = 25_569
SECONDS: dict[TimeUnit, float] = {
    "ns": 1e-9,
    "us": 1e-6,
    "ms": 1e-3,
    "s": 1,
    "min": 60,
    "h": 3600,
    "excel": DAY,
}
_UNIT_WORDS: dict[TimeUnit, str] = {
    "us": "us|µs|microseconds",
    "ms": "ms|msecs?|millis|milliseconds?",
    "s": "s|secs?|seconds?|sek|sekunden",
    "min": "mins?|minutes?|minuten",
    "h": "h|hrs?|hours?",
}

_WORD = r"[^\s\d,./:;+-]{3,10}"
_DATE = (
    rf"(?:{_WORD},? +)??(?P<first>\d{{1,4}}|{_WORD})(?P<mark>[-/. 年]) ?"
    rf"(?P<second>\d{{1,2}}|{_WORD})[-/., 月]+(?P<third>\d{{4}}|\d{{1,2}})[.日]?"
)
_CLOCK = (
    r"(?P<hour>\d{1,2})[:.](?P<minute>\d{1,2})"
    r"(?:[:.](?P<seconds>\d{1,2})(?:[.,:;](?P<fraction>\d+))?)?"
    r" *(?:(?P<noon>[AaPp])\.? ?[Mm]\.?)?"
)
_ZONE = r" *(?:UTC|GMT)?? ?(?P<offset>[+-]\d\d?(?::?\d\d)?)? *[\[(]?(?P<zone>[A-Za-z][\w/]*)?[\])]?"
# The end of a range. A bare -08:30 could be an offset, which only the whole column can tell.
_UNTIL = (
    r"(?:(?: *[–~] *| ?- | (?:to|bis) )(?:\d+[-/.]\d+[-/.]\d+[T ])?\d\d?:\d\d(?::\d\d)?"
    r"(?: ?[AaPp][Mm])?|-\d\d?:\d\d(?::\d\d| ?[AaPp][Mm]))?"
)
_STAMP = f"^{_DATE}(?:[Tt_, -]+{_CLOCK}{_UNTIL}{_ZONE})?$"
_PLAIN_ISO = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?Z?$"
BARE_RANGE = r"^([0-2]\d)([0-5]\d) ?- ?[0-2]\d[0-5]\d$"  # as 0800-0830
_DURATION = r"^(?P<h>\d{1,5}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d)(?:[.,:;](?P<f>\d+))?)?$"
COMPACT = r"^((?:19|20)\d\d)([01]\d)([0-3]\d)[T _-]?([0-2]\d):?([0-5]\d):?([0-5]\d)"
_ODD_SPACE = "[\u00a0\u202f]"
_SPELLED_OUT = r"\1-\2-\3 \4:\5:\6"

# English, French, German, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTHS = (
    "january janvier januar janner enero gennaio janeiro januari",
    "february fevrier februar febrero febbraio fevereiro februari",
    "march mars marz mrz maerz marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juin juni junio giugno junho",
    "july juillet juli julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october octobre oktober octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december decembre dezember diciembre dicembre dezembro",
)


class Stamps(NamedTuple):
    """Times taken apart, before it is known which field is the day."""

    fields: Indices  # rows by three, as written; 0 where there is no date
    digits: Indices  # how many each field has; 0 for the name of a month
    clock: Floats  # seconds since midnight; NaN if unreadable
    offset: Floats  # seconds ahead of UTC; NaN if not given
    zones: Texts  # a word after the time


def looks_like_time(text: str) -> bool:
    text = re.sub(_ODD_SPACE, " ", text.strip()[:80])
    found = re.match(_STAMP, re.sub(COMPACT, _SPELLED_OUT, text), re.ASCII)
    if not found:
        return False
    fields = found["first"], found["second"]
    return all(field.isdecimal() or month_number(field) for field in fields)


def looks_like_clock(text: str) -> bool:
    plain = re.sub(_ODD_SPACE, " ", text[:80])
    return ":" in text and bool(re.fullmatch(_CLOCK + _UNTIL + _ZONE, plain))


def durations(texts: Texts) -> Floats:
    """Read texts such as 26:30:00.5 as seconds, or NaN."""
    parts = pc.extract_regex(texts, _DURATION)
    hours, minutes, seconds, fraction = (
        pc.binary_join_element_wise(prefix, pc.struct_field(parts, name), "")
        .cast(pa.float64())
        .to_numpy(zero_copy_only=False)
        for name, prefix in (("h", "0"), ("m", "0"), ("s", "0"), ("f", "0."))
    )
    return np.asarray(hours * 3600 + minutes * 60 + seconds + fraction)


def calendar_unit(count: float) -> TimeUnit | None:
    """Give the unit in which a count is a date between 1990 and 2100, if there is one."""
    if 32_874 <= count < 73_051:
        return "excel"
    units: tuple[TimeUnit, ...] = ("s", "ms", "us", "ns")
    return next((unit for unit in units if 6.3e8 <= count * SECONDS[unit] < 4.1e9), None)


def unit_named(text: str) -> TimeUnit | None:
    plain = re.sub("(?<=[a-z])(?=[A-Z][a-z])", " ", text).lower()
    for unit, words in _UNIT_WORDS.items():
        if re.search(f"(^|[^a-z])({words})($|[^a-z])", plain):
            return unit
    return None


@lru_cache(maxsize=1024)
def month_number(word: str) -> int:
    """Give 1 to 12, or 0. A damaged letter matches any, so long as one month alone fits."""
    plain = unicodedata.normalize("NFD", word.lower().replace("ï¿½", "?"))
    letters = "".join(c if "a" <= c <= "z" else "." for c in plain if not unicodedata.combining(c))
    fits = [
        number
        for number, names in enumerate(_MONTHS, 1)
        if any(re.match(letters, name) for name in names.split())
    ]
    return fits[0] if len(fits) == 1 else 0


def take_apart(texts: Texts) -> Stamps:
    if len(texts) and matches(texts, _PLAIN_ISO).all():
        return _take_iso_apart(texts)
    texts = pc.replace_substring_regex(texts, _ODD_SPACE, " ")
    parts = pc.extract_regex(pc.replace_substring_regex(texts, COMPACT, _SPELLED_OUT), _STAMP)

    def part(name: str) -> Texts:
        return pc.struct_field(parts, name).fill_null("")

    def number(name: str, prefix: str = "0") -> Floats:
        text = pc.binary_join_element_wise(prefix, part(name), "")
        return np.asarray(text.cast(pa.float64()).to_numpy())

    hour, minute, seconds = number("hour"), number("minute"), number("seconds")
    half_day = _each(part("noon"), lambda word: {"a": 0, "p": 12}.get(word.lower(), np.nan))
    hour = np.where(np.isnan(half_day) | (hour > 12), hour, hour % 12 + half_day)
    clock = hour * 3600 + minute * 60 + seconds + number("fraction", "0.")
    clock[(minute > 59) | (seconds > 60) | (clock > DAY)] = np.nan
    dates = [part(name) for name in ("first", "second", "third")]
    fields = [_each(each, lambda x: int(x) if x.isdecimal() else month_number(x)) for each in dates]
    digits = [_each(each, lambda x: len(x) * x.isdecimal()) for each in dates]
    return Stamps(
        np.column_stack(fields).astype(np.int64),
        np.column_stack(digits).astype(np.int64),
        clock,
        _each(part("offset"), offset_seconds),
        part("zone"),
    )


def _take_iso_apart(texts: Texts) -> Stamps:
    """The commonest form has each field at a fixed place, which is much faster to find."""

    def number(start: int, end: int) -> Indices:
        return np.asarray(pc.utf8_slice_codeunits(texts, start, end).cast(pa.int64()).to_numpy())

    minute, seconds = number(14, 16), number(17, 19)
    tail = pc.utf8_slice_codeunits(texts, 19)
    fraction = pc.binary_join_element_wise("0", pc.utf8_rtrim(tail, "Z"), "").cast(pa.float64())
    clock = number(11, 13) * 3600 + minute * 60 + seconds + fraction.to_numpy()
    clock[(minute > 59) | (seconds > 60) | (clock > DAY)] = np.nan
    return Stamps(
        np.column_stack([number(0, 4), number(5, 7), number(8, 10)]),
        np.tile([4, 2, 2], (len(texts), 1)),
        clock,
        np.full(len(texts), np.nan),
        pc.utf8_ltrim(tail, ".0123456789"),
    )


def _each(texts: Texts, read: Callable[[str], float]) -> Floats:
    """Read a field that takes few values, once for each."""
    words, places = distinct(texts)
    return np.array([read(word) for word in words.to_pylist()], np.float64)[places]


def offset_seconds(text: str) -> float:
    found = re.fullmatch(r"([+-])(\d\d?)(?::?(\d\d))?", text)
    if not found:
        return np.nan
    return (-1 if found[1] == "-" else 1) * (int(found[2]) * 3600 + int(found[3] or 0) * 60)


def day_numbers(stamps: Stamps, order: DateOrder) -> Floats:
    """Give days since 1970, or NaN for no such date. `order` settles what the text does not."""
    positions = np.tile([order.index(letter) for letter in "ymd"], (len(stamps.clock), 1))
    if order != "ymd":
        positions[stamps.digits[:, 1] == 0] = (2, 1, 0)
    positions[stamps.digits[:, 0] == 0] = (2, 0, 1)
    positions[stamps.digits[:, 0] == 4] = (0, 1, 2)
    year, month, day = np.take_along_axis(stamps.fields, positions, axis=1).T
    year_digits = np.take_along_axis(stamps.digits, positions, axis=1)[:, 0]
    year = np.where(year_digits == 2, year + np.where(year < 70, 2000, 1900), year)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1)
    real = (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)
    return np.where(real & (year >= 1900) & (year < 2200), dates.astype(np.int64), np.nan)
