"""Find a table's time columns and header among titles, group names and units."""

import re
from typing import NamedTuple

import numpy as np

from connectors.history.account import some
from connectors.history.cells import Row
from connectors.history.numbers import read_number
from connectors.history.options import ReadOptions
from connectors.history.times import looks_like_time
from pipeline.errors import UserError

TIME_NAME = re.compile(
    r"(date|time|datetime|time ?stamp|ts|t|t_stamp|zeit|zeitstempel|datum|uhrzeit|temps|heure"
    r"|horodatage|fecha|hora|tijd|epoch|unix|elapsed|seconds|minutes|hours)"
    r"([ _/]?(date|time|stamp|string|utc|local|ms|s|sec|min|h))*( ?[(\[].*)?",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|-+|%.{0,4}|°.?|deg ?[cf]?|[ckfva]|[kmg]?(pa|w|wh|v|a|g|m|l|j|va|var)|m?bar[ag]?"
    r"|psi[ag]?|pp[mb]|rpm|hz|cm|t|ph|ntu|gpm|m[3³]|[^\W\d]{1,4}[23²³]?/[^\W\d]{1,3}[23²³]?",
    re.IGNORECASE,
)
_UNITS_LABEL = re.compile(r"(eng\w*\.? ?)?units?|einheit|unités?|uom", re.IGNORECASE)
_ROWS_TO_JUDGE_BY = 40


class Header(NamedTuple):
    names: Row
    units: Row
    start: int  # the first row below it
    sample: list[Row]  # the first rows of data, as wide as `names`
    time: int | None  # the leading time column


def is_number(text: str) -> bool:
    return not np.isnan(
        read_number(text, "point")[0] if "." in text else read_number(text, "comma")[0]
    )


def find_column(names: Row, wanted: str, option: str) -> int:
    folded = [name.casefold() for name in names]
    if wanted.casefold() not in folded:
        listed = some([name for name in names if name], 12)
        raise UserError(f"{option} {wanted}: there is no such column. There are {listed}.")
    return folded.index(wanted.casefold())


def find_header(head: list[Row], options: ReadOptions) -> Header:
    width = max(map(len, head), default=0)
    rows = [row + [""] * (width - len(row)) for row in head]
    time = _time_column(rows, options)
    dated = [_is_data(row, time) for row in rows]
    if time is not None and any(looks_like_time(row[time]) for row in rows):
        dated = [looks_like_time(row[time]) for row in rows]
    first = _first_data_row(rows, dated, time)
    above = [place for place in range(first) if not dated[place] and any(rows[place])]
    if not above:
        raise UserError("no row names the columns. Put the tags' names above the first data row.")
    place = max(above, key=lambda each: _likeness_to_names(rows[each], time))
    below = [each for each in above if each > place]
    sample = [row for each, row in enumerate(rows) if dated[each] and each > place]
    names = _names(rows[place], sample, time)
    units = next((rows[each] for each in below if _is_units(rows[each])), [""] * width)
    return Header(
        names,
        [unit.strip("[]()- ") for unit in units[: len(names)]],
        max([place, *below]) + 1,
        [row[: len(names)] for row in sample],
        time,
    )


def _time_column(rows: list[Row], options: ReadOptions) -> int | None:
    if options.time_column:
        wanted = options.time_column.casefold()
        names = next((row for row in rows if wanted in map(str.casefold, row)), rows[0])
        return find_column(names, options.time_column, "--time-column")
    filled = [row for row in rows if any(row)]
    spread = filled[:: len(filled) // _ROWS_TO_JUDGE_BY + 1]
    counts = [sum(map(looks_like_time, column)) for column in zip(*spread, strict=True)]
    named = [
        column
        for row in filled[:_ROWS_TO_JUDGE_BY]
        if sum(map(bool, row)) > 1
        for column, name in enumerate(row)
        if TIME_NAME.fullmatch(name)
    ]
    most = max(counts, default=0)
    if most > len(spread) / 4 or (most and not named):
        dated = [column for column, count in enumerate(counts) if count >= most / 2]
        return next((column for column in dated if column in named), dated[0])
    if named:  # one called T may be a temperature
        return max(named, key=lambda column: all(row[column] != "T" for row in filled))
    if options.time_unit or (filled and not filled[0][0] and _holds_dates(filled[-1][0])):
        return 0
    if options.period or len(filled) < 2:
        return None
    raise UserError(
        f"no column holds times (the last row read begins {some(filled[-1][:3])}). Name it with "
        "--time-column, or give the seconds between rows with --period."
    )


def _holds_dates(text: str) -> bool:
    return read_number(text.replace(",", "."), "point")[0] > 30_000


def _is_data(row: Row, time: int | None) -> bool:
    if time is None:
        return any(cell and not read_number(cell.replace(",", "."), "point")[1] for cell in row)
    return is_number(row[time])


def _first_data_row(rows: list[Row], dated: list[bool], time: int | None) -> int:
    """A line such as "Exported, 2024-01-31" has a time too, but no reading."""
    candidates = [place for place, is_dated in enumerate(dated) if is_dated]
    if not candidates:
        example = rows[-1][time or 0] if len(rows) > 1 and any(rows[-1]) else ""
        found = f" (a time such as {example!r} is not understood)" if example else ""
        raise UserError(
            f"there are no rows of data{found}. Each needs a date and time, such as "
            "2024-01-31 13:00:00."
        )
    for place in candidates:
        if any(is_number(cell) for column, cell in enumerate(rows[place]) if column != time):
            return place
    return candidates[0]


def _is_units(row: Row) -> bool:
    cells = [cell for cell in row if cell]
    labelled = any(_UNITS_LABEL.fullmatch(cell) for cell in cells[:1])
    return labelled or sum(bool(_UNIT.fullmatch(cell)) for cell in cells) >= len(cells) / 2


def _likeness_to_names(row: Row, time: int | None) -> tuple[int, bool, int]:
    others = [cell for column, cell in enumerate(row) if cell and column != time]
    names_time = time is not None and bool(TIME_NAME.fullmatch(row[time]))
    if names_time:
        return len(others), True, len(set(others))
    words = row[0].split()
    if sum(map(bool, row)) == 1 and len(words) > 1 and TIME_NAME.fullmatch(words[0]):
        return 1, True, 1
    return len({cell for cell in others if not _UNIT.fullmatch(cell)}), False, 0


def _names(header: Row, sample: list[Row], time: int | None) -> Row:
    """Give a name, perhaps empty, for each column in use."""
    used = sorted(_last_filled(row) for row in sample)[len(sample) // 2]
    words = header[0].split()
    if _last_filled(header) == 1 and 1 < used <= len(words) and TIME_NAME.fullmatch(words[0]):
        spare = len(words) - used  # the header alone is split by spaces
        return [" ".join(words[: spare + 1]), *words[spare + 1 :]]
    named = max(_last_filled(header), (time or 0) + 1)
    if used > named:
        raise UserError(
            f"rows have {used} cells, but only {named} columns have names. Name every column. "
            "If commas mark both decimals and columns, export with semicolons."
        )
    return [" ".join(name.split()) if "\n" in name else name for name in header[:named]]


def _last_filled(row: Row) -> int:
    return next((len(row) - back for back, cell in enumerate(reversed(row)) if cell), 0)
