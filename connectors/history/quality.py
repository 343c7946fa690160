"""What quality columns and status words say of a reading."""

import re
from collections import Counter, defaultdict

import numpy as np
import pyarrow.compute as pc

from connectors.history.account import Account, some
from connectors.history.cells import Texts, distinct
from pipeline.errors import UserError
from pipeline.types import Codes, Floats, Indices, Mask, Quality

# Headings under which a number is not a quality code.
CONFIDENCE = r"conf(idence)?([ _]?(level|\(?%\)?))?|(percent|pct|%)[ _]?good|reliability"
DOUBT = r"(is[ _]?)?(questionable|substituted|uncertain|suspect)"
ERROR = r"(is[ _]?)?(err(or)?|bad|invalid)([ _]?(code|flag))?"
_SCHEMES = {
    "confidence": CONFIDENCE,
    "doubt": DOUBT,
    "error": ERROR,
    "validity": r".*(valid|good).*",
}

_WORDS = {
    Quality.GOOD: (
        r"good.*|ok(ay)?|valide?|normal|gut|bon(ne)?|g|no ?(error|fault)s?|success|healthy|online"
        r"|goed|buen[oa]|buon[oa]|bom|gültig|i\.o\.|reliable|approved|measured|actual"
    ),
    Quality.UNCERTAIN: (
        r"uncertain.*|questionable|doubtful|suspect|substituted|unsicher|stale|u|q|overrid\w+"
        r"|estimated?|incertaine?|incierto|onzeker"
    ),
    Quality.BAD: (
        r"bad.*|invalid.*|.*fail.*|.*error.*|err|.*fault.*|schlecht|mauvaise?|b|no ?data|no ?sample"
        r"|no ?result|.*time ?out|shutdown|intf shut|scan off|pt created|not ?connect.*|configure"
        r"|out ?of ?(serv|range).*|(over|under) ?(range|flow)|(arc )?off-?line|(unit )?down"
        r"|.*no good data.*|#.*|\?+|\*+|[+-]?inf(inity)?|disabled|disconnected|missing|not ok|nok"
        r"|(no )?comm?s?( ?(lost|loss))?|unavailable|unreliable|rejected|burn ?out|broken"
        r"|ungültig|.*störung|gestört|.*fehler|défaut|fout|slecht|ongeldig|mal[oa]|inválido"
    ),
}
_ALARM = re.compile(r".*alarm.*|(hi(gh)?|low?)+|h{1,2}|l{1,2}|warn\w*|auto\w*", re.IGNORECASE)
NOTHING = r"(?i)^(|null|none|-?nan|na|n/a|-+|\{ *\})$"
_NOTHING = re.compile(NOTHING)
_STATES = {
    **dict.fromkeys(("true", "on", "open", "running", "yes", "active", "wahr", "vrai"), 1.0),
    **dict.fromkeys(("false", "off", "closed", "stopped", "no", "inactive", "falsch", "faux"), 0.0),
}
_MOST_CODES = 10_000
_JOINT = "\x1f"
_BAD_BELOW, _GOOD_FROM = 0.5, 0.9  # of full confidence


def word_quality(word: str) -> Quality | None:
    if listed := re.fullmatch(r"\{(.*)\}", word[:80]):  # as {ok}, or {alarm,down}
        flags = [flag.strip() for flag in listed[1].split(",")]
        each = [Quality.BAD if flag == "null" else word_quality(flag) for flag in flags]
        return max(quality or Quality.GOOD for quality in each)
    plain = word[:80].strip("()[] ").lower().replace("_", " ")
    return next((quality for quality, words in _WORDS.items() if re.fullmatch(words, plain)), None)


def split_mark(suffix: str) -> tuple[str, Quality]:
    """Take apart what follows a number: a unit, a word for its quality, or both."""
    found = re.fullmatch(r"(.*?) *(\{.*\}|[(\[][^()]{2,}[)\]])(?: *@.*)?", suffix)
    unit, _, last = suffix.partition(" ")
    for rest, mark in [*([found.groups()] if found else []), ("", suffix), (unit, last)]:
        if len(mark) > 1 and (quality := word_quality(mark)) is not None:
            return rest, quality
    return suffix, Quality.GOOD


def means_nothing(word: str) -> bool:
    return _NOTHING.match(word) is not None


def state_value(word: str) -> float:
    """Give 1 or 0 for a two-state word such as On or Off, or else NaN."""
    return _STATES.get(word.lower(), np.nan)


def is_placeholder(values: Floats) -> Mask:
    """Say which values are such as historians write where they have none."""
    size = np.abs(values)
    return np.asarray(~(size < 1e30) | np.isin(size, (0, 999, 999.9, 9999, 99999, 32767, 32768)))


class QualityCodes:
    """Collects the codes in quality columns. What 0 means is known only once all are seen."""

    def __init__(self, good: str | None) -> None:
        self._good = None if good is None else {_number(code) for code in good.split(",")}
        self._numbers: dict[tuple[tuple[str, str], ...], int] = {(): 0}  # by schemes and words
        self._counts: defaultdict[str, Counter[float | str]] = defaultdict(Counter)
        self._beside_values: set[tuple[str, float | str]] = set()

    def collect(self, columns: dict[str, Texts], values: Floats) -> Indices:
        """Give a number for each row's marks. `values` are those that they judge."""
        schemes = [scheme_of(name) for name in columns]
        words, places = distinct(pc.binary_join_element_wise(*columns.values(), _JOINT))
        real = np.bincount(places, ~is_placeholder(values).all(axis=1))
        numbers = []
        for joined, count, valued in zip(words.to_pylist(), np.bincount(places), real, strict=True):
            marks = tuple(zip(schemes, joined.split(_JOINT), strict=False))
            numbers.append(self._numbers.setdefault(marks, len(self._numbers)))
            for scheme, word in marks:
                self._counts[scheme][_number(word)] += count
                if valued:
                    self._beside_values.add((scheme, _number(word)))
        if len(self._numbers) > _MOST_CODES:
            raise UserError(
                f"the column {next(iter(columns))!r} does not hold quality codes. Name the one "
                "that does with --quality-column, or give --quality-column none."
            )
        return np.array(numbers, np.int64)[places]

    def meanings(self, account: Account) -> Codes:
        """Give the quality for each number that `collect` handed out."""
        judges = {scheme: _Judge(scheme, counts) for scheme, counts in self._counts.items()}
        verdicts = {mark: self._judge(judges[mark[0]], *mark) for m in self._numbers for mark in m}
        for quality in (Quality.GOOD, Quality.UNCERTAIN, Quality.BAD, None):
            words = [word for (_, word), each in verdicts.items() if each is quality]
            if words := [word for word in dict.fromkeys(words) if not means_nothing(word)]:
                meaning = "unknown, so ignored" if quality is None else quality.name.lower()
                cure = "" if quality is not None else " (name the good ones with --good-quality)"
                account.note(f"quality {some(words)} is {meaning}{cure}")
        worst = [max([0, *(verdicts[mark] or 0 for mark in marks)]) for marks in self._numbers]
        return np.array(worst, np.uint8)

    def _judge(self, judge: "_Judge", scheme: str, word: str) -> Quality | None:
        code = _number(word)
        if means_nothing(word):
            return Quality.GOOD
        if self._good is not None and (scheme not in ("doubt", "error") or code):
            return _good_if(code in self._good)
        if (known := judge.known(code)) is not None or code == judge.usual:
            return known
        if (scheme, code) not in self._beside_values and (
            scheme,
            judge.usual,
        ) in self._beside_values:
            return Quality.BAD  # it never comes with a real value
        harmless = not isinstance(code, str) or _ALARM.fullmatch(code) or code in _STATES
        return None if harmless or judge.known(judge.usual) is None else Quality.UNCERTAIN


class _Judge:
    """Knows the common ways to write quality, and sees from a column's codes which is in use."""

    def __init__(self, scheme: str, counts: Counter[float | str]) -> None:
        self._seen = {each for each in counts if not isinstance(each, str)}
        self.usual = counts.most_common(1)[0][0] if counts else ""
        top = max(self._seen, default=0)
        percent = scheme == "code" and top == 100 and counts[100] >= counts.total() / 4
        self._scheme, self._counts = "confidence" if percent else scheme, counts
        self._full = 100 if top > 1 else 1
        self._opc = any(192 <= each <= 219 for each in self._seen)

    def known(self, code: float | str) -> Quality | None:
        if isinstance(code, str):
            return Quality.GOOD if means_nothing(code) else word_quality(code)
        if self._scheme == "confidence":
            share = code / self._full
            return (
                Quality.UNCERTAIN
                if _BAD_BELOW <= share < _GOOD_FROM
                else _good_if(share >= _GOOD_FROM)
            )
        if self._scheme == "doubt":
            return Quality.UNCERTAIN if code else Quality.GOOD
        if self._scheme != "code":
            return _good_if(code == (self._scheme == "validity"))
        if self._opc:  # OPC DA: the top two bits of the low byte
            return {3: Quality.GOOD, 1: Quality.UNCERTAIN}.get(int(code) >> 6 & 3, Quality.BAD)
        if code >= 1 << 30 or code < 0:  # OPC UA: the top two bits; PI: negative
            return Quality.UNCERTAIN if int(code) >> 30 == 1 else Quality.BAD
        if self._seen <= {0, 1} and not isinstance(self.usual, str):
            return _good_if(code == max(self._seen, key=lambda each: (self._counts[each], each)))
        return Quality.GOOD if code == 0 else None


def scheme_of(name: str) -> str:
    """Give the way of writing quality that a column's name points to."""
    ending = (s for s, end in _SCHEMES.items() if re.search(rf"(?i)(^|[\W_])({end})\W?$", name))
    return next(ending, "code")


def _good_if(good: bool) -> Quality:
    return Quality.GOOD if good else Quality.BAD


def _number(word: str) -> float | str:
    word = word.strip().lower()
    if re.fullmatch(r"0x[0-9a-f]{1,8}", word):
        return int(word, 16)
    if number := re.fullmatch(r"(-?\d{1,10}([.,]\d+)?)(e0| ?%)?", word):
        return float(number[1].replace(",", "."))
    return {"true": 1, "false": 0, "yes": 1, "no": 0}.get(word, word)
