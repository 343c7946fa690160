"""What quality columns and status words say of a reading."""

import re
from collections import Counter

import numpy as np

from connectors.history.account import Account, some
from connectors.history.cells import Texts, distinct
from pipeline.errors import UserError
from pipeline.types import Codes, Indices, Quality

_WORDS = {
    Quality.GOOD: r"good.*|ok|valid|normal|gut|bon|g",
    Quality.UNCERTAIN: r"uncertain.*|questionable|doubtful|suspect|substituted|unsicher|stale|u|q",
    Quality.BAD: (
        r"bad.*|invalid|.*fail.*|.*error.*|err|fault|schlecht|mauvais|b|no ?data|no ?sample"
        r"|no ?result|.*time ?out|shutdown|intf shut|scan off|pt created|not connect.*|configure"
        r"|out of serv.*|(over|under) ?range|(arc )?off-?line|unit down|.*no good data.*"
        r"|#.*|\?+|\*+|[+-]?inf(inity)?"
    ),
}
_NOTHING = re.compile(r"|null|none|-?nan|na|n/a|-+", re.IGNORECASE)
_STATES = {
    **dict.fromkeys(("true", "on", "open", "running", "yes", "active", "wahr", "vrai"), 1.0),
    **dict.fromkeys(("false", "off", "closed", "stopped", "no", "inactive", "falsch", "faux"), 0.0),
}
_MOST_CODES = 10_000


def word_quality(word: str) -> Quality | None:
    plain = word[:80].strip("()[] ").lower()
    return next((quality for quality, words in _WORDS.items() if re.fullmatch(words, plain)), None)


def means_nothing(word: str) -> bool:
    return _NOTHING.fullmatch(word) is not None


def state_value(word: str) -> float:
    """Give 1 or 0 for a two-state word such as On or Off, or else NaN."""
    return _STATES.get(word.lower(), np.nan)


class QualityCodes:
    """Collects the codes in quality columns. What 0 means is known only once all are seen."""

    def __init__(self, column: str, good: str | None) -> None:
        self._column = column
        self._good = None if good is None else {_number(code) for code in good.split(",")}
        self._numbers = {"": 0}
        self._counts: Counter[int | str] = Counter()

    def collect(self, texts: Texts) -> Indices:
        words, places = distinct(texts)
        numbers = []
        for word, count in zip(words.to_pylist(), np.bincount(places).tolist(), strict=True):
            numbers.append(self._numbers.setdefault(word, len(self._numbers)))
            self._counts[_number(word)] += count
        if len(self._numbers) > _MOST_CODES:
            raise UserError(f"the column {self._column!r} does not hold quality codes. Rename it.")
        return np.array(numbers, np.int64)[places]

    def meanings(self, account: Account) -> Codes:
        """Give the quality for each number that `collect` handed out."""
        verdicts = {word: self._judge(word) for word in self._numbers}
        for quality in (Quality.GOOD, Quality.UNCERTAIN, Quality.BAD, None):
            words = [w for w, each in verdicts.items() if each is quality and not means_nothing(w)]
            if words:
                meaning = "unknown, so ignored" if quality is None else quality.name.lower()
                cure = "" if quality is not None else " (name the good ones with --good-quality)"
                account.note(f"quality {some(words)} is {meaning}{cure}")
        return np.array([quality or Quality.GOOD for quality in verdicts.values()], np.uint8)

    def _judge(self, word: str) -> Quality | None:
        code = _number(word)
        if means_nothing(word):
            return Quality.GOOD
        if self._good is not None:
            return _good_if(code in self._good)
        if isinstance(code, str):
            return word_quality(word)
        if re.search("valid|good", self._column, re.IGNORECASE):
            return _good_if(code == 1)
        seen = {each for each in self._counts if isinstance(each, int)}
        if any(192 <= each <= 219 for each in seen):  # OPC DA: the top two bits of the low byte
            return {3: Quality.GOOD, 1: Quality.UNCERTAIN}.get(code >> 6 & 3, Quality.BAD)
        if code >= 1 << 30 or code < 0:  # OPC UA: the top two bits; PI: negative
            return Quality.UNCERTAIN if code >> 30 == 1 else Quality.BAD
        if seen <= {0, 1}:
            return _good_if(code == max(seen, key=lambda each: (self._counts[each], each)))
        return Quality.GOOD if code == 0 else None


def _good_if(good: bool) -> Quality:
    return Quality.GOOD if good else Quality.BAD


def _number(word: str) -> int | str:
    word = word.strip().lower()
    if re.fullmatch(r"0x[0-9a-f]{1,8}", word):
        return int(word, 16)
    if whole := re.fullmatch(r"(-?\d{1,10})([.,]0+(e0)?)?", word):
        return int(whole[1])
    return {"true": 1, "false": 0}.get(word, word)
