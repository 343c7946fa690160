"""Find the columns in which a historian marks readings as good or bad."""

import re

import numpy as np

from connectors.history import vocabulary
from connectors.history.body import find_column
from connectors.history.cells import Row
from connectors.history.options import NO_COLUMN, ReadOptions
from connectors.history.quality import (
    CONFIDENCE,
    DOUBT,
    ERROR,
    is_placeholder,
    scheme_of,
    word_quality,
)
from connectors.history.sample import Form, Sample
from pipeline.types import Quality

Marks = dict[int, tuple[int, ...]]  # value column: the columns that judge it

_QUALITY = (
    r"(data|opc|value)?[ _]?(quality|qual|status|validity|valid|(is_?)?good|qualität|qualité"
    r"|kwaliteit|calidad|qualità|güte|integrity|sts(_\d+)?|qc)[ _]?(code|flags?)?"
    rf"|{CONFIDENCE}|{DOUBT}|{ERROR}"
)
_NAMED = re.compile(_QUALITY, re.IGNORECASE)
_OF_TAG = re.compile(rf"(.+?)[ _.:/(\[-]+({_QUALITY}|q|flag)[)\]]?", re.IGNORECASE)
_VALUE_SUFFIX = re.compile(r"[ _.:/(\[-]+value[)\]]?$| *[(\[].*[)\]]$", re.IGNORECASE)
_CODE = re.compile(r"-?\d+(\.0(e0)?)?|0x\w+|true|false", re.IGNORECASE)
_MOST_CODES = 8


def mark_columns(names: Row, sample: Sample, columns: list[int], options: ReadOptions) -> list[int]:
    """Give the columns that hold qualities, by their names or by their cells."""
    if options.quality_column == NO_COLUMN:
        return []
    if options.quality_column:
        return named_columns(names, options.quality_column, "--quality-column")
    numbers = sample.share(Form.WHOLE, Form.DECIMAL)
    # Beside a lone column of values, a status can only be its status.
    lone = sum(numbers[c] > 0 and not _NAMED.fullmatch(names[c]) for c in columns) <= 1
    worded = sample.share(Form.TEXT) > 0.5
    labelled = any(
        vocabulary.is_identity(names[c]) or (worded[c] and not _NAMED.fullmatch(names[c]))
        for c in columns
    )
    nameless = any(vocabulary.is_nameless(names[column]) for column in columns)
    long = sum((lone, labelled, nameless)) >= 2
    tags = {_VALUE_SUFFIX.sub("", names[each]) for each in columns} | {names[c] for c in columns}
    marked = sample.share(Form.MARK)
    found = []
    for column in columns:
        name = names[column]
        of_tag = _OF_TAG.fullmatch(name)
        if _NAMED.fullmatch(name):
            holds = (long and not sample.counts[column, Form.DECIMAL]) or _holds_quality(
                name, sample, column
            )
        elif of_tag and of_tag[1] in tags:
            holds = _holds_quality(of_tag[2], sample, column)
        elif marked[column] > 0.5 and not numbers[column]:
            holds = _reads_as_quality(name, sample.words(column))
        else:
            holds = long and not vocabulary.is_nameless(name) and _is_opc(sample, column)
        if holds:
            found.append(column)
    return found


def named_columns(names: Row, wanted: str, option: str) -> list[int]:
    parts = [wanted] if wanted.casefold() in map(str.casefold, names) else wanted.split(",")
    return list(dict.fromkeys(find_column(names, part, option) for part in parts))


def _holds_quality(name: str, sample: Sample, column: int) -> bool:
    """Steam has a quality and a pump a status, and those are readings."""
    cells, counts = sample.words(column), sample.counts[column]
    if not counts[Form.WHOLE] + counts[Form.DECIMAL]:
        if counts[Form.STATE] > counts[Form.MARK]:
            return bool(re.fullmatch(f"{DOUBT}|{ERROR}|.*(qual|valid|good).*", name, re.IGNORECASE))
        if re.fullmatch(ERROR, name, re.IGNORECASE) and sample.variety(column) == 1:
            return bool(sample.filled[column] < len(sample))
        sparse = sample.filled[column] <= len(sample) / 2
        return bool(counts[Form.MARK] or sparse or "qual" in name.lower())
    if re.fullmatch(CONFIDENCE, name, re.IGNORECASE):
        sureness = sample.numbers(column)
        return bool(np.nanmedian(sureness) >= 0.9 * (100 if np.nanmax(sureness) > 1 else 1))
    if len(cells) > _MOST_CODES or not all(map(_CODE.fullmatch, cells)):
        return False
    if re.fullmatch(f"{DOUBT}|{ERROR}", name, re.IGNORECASE):
        return bool(re.fullmatch(r"0([.,]0(e0)?)?", cells[0])) and not any(
            cell.startswith("-") for cell in cells
        )
    return "192" in cells or bool(re.search("qual|valid|good|qc|kwal|calid|güte", name, re.I))


def _reads_as_quality(name: str, cells: list[str]) -> bool:
    """A tag that only ever says Bad is no quality column, and nor are channels G, B and U."""
    good = any(len(cell) > 1 and word_quality(cell) is Quality.GOOD for cell in cells)
    return good and not re.search("alarm|label|class|mode", name, re.IGNORECASE)


def _is_opc(sample: Sample, column: int) -> bool:
    whole = sample.share(Form.WHOLE)[column] == 1 and sample.variety(column) <= _MOST_CODES
    if not whole or sample.words(column)[0] != "192":
        return False
    codes = sample.numbers(column)
    return bool(np.all(np.isin(codes[np.isfinite(codes)], (*range(0, 92, 4), 192, 216))))


def assign(names: Row, sample: Sample, marks: list[int], values: list[int], sure: bool) -> Marks:
    """Give each value column its marks: by name, to the right of each, or one for the whole row."""
    by_name = {_VALUE_SUFFIX.sub("", names[c]): c for c in values} | {names[c]: c for c in values}
    owned: dict[int, list[int]] = {column: [] for column in values}
    general = []
    for mark in marks:
        of_tag = _OF_TAG.fullmatch(names[mark])
        if of_tag and of_tag[1] in by_name:
            owned[by_name[of_tag[1]]].append(mark)
        else:
            general.append(mark)
    each_its_own = sum(mark - 1 in owned for mark in general) > 1
    for mark in _one_code(names, sample, general) if not (each_its_own or sure) else general:
        if each_its_own:
            judged = [column for column in values if column < mark][-1:]
        elif sure or len(values) == 1 or _NAMED.fullmatch(names[mark]):
            judged = values
        else:  # it may be a machine's health, unless the values show that it speaks of them
            judged = [column for column in values if _blanks(sample, mark, column)]
        for column in judged:
            owned[column].append(mark)
    return {column: tuple(judges) for column, judges in owned.items() if judges}


def _one_code(names: Row, sample: Sample, marks: list[int]) -> list[int]:
    """Two columns of codes follow different schemes, so only a quality, or the first, counts."""
    figures = sample.share(Form.WHOLE, Form.STATE) > 0.5
    general = [each for each in marks if scheme_of(names[each]) in ("code", "validity")]
    general.sort(
        key=lambda each: (not _NAMED.fullmatch(names[each]), "status" in names[each].lower())
    )
    return [each for each in marks if each not in general[1:] or not figures[each]]


def _blanks(sample: Sample, mark: int, column: int) -> bool:
    bad = [word for word in sample.words(mark) if word_quality(word) is Quality.BAD]
    marked = np.isin(sample.take([mark]).to_numpy(zero_copy_only=False), bad)
    blank = is_placeholder(sample.numbers(column))
    return bool(marked.any() and blank[marked].all() and blank[~marked].mean() < 0.5)
