"""Numbers with either decimal mark, digit groups or a unit, and the words in their place."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from connectors.history.cells import Texts, distinct, matches
from connectors.history.options import DecimalMark
from pipeline.errors import UserError
from pipeline.types import Floats, Indices

_NUMBER = re.compile(
    r"(?P<digits>[+-]?(?:\d{1,3}(?:[ '\u2019]\d{3})+(?:[.,]\d*)?|[.,]?\d[\d.,]*))"
    r"(?P<power>[eE][+-]?\d+)? *(?P<suffix>[(\[]?(?:[^\W\d_]|[%°/‰{]).{0,39})?",
)
# A unit has no digit but a lone power, as in m3 or mmH2O. So 7KQX0045 is a name, and not 7.
_SERIAL = re.compile(r"[^ (\[{]*?(\d\d|[014-9])|[A-Z]{5,}$|[A-GI-LN-Z][23]")
_LEDGER_NEGATIVE = re.compile(r"\(([\d.,]+)\)|(\d[\d.,]*)-")
_COULD_BE_THOUSANDS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}($|[^\d.,eE])"
_PROOF: dict[DecimalMark, str] = {
    "point": r"^[+-]?([\d,' ]*\.\d+|\d{1,3}(,\d{3}){2,})($|[^\d.,])",
    "comma": r"^[+-]?([\d.' ]*,\d+|\d{1,3}(\.\d{3}){2,})($|[^\d.,])",
}


class Numbers(NamedTuple):
    values: Floats  # NaN where there is none
    words: list[str]  # what cells hold beside or in place of a number; the first is ""
    word: Indices  # each cell's place in `words`


def read_number(text: str, mark: DecimalMark) -> tuple[float, str]:
    """Give a cell's number and what follows it, or NaN and the whole cell."""
    plain = unicodedata.normalize("NFKC", text[:80]).replace("\u2212", "-")
    if ledger := _LEDGER_NEGATIVE.fullmatch(plain):
        plain = f"-{ledger[1] or ledger[2]}"
    found = _NUMBER.fullmatch(plain)
    if not found or _is_serial(plain, found["suffix"] or ""):
        return math.nan, text
    digits = re.sub("[ '\u2019]", "", found["digits"])
    point, group = ".," if mark == "point" else ",."
    grouped = rf"[+-]?[1-9]\d{{0,2}}(\{group}\d{{2,3}})*\{group}\d{{3}}(\{point}\d*)?"
    if not found["power"] and re.fullmatch(grouped, digits):
        digits = digits.replace(group, "")
    try:
        value = float(digits.replace(",", ".") + (found["power"] or ""))
    except ValueError:
        return math.nan, text
    suffix = found["suffix"] or ""
    written = text[-len(suffix) :] if len(plain) == len(text) and suffix else suffix
    return (value, written) if math.isfinite(value) else (math.nan, text)


def _is_serial(text: str, suffix: str) -> bool:
    return text.removesuffix(suffix).isdecimal() and bool(_SERIAL.match(suffix))


def read_numbers(texts: Texts, mark: DecimalMark) -> Numbers:
    """Read plain numbers in bulk, and each other text once."""
    point = r"\." if mark == "point" else ","
    plain = matches(texts, rf"^-?\d{{1,99}}({point}\d+)?([eE][+-]?\d\d?)?$")
    digits = texts.filter(plain)
    if mark == "comma":
        digits = pc.replace_substring(digits, ",", ".")
    values, word = np.empty(len(texts)), np.zeros(len(texts), np.int64)
    values[plain] = digits.cast(pa.float64()).to_numpy()
    others, places = distinct(texts.filter(~plain))
    read = [read_number(text, mark) for text in others.to_pylist()]
    words = {"": 0}
    values[~plain] = np.array([value for value, _ in read], np.float64)[places]
    word[~plain] = np.array([words.setdefault(w, len(words)) for _, w in read], np.int64)[places]
    return Numbers(values, list(words), word)


def settle_decimal(batches: Iterable[Texts], separator: str) -> DecimalMark:
    """Read on until a number shows which mark is decimal. 1,234 alone does not."""
    example = ""
    for texts in batches:
        doubtful = matches(texts, _COULD_BE_THOUSANDS)
        if doubtful.any():
            example = texts[int(doubtful.argmax())].as_py()
        points, commas = ((matches(texts, proof) & ~doubtful).sum() for proof in _PROOF.values())
        if points or commas:
            return "point" if points >= commas else "comma"
    written: DecimalMark = "comma" if "," in example else "point"
    usual = "comma" if separator == ";" else "point"
    if example and written != usual:
        raise UserError(
            f"in numbers such as {example!r}, the {written} could mark decimals or thousands. "
            "Name the decimal mark with --decimal point or --decimal comma."
        )
    return written
