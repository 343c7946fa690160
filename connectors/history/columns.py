"""Sort a table's columns by what they could be: times, marks, labels or values."""

import re
import shlex

import numpy as np

from connectors.history import vocabulary
from connectors.history.header import Header
from connectors.history.marks import mark_columns, named_columns
from connectors.history.options import NO_COLUMN, ReadOptions
from connectors.history.sample import Form, Sample
from connectors.history.series import Label
from connectors.history.timing import possible_timings

ORIGINS = ["(folder)", "(file)"]  # two more columns, which say where each row came from
# The bits a row that a column must save to name series, and from which we are in doubt.
_PRIORS = {
    "named text": (-1.0, -1.0),
    "text": (0.5, -0.5),
    "named number": (0.0, 0.0),
    "number": (2.5, 1.25),
    "decimal": (8.0, 8.0),
    "aside": (2.5, 2.5),  # a unit or a description
}
_MOST_LABELS = 12
_WIDEST_CODED, _WIDEST_DECIMAL = 64, 6  # tables in which labels of these forms are looked for
_FEWEST_COUNTED = 6  # rows that must count up by one before a column is taken for their number


class Columns:
    def __init__(
        self, header: Header, sample: Sample, options: ReadOptions, files_named: bool
    ) -> None:
        self.files_named = files_named  # the files' names differ in more than a date or a number
        self.header, self.sample, self.options = header, sample, options
        self.names = [*header.names, *ORIGINS]
        width = len(header.names)
        self.origins = [width, width + 1]
        self.period = _period(header)
        self.timings = possible_timings(header, sample, options)
        self.clocks = [each for each in self.timings if each.columns]
        if self.clocks and not (first := self.clocks[0]).dated:
            heading = header.headings[first.columns[0]]
            twins = [c for c in range(width) if header.headings[c] == heading and heading]
            self.clocks += [first._replace(columns=(c,)) for c in twins if (c,) != first.columns]
        self.given_keys = _given(self.names, options.tag_column, "--tag-column")
        self.given_values = _given(header.names, options.value_column, "--value-column")
        taken = {column for each in self.clocks for column in each.used}
        taken.update(self.given_keys, self.given_values)
        self._rest = [column for column in range(width) if column not in taken]
        self.marks = mark_columns(header.names, sample, self._rest + self.given_values, options)
        self.marks = [each for each in self.marks if each not in self.given_values]
        taken.update(self.marks)
        self._whole = sample.share(Form.WHOLE) == 1
        self.numeric = sample.share(Form.WHOLE, Form.DECIMAL, Form.STATE) > 0.5
        self.numeric |= sample.share(Form.TEXT, Form.TIME, Form.CLOCK) == 0
        free = [c for c in self._rest if c not in taken]
        remarks = [c for c in free if vocabulary.REMARK.fullmatch(self.names[c])]
        free = [c for c in free if c not in remarks or sample.filled[c]]
        self.coded = {column for column in free if self._is_coded(column)}
        self.numeric[list(self.coded)] = False
        self._row_numbers = [c for c in free if vocabulary.ROW_NUMBER.fullmatch(self.names[c])]
        free = sorted(set(free) - set(self._row_numbers))
        counters = {column for column in free if self._counts_rows(column)}
        readings = [c for c in free if c not in counters and self.numeric[c] and sample.filled[c]]
        self.free = [c for c in free if c not in counters] if readings else free

    def named(self, pattern: re.Pattern[str]) -> list[int]:
        return [c for c in self._rest if c < self.period and pattern.fullmatch(self.names[c])]

    def spelled(self, columns: list[int] | tuple[int, ...]) -> str:
        """Give columns as an option takes them."""
        names = [self.names[each] for each in columns]
        if any(self.names.count(name) > 1 or not name or "," in name for name in names):
            names = [str(each + 1) for each in columns]
        return shlex.quote(",".join(names))

    def _counts_rows(self, column: int) -> bool:
        """A total can rise by one a row too, but has a unit, or a name that says so."""
        name = self.names[column]
        usual = vocabulary.COUNTER.fullmatch(name)
        leads = column < (self.header.time or 0)
        fewest = max(2 if usual else _FEWEST_COUNTED, 0.9 * len(self.sample))
        if not self._whole[column] or self.sample.filled[column] < fewest:
            return False
        if vocabulary.ROW_ID.fullmatch(name):
            return self.sample.variety(column) == len(self.sample)
        if not (usual or leads) and (
            self.header.units[column] or vocabulary.MEASURED.fullmatch(name)
        ):
            return False
        numbers = self.sample.numbers(column)
        steps = np.diff(numbers[np.isfinite(numbers)])
        if usual:  # the rows of one scan may share its number
            steps = steps[steps != 0]
        elif (steps == 0).any() or self.sample.variety(column) <= len(steps) / 4:
            return False
        by_one = np.count_nonzero((np.abs(steps) if usual or leads else steps) == 1)
        recurs = usual and self.sample.variety(column) <= len(steps) / 4
        return bool(by_one > (0.5 if usual or leads else 0.9) * len(steps) and not recurs)

    def labels(self) -> list[Label]:
        """Give the columns that might name series, in the order in which to try them."""
        if self.options.tag_column:
            return []
        sample, ranked = self.sample, []
        for column in (*self.free, *self._row_numbers):
            name = self.names[column]
            full = sample.filled[column] >= 0.9 * len(sample) or vocabulary.TAG.fullmatch(name)
            prior = self._prior(column) if full and column < self.period else None
            if prior and (variety := sample.variety(column)) > 1:
                numeric = prior in ("number", "named number", "decimal")
                tiebreak = variety if numeric else " " in sample.words(column)[0]
                switch = (
                    prior == "number" and variety == 2 and np.nanmax(sample.numbers(column)) == 1
                )
                label = Label(column, *_PRIORS[prior], numeric, bool(switch) or prior == "decimal")
                ranked.append((list(_PRIORS).index(prior), tiebreak, label))
        origins = [each for each in self.origins[::-1] if sample.variety(each) > 1]
        labels = [label for _, _, label in sorted(ranked)[:_MOST_LABELS]]
        return labels + [Label(each, *_PRIORS["named text"]) for each in origins]

    def _prior(self, column: int) -> str | None:
        name = self.names[column]
        named = "named " if vocabulary.is_identity(name) else ""
        if self._whole[column]:
            measured = vocabulary.VALUE.fullmatch(name) or vocabulary.PART_OF_DAY.fullmatch(name)
            return None if measured else f"{named}number"
        worded = self.sample.counts[column, Form.TEXT] and not self.numeric[column]
        if not (worded or column in self.coded):
            few = (
                self.period <= _WIDEST_DECIMAL
                and self.sample.variety(column) <= len(self.sample) / 4
            )
            return "decimal" if few and self.sample.share(Form.DECIMAL)[column] > 0.5 else None
        aside = vocabulary.UNIT.fullmatch(name) or vocabulary.DESCRIPTION.fullmatch(name)
        return "aside" if aside else f"{named}text"

    def _is_coded(self, column: int) -> bool:
        """Names such as 1A and 21AB look like numbers with units, and G and B like qualities."""
        sample = self.sample
        if sample.counts[column, Form.MARK] == len(sample):
            return all(len(word) == 1 for word in sample.words(column))
        numbers = sample.counts[column, Form.DECIMAL]
        if not numbers or self.period > _WIDEST_CODED or sample.variety(column) > numbers / 2:
            return False
        found = [re.fullmatch(r"\d+([A-Z]+)", word) for word in sample.words(column)]
        return all(found) and not all(vocabulary.is_unit(each[1]) for each in found if each)

    def names_in_words(self) -> list[int]:
        """Give the columns with a text on every row."""
        sample = self.sample
        worded = (sample.share(Form.TEXT) > 0.5) & (sample.filled >= 0.9 * len(sample))
        asides = {*self.named(vocabulary.UNIT), *self.named(vocabulary.DESCRIPTION)}
        worded[list(self.coded)] = True
        return [c for c in self.free if worded[c] and c < self.period and c not in asides]


def _given(names: list[str], wanted: str | None, option: str) -> list[int]:
    return named_columns(names, wanted, option) if wanted and wanted != NO_COLUMN else []


def _period(header: Header) -> int:
    """Give the width of a table that is repeated side by side, or else the whole width."""
    names = header.names
    if names[0] in names[1:]:
        period = names.index(names[0], 1)
        if period > 2 and names == names[:period] * (len(names) // period):
            return period
    return len(names)
