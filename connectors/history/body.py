"""Find the rows of data among a file's first rows, and the column whose times mark them."""

from typing import NamedTuple

import numpy as np

from connectors.history import vocabulary
from connectors.history.account import some
from connectors.history.cells import Row
from connectors.history.options import ReadOptions
from connectors.history.preamble import stated_start, stated_step
from connectors.history.sample import Form, Sample
from connectors.history.times import calendar_unit
from pipeline.errors import UserError
from pipeline.types import Indices, Mask

_MOST_DETAILS = 3  # dated rows that may describe an export and not belong to it


class NoData(UserError):
    """A file that holds no table of readings, and so may be passed over in a folder."""


class Body(NamedTuple):
    time: int | None
    rows: Indices  # of the head, rising


def find_column(names: Row, wanted: str, option: str) -> int:
    """Find a column by its name, or else by its number from 1."""
    folded = [name.casefold() for name in names]
    if wanted in names:
        return names.index(wanted)
    if wanted.strip().casefold() in folded:
        return folded.index(wanted.strip().casefold())
    if wanted.isdecimal() and 1 <= int(wanted[:9]) <= len(names):
        return int(wanted) - 1
    listed = some([name for name in names if name], 12)
    raise UserError(f"{option} {wanted}: there is no such column. There are {listed}.")


def find_body(rows: list[Row], head: Sample, options: ReadOptions) -> Body:
    forms = head.forms.copy()
    forms[: max(options.header_rows, default=0)] = Form.EMPTY
    numbers, dated = np.isin(forms, (Form.WHOLE, Form.DECIMAL)), forms == Form.TIME
    counting = numbers | (forms == Form.CLOCK)
    filled = np.flatnonzero((forms != Form.EMPTY).any(axis=1))
    if not len(filled):
        raise _no_rows(rows, None)
    lengths, starts = _longest_runs(numbers, filled)
    longest = int(lengths.max())
    # Dates above the longest run of numbers only describe the export.
    counts = dated[starts[lengths.argmax()] if longest else 0 :].sum(axis=0)
    if counts.max() >= min(3, max(1, longest / 2)):
        columns = np.flatnonzero(counts >= counts.max() / 2).tolist()
        time = next((c for c in columns if _last_naming(rows, c, len(rows)) >= 0), columns[0])
        places = np.flatnonzero(dated[:, columns].any(axis=1))
        return Body(time, _without_details(rows, places, numbers, time))
    lengths, starts = _longest_runs(counting, filled)
    counted = _counted_time(rows, head, lengths, starts, options)
    if counted is None:
        plain = numbers.sum(axis=1) > (forms == Form.TEXT).sum(axis=1) / 4
        top = starts[lengths.argmax()]
        plain[: top if stated_step(rows[:top]) else 0] = False
        places = np.flatnonzero(plain)
    else:
        named = _last_naming(rows, counted, starts[counted])
        first = named + 1 if named >= 0 else starts[counted]
        places = first + np.flatnonzero(counting[first:, counted])
    if not len(places):
        raise _no_rows(rows, counted)
    return Body(counted, places)


def _longest_runs(cells: Mask, rows: Indices) -> tuple[Indices, Indices]:
    """Give the length and the first row of each column's longest run, among these rows."""
    total: Indices = np.cumsum(cells[rows], axis=0)
    run: Indices = total - np.maximum.accumulate(np.where(cells[rows], 0, total), axis=0)
    lengths, ends = run.max(axis=0), len(rows) - 1 - run[::-1].argmax(axis=0)
    return lengths, np.append(rows, rows[-1] + 1)[ends - lengths + 1]


def _last_naming(rows: list[Row], column: int, before: int) -> int:
    """Give the last row that calls this column a time, or -1."""
    naming = (each for each in range(before)[::-1] if vocabulary.TIME.fullmatch(rows[each][column]))
    return next((each for each in naming if sum(map(bool, rows[each])) > 1), -1)


def _without_details(rows: list[Row], places: Indices, numbers: Mask, time: int) -> Indices:
    """Leave out lines such as "Exported, 2024-01-31", and a small table above the real one."""
    places = places[int(numbers[places].any(axis=1).argmax()) :]
    for gap in np.flatnonzero(np.diff(places[: _MOST_DETAILS + 1]) > 1)[::-1].tolist():
        above, below = rows[places[gap]], rows[places[gap + 1]]
        for row in rows[places[gap] + 1 : places[gap + 1]]:
            heads = row[time] and sum(map(bool, row)) >= max(2, sum(map(bool, below)))
            differs = vocabulary.ABOUT_TIME.fullmatch(row[time]) or extent(above) > extent(row)
            if heads and differs and row not in rows[: places[0]]:
                return places[gap + 1 :]
    return places


def extent(row: Row) -> int:
    return next((len(row) - back for back, cell in enumerate(reversed(row)) if cell), 0)


def _counted_time(
    rows: list[Row], head: Sample, lengths: Indices, starts: Indices, options: ReadOptions
) -> int | None:
    """Find the column that counts time, in a table with no dates."""
    if options.time_column:
        wanted = options.time_column.casefold()
        last = rows[max(starts[lengths.argmax()] - 1, 0)]
        names = next((row for row in rows[::-1] if wanted in map(str.casefold, row)), last)
        return find_column(names, options.time_column, "--time-column")
    tops = np.where(lengths > 0, starts, starts[lengths.argmax()]).tolist()
    named = {c: row for c, top in enumerate(tops) if (row := _last_naming(rows, c, top)) >= 0}
    if named:  # one called T may be a temperature
        return max(named, key=lambda c: (rows[named[c]][c] != "T", named[c], lengths[c] > 0))
    first = head.numbers(0)[starts[0] :]
    if options.time_unit or (lengths[0] and not rows[0][0] and first[0] > 30_000):
        return 0
    if options.period or sum(map(any, rows)) < 2:
        return None
    columns = np.flatnonzero(lengths >= max(2, lengths.max() / 2)).tolist()
    started = bool(options.start_time or stated_start(rows[: starts[lengths.argmax()]]))
    step = stated_step(rows[: starts[lengths.argmax()]]) if started else None
    likely: list[tuple[bool, bool, int]] = []
    for column in columns[:20] + columns[20:][-1:]:
        counts = head.numbers(column)[starts[column] :][: lengths[column]]
        rises = np.mean(np.diff(counts) < 0) < 0.2
        above = [row[column] for row in rows[: starts[column]] if extent(row) > columns[-1]]
        hinted = any(map(vocabulary.ABOUT_TIME.fullmatch, above))
        epoch = calendar_unit(counts[0]) not in (None, "excel") and np.ptp(counts) < counts[0] / 5
        if (epoch and (hinted or np.ptp(counts))) or (
            rises and (hinted or (started and not column and not counts[0]))
        ):
            likely.append((not epoch, not hinted, column))
    if likely or step:
        return min(likely)[2] if likely else None
    last = next(row for row in rows[::-1] if any(row))
    timely = np.isin(head.forms, (Form.TIME, Form.CLOCK)).sum() > _MOST_DETAILS
    raise (UserError if timely or lengths.max() > len(rows) / 2 else NoData)(
        f"no column holds times (the last row read begins {some(last[:3])}). Name it with "
        "--time-column, or give the seconds between rows with --period."
    )


def _no_rows(rows: list[Row], time: int | None) -> UserError:
    example = rows[-1][time or 0] if len(rows) > 1 and any(rows[-1]) else ""
    found = f" (a time such as {example!r} is not understood)" if example else ""
    return (UserError if any(map(str.isdigit, example)) else NoData)(
        f"there are no rows of data{found}. Each needs a date and time, such as "
        "2024-01-31 13:00:00."
    )
