"""Find the names, units and descriptions of a table's columns among the rows above its data."""

from typing import NamedTuple

import numpy as np

from connectors.history import vocabulary
from connectors.history.body import Body, extent, find_body
from connectors.history.cells import Row
from connectors.history.options import ReadOptions
from connectors.history.sample import Form, Sample
from pipeline.errors import UserError

_MOST_HEADER_ROWS = 40
_SETTINGS_ROW = 0.5  # a row with fewer different cells than this share describes no column


class Header(NamedTuple):
    names: Row
    headings: Row  # the chief row of names, as written
    units: Row
    descriptions: Row
    line: int  # of the headings, from 1
    start: int  # the first row of data
    time: int | None  # a column that holds times
    above: list[Row]  # every row above the data


def find_header(head: list[Row], options: ReadOptions) -> tuple[Header, list[Row]]:
    """Give the header, and the first rows of data."""
    width = max([1, *map(len, head)])
    rows = [row + [""] * (width - len(row)) for row in head]
    given = [number - 1 for number in options.header_rows]
    if not all(place < len(rows) and any(rows[place]) for place in given):
        raise UserError(f"--header-row {options.header_row}: there are no names on that line.")
    cells = Sample.of(rows, width)
    body = find_body(rows, cells, options)
    block = _Block(rows, cells, body)
    place = given[-1] if given else block.names_row()
    start = next(each for each in range(place + 1, len(rows)) if block.holds_data(each))
    data = [rows[each] for each in body.rows]
    beside = [each for each in block.around(place, start) if each not in given]
    units = block.units_row(beside, place)
    spare = [each for each in beside if each != units]
    parts = given or block.naming_rows(place, spare if units is None else [*spare, units])
    described = block.descriptions_row([each for each in spare if each not in parts], place)
    headings = _headings(rows[place], [rows[each] for each in parts], data, body.time)
    width = len(headings)
    names = headings if len(parts) == 1 else block.joined(parts, headings)
    written = [""] * width if units is None else [_bare_unit(each) for each in rows[units]]
    header = Header(
        names,
        headings,
        [unit or vocabulary.unit_in(name) for unit, name in zip(written, headings, strict=False)],
        [""] * width if described is None else rows[described][:width],
        place + 1,
        start,
        body.time,
        [row[: extent(row)] for row in rows[:start]],
    )
    return header, [row[:width] for row in data]


class _Block:
    """The rows above the data, each judged by how well it lines up with the data's columns."""

    def __init__(self, rows: list[Row], cells: Sample, body: Body) -> None:
        self._rows, self._forms, self._time = rows, cells.forms, body.time
        self._dated = cells.forms[:, body.time or 0] == cells.forms[body.rows[0], body.time or 0]
        self._first = int(body.rows[0])
        self._width = max(extent(rows[each]) for each in body.rows)
        forms = cells.forms[body.rows]
        timed = np.asarray(np.isin(forms, (Form.TIME, Form.CLOCK)).any(axis=0))
        if body.time is not None:
            timed[body.time] = True
        self._times = np.flatnonzero(timed).tolist()
        self._columns = np.flatnonzero((forms != Form.EMPTY).any(axis=0) & ~timed).tolist()

    def holds_data(self, place: int) -> bool:
        """A time that can't be read, or has no number beside it, still begins the data."""
        dated = self._time is not None and bool(self._dated[place])
        figures = self._rows[place][self._time or 0][:1].isdigit() and self._cells(place)
        return place >= self._first or dated or any(map(_is_figure, figures or []))

    def names_row(self) -> int:
        above = [each for each in range(self._first) if any(self._rows[each])]
        if self._time is not None:
            above = [each for each in above if not self._dated[each]]
        if not above:
            raise UserError(
                "no row names the columns. Put the tags' names above the first data row."
            )
        place = max(above[-_MOST_HEADER_ROWS:], key=self._likeness_to_names)
        return place - 1 if place and self._are_units_under_names(place) else place

    def _are_units_under_names(self, place: int) -> bool:
        """Some exports name the time beside the units, and the tags in the row above."""
        cells, over = self._cells(place), self._rows[place - 1]
        if not all(map(vocabulary.is_unit, cells)) or all(len(cell) == 1 for cell in cells):
            return False
        titled = len(self._columns) == 1 and over[self._time or 0]
        named = len(set(self._cells(place - 1))) == len(self._columns)
        return named and not titled and extent(over) <= self._width

    def _cells(self, place: int) -> Row:
        return [cell for column in self._columns if (cell := self._rows[place][column])]

    def _likeness_to_names(self, place: int) -> tuple[int, ...]:
        row, forms = self._rows[place], self._forms[place]
        if _is_split_by_spaces(row) and not any(map(any, self._rows[place + 1 : self._first])):
            return True, 1, 0, True
        labels = [row[column] for column in self._times]
        names_time = any(map(vocabulary.TIME.fullmatch, labels))
        timely = names_time or any(map(vocabulary.ABOUT_TIME.fullmatch, labels))
        cells = [
            row[column]
            for column in self._columns
            if row[column] and forms[column] not in (Form.TIME, Form.CLOCK)
            if names_time
            or not (_is_figure(row[column]) or (_is_setting(row[column]) and not timely))
        ]
        return (
            timely and 2 * len(cells) >= max(len(self._columns), 1),
            len(cells),
            -sum(map(_is_setting, cells)),
            names_time,
            extent(row) <= self._width,
            -sum(not any(each) for each in self._rows[place : self._first]),  # blank lines below
            len(set(cells)),
        )

    def around(self, place: int, start: int) -> list[int]:
        """Give the other rows of the header, the nearest first."""
        top = place
        while top and place - top < _MOST_HEADER_ROWS and any(self._rows[top - 1]):
            if extent(self._rows[top - 1]) > max(self._width, extent(self._rows[place])):
                break
            top -= 1
        others = [each for each in range(top, start) if each != place and self._cells(each)]
        return sorted(others, key=lambda each: abs(each - place))

    def units_row(self, others: list[int], place: int) -> int | None:
        for each in others:
            if vocabulary.UNIT.fullmatch(self._rows[each][0]):
                return each
        for each in others:
            cells = self._cells(each)
            beside = each > place or not self._rows[each][0]
            if beside and sum(map(vocabulary.is_unit, cells)) >= len(cells) / 2:
                return each
        return None

    def descriptions_row(self, others: list[int], place: int) -> int | None:
        for each in others:
            if vocabulary.DESCRIPTION.fullmatch(self._rows[each][0]):
                return each
        for each in others:
            cells, label = self._cells(each), self._rows[each][self._time or 0]
            varied = len(set(cells)) > _SETTINGS_ROW * len(self._columns)
            prose = not label or any(" " in cell for cell in cells)
            if each > place and varied and prose and not any(map(_is_figure, cells)):
                return each
        return None

    def naming_rows(self, place: int, others: list[int]) -> list[int]:
        """Take in further rows for as long as they tell apart columns of one name."""

        def variety(places: list[int]) -> int:
            rows = [self._spread(each) for each in places]
            return len({tuple(row[column] for row in rows) for column in self._columns})

        chosen = [place]
        for each in others:
            if variety([*chosen, each]) > variety(chosen):
                chosen.append(each)
        return sorted(chosen)

    def _spread(self, place: int) -> Row:
        """A merged cell is saved in the first of its columns."""
        row = list(self._rows[place])
        for column in range(1, len(row)):
            row[column] = row[column] or row[column - 1]
        return row

    def joined(self, places: list[int], headings: Row) -> Row:
        names, rows = list(headings), [self._spread(each) for each in places]
        for column in range(len(names)):
            if column in self._columns or not headings[column]:
                parts = list(dict.fromkeys(row[column] for row in rows if row[column]))
                telling = [part for part in parts if not vocabulary.VALUE.fullmatch(part)]
                names[column] = "/".join(telling or parts)
        return names


def _is_split_by_spaces(row: Row) -> bool:
    """Say whether this is a header such as "date time value", above rows with real separators."""
    words = row[0].split()
    return extent(row) == 1 and len(words) > 1 and bool(vocabulary.TIME.fullmatch(words[0]))


def _is_setting(cell: str) -> bool:
    """A lone letter is as likely a name as a unit."""
    return bool(vocabulary.DATA_TYPE.fullmatch(cell)) or (
        vocabulary.is_unit(cell) and not (len(cell) == 1 and cell.isalpha())
    )


def _is_figure(cell: str) -> bool:
    return not cell.strip("+-.,0123456789")


def _bare_unit(cell: str) -> str:
    unit = cell.strip("[]()- ")
    return "" if unit.lower() == "none" else unit


def _headings(header: Row, naming: list[Row], data: list[Row], time: int | None) -> Row:
    """Give a name, perhaps empty, for each column in use."""
    used = sorted(map(extent, data))[len(data) // 2]
    words = header[0].split()
    if _is_split_by_spaces(header) and 1 < used <= len(words):
        spare = len(words) - used
        return [" ".join(words[: spare + 1]), *words[spare + 1 :]]
    named = max(*map(extent, naming), (time or 0) + 1)
    if used > named:
        raise UserError(
            f"rows have {used} cells, but only {named} columns have names. Name every column, or "
            "give the line of names with --header-row. If commas mark both decimals and columns, "
            "export with semicolons."
        )
    return [" ".join(name.split()) if "\n" in name else name for name in header[:named]]
