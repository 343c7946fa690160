"""Choose the reading of a table that accounts for it best, or refuse if two are about as good."""

import re
from typing import NamedTuple

import numpy as np

from connectors.history import vocabulary
from connectors.history.account import ambiguous
from connectors.history.columns import Columns
from connectors.history.options import NO_COLUMN
from connectors.history.sample import Form
from connectors.history.series import Label, Trial
from connectors.history.timing import Timing, rank

_MOST_TIMINGS = 6
_SLIGHT = 0.02  # share of the rows, by which two readings must differ in what they lose
_SERIAL_DIGITS = 7
_FEW_VALUES = 10


class Reading(NamedTuple):
    timing: Timing
    keys: tuple[int, ...]
    values: list[int]
    typed: tuple[int, ...] = ()


class _Attempt(NamedTuple):
    timing: Timing
    trial: Trial
    keys: list[int]
    series: int
    lost: float  # shares of the rows
    unsteady: float


def weigh(columns: Columns) -> tuple[Reading, list[str]]:
    """Give the best reading, and options for others that lose few readings."""
    sample, labels = columns.sample, columns.labels()
    worded = {label.column for label in labels if not label.numeric}
    numbers = [c for c in columns.free if columns.numeric[c] and c not in worded]
    named, typed = _named_value(columns)
    own = [c for c in numbers if c < columns.period and sample.filled[c]]
    values = columns.given_values or named or own
    certain = columns.given_keys or _named_key(columns, values, own)
    values = [column for column in values if column not in certain]
    timings = columns.timings[: 1 if columns.options.time_column else _MOST_TIMINGS]
    in_columns = columns.given_values or [c for c in columns.free if columns.numeric[c]]
    others = set(columns.free) - set(in_columns)
    in_columns = sorted({*in_columns, *(c for c in others if _has_numbers(columns, c))})
    if not (labels or certain or len(timings) > 1 or _is_nameless(columns, values)):
        return Reading(timings[0], (), _without_identities(columns, in_columns)), []

    telling = [each.column for each in labels if each.column not in columns.origins] + certain
    attempts = []
    for timing in timings:
        trial = Trial(sample, timing.rough(sample), [*values, *typed], telling)
        keys = trial.keys(labels, certain, values) if timing.columns else certain
        fit, rows = trial.fit(keys), max(len(trial.times) + trial.undated, 1)
        lost = (fit.lost + trial.undated) / rows
        attempts.append(_Attempt(timing, trial, keys, fit.series, lost, fit.unsteady / rows))
    best = _best_timing(columns, attempts)
    keys = best.keys
    if not keys and not columns.options.tag_column:
        _refuse_if_doubtful(columns, best.trial, labels, values)
        keys = _key_for_nameless(columns, best.trial, values)
    choices = _choices(columns, best, labels, attempts)
    if not keys or (set(keys) <= set(columns.origins) and len(in_columns) > 1):
        return Reading(best.timing, tuple(keys), _without_identities(columns, in_columns)), choices
    values = [column for column in values if column not in keys]
    if len(values) > 1 and not columns.given_values:
        values = [c for c in values if not _describes(columns, best.trial, keys, c)] or values
    keys = keys if columns.given_keys else sorted(keys, key=lambda c: (c not in columns.origins, c))
    return Reading(best.timing, tuple(keys), values, typed), choices


def _has_numbers(columns: Columns, column: int) -> bool:
    """Whether a column that is mostly text is a tag is known only when it has all been read."""
    if columns.given_values or column in columns.coded:
        return False
    return not columns.sample.counts[column, Form.TIME] > columns.sample.filled[column] / 2


def _named_value(columns: Columns) -> tuple[list[int], tuple[int, ...]]:
    """Give the column called a value, and others that take its place for other data types."""
    sample = columns.sample
    named = [c for c in columns.named(vocabulary.VALUE) if c not in columns.marks]
    if not named or columns.given_values:
        return [], ()
    holding = [c for c in named if sample.counts[c, [Form.WHOLE, Form.DECIMAL, Form.STATE]].any()]
    first, *others = holding or named
    filled = sample.forms != Form.EMPTY
    return [first], tuple(c for c in others if not (filled[:, c] & filled[:, first]).any())


def _named_key(columns: Columns, values: list[int], numbers: list[int]) -> list[int]:
    """A column called a tag, beside one of values, needs no further proof."""
    if columns.options.tag_column:
        return []
    sample = columns.sample
    named = [c for c in columns.named(vocabulary.TAG) if c in columns.free and sample.filled[c]]
    worded = [c for c in named if sample.share(Form.TEXT, Form.MARK)[c] > 0.5]
    if worded and len(set(values) - set(worded)) == 1:
        return [max(worded, key=sample.variety)]
    recurring = [c for c in named if sample.variety(c) <= 0.9 * len(sample)]
    rest = sorted(set(numbers) - set(named))
    alone = _is_nameless(columns, rest) and not columns.names_in_words()
    whole = [c for c in recurring if sample.share(Form.WHOLE)[c] == 1]
    return [max(whole, key=sample.variety)] if whole and alone else []


def _is_nameless(columns: Columns, values: list[int]) -> bool:
    return len(values) == 1 and vocabulary.is_nameless(columns.names[values[0]])


def _best_timing(columns: Columns, attempts: list[_Attempt]) -> _Attempt:
    """Of the times that lose least, take the likeliest by name, unless its name says nothing."""
    if len(attempts) == 1:
        return attempts[0]

    def standing(each: _Attempt) -> tuple[bool, ...]:
        return not each.timing.dated, *rank(columns.header, columns.sample, each.timing)

    moving = [each for each in attempts if len(np.unique(each.trial.times)) > 1] or attempts
    least = min(each.lost for each in moving)
    sound = [each for each in moving if each.lost <= least + _SLIGHT]
    sound.sort(key=lambda each: (standing(each)[1], each.series))
    rivals = [e for e in sound if (standing(e), e.series) == (standing(sound[0]), sound[0].series)]
    steadiest = min(each.unsteady for each in rivals)
    best, *rivals = (each for each in rivals if each.unsteady <= steadiest + 0.25)
    times = best.timing.rough(columns.sample)
    steps = np.diff(np.unique(best.trial.times))
    step = np.median(steps) if len(steps) else 0
    for rival in rivals:
        apart = np.abs(rival.timing.rough(columns.sample) - times)
        between = range(best.timing.columns[0], rival.timing.columns[0])
        paired = any(c in columns.free and columns.numeric[c] for c in between) and not best.keys
        if not paired and np.mean(apart > max(1.01 * step, 1)) > 0.5:
            raise ambiguous(
                "two columns could date the readings", _as_times(columns, [best, rival])
            )
    return best


def _as_times(columns: Columns, attempts: list[_Attempt]) -> list[str]:
    return [
        f"--time-column {columns.spelled(each.timing.columns[:1])}: times such as "
        f"{each.timing.texts(columns.sample)[0].as_py()!r}"
        for each in attempts
    ]


def _refuse_if_doubtful(
    columns: Columns, trial: Trial, labels: list[Label], values: list[int]
) -> None:
    for label in labels:
        rest = [column for column in values if column != label.column]
        if len(rest) != 1 or label.column in columns.origins:
            continue
        unexplained = (
            _is_nameless(columns, rest)
            and not vocabulary.is_identity(columns.names[label.column])
            and not label.numeric
            and trial.jumps_with(label.column)
        )
        if unexplained or trial.gain([], label) > label.doubtful_from:
            raise ambiguous(
                f"the column {columns.names[label.column]!r} may or may not name tags",
                [
                    _as_tags(columns, [label.column]),
                    f"--tag-column {NO_COLUMN}: {columns.names[rest[0]]!r} is one tag",
                ],
            )


def _as_tags(columns: Columns, keys: list[int]) -> str:
    example = "/".join(columns.sample.words(column)[0] for column in keys)
    return f"--tag-column {columns.spelled(keys)}: tags such as {example!r}"


def _key_for_nameless(columns: Columns, trial: Trial, values: list[int]) -> list[int]:
    """Readings headed "Value" are named by something else in their row, or by their file."""
    sample = columns.sample
    identities = [c for c in values if vocabulary.is_identity(columns.names[c])]
    if not _is_nameless(columns, [c for c in values if c not in identities]):
        return []
    worded = columns.names_in_words()
    named = [c for c in worded if vocabulary.is_identity(columns.names[c])]
    named = [c for c in named if sample.variety(c) <= max(1, len(sample) / 2)]
    numbered = [c for c in columns.free if vocabulary.is_identity(columns.names[c])]
    numbered = [c for c in numbered if 1 < sample.variety(c) <= len(sample) / 2]
    found = named or numbered or [c for c in worded if sample.variety(c) == 1]
    if found:
        return [max(found, key=sample.variety)]
    file = columns.origins[-1]
    return [file] if sample.filled[file] and (columns.files_named or trial.jumps_with(file)) else []


def _describes(columns: Columns, trial: Trial, keys: list[int], column: int) -> bool:
    """Say whether a column of numbers only says more of whose row it is."""
    sample = columns.sample
    if sample.share(Form.WHOLE)[column] < 1 or not trial.is_fixed(keys, column):
        return False
    one_each = sample.variety(column) > 1 and all(trial.is_fixed([column], key) for key in keys)
    serial = np.nanmin(sample.numbers(column)) >= 10 ** (_SERIAL_DIGITS - 1)
    return bool(one_each or serial or vocabulary.is_identity(columns.names[column]))


def _without_identities(columns: Columns, values: list[int]) -> list[int]:
    """Leave out a logger's own number, which it repeats on every row."""
    whole = columns.sample.share(Form.WHOLE) == 1

    def is_serial(column: int) -> bool:
        if not whole[column] or columns.sample.variety(column) > 1:
            return False
        name, digits = columns.names[column], len(columns.sample.words(column)[0])
        measured = columns.header.units[column] or vocabulary.MEASURED.fullmatch(name)
        long = digits >= _SERIAL_DIGITS and not measured and len(values) <= _FEW_VALUES
        return long or bool(re.search(r"(?i)serial|s/n|(\b|_)id$", name))

    return values if columns.given_values else [c for c in values if not is_serial(c)] or values


def _choices(
    columns: Columns, best: _Attempt, labels: list[Label], attempts: list[_Attempt]
) -> list[str]:
    rows = max(len(best.trial.times), 1)
    splits = [[*best.keys, each.column] for each in labels if each.column not in best.keys]
    fits = [(keys, best.trial.fit(keys)) for keys in splits]
    sound = [keys for keys, fit in fits if fit.lost <= _SLIGHT * rows and 2 * fit.series <= rows]
    others = [each for each in attempts if each is not best and each.lost <= _SLIGHT]
    return [_as_tags(columns, keys) for keys in sound[:3]] + _as_times(columns, others)
