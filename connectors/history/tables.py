"""Open a file by what it holds, whatever its name ends in."""

import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from connectors.history.account import Account, some
from connectors.history.body import NoData
from connectors.history.cells import (
    BATCH_CELLS,
    HEAD_ROWS,
    Cells,
    Row,
    Table,
    Texts,
    rectangle,
    trimmed_head,
)
from connectors.history.options import ReadOptions
from connectors.history.text import TextTable
from connectors.history.times import looks_like_time
from pipeline.errors import UserError

_BROKEN_WORKBOOK = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, SyntaxError, ValueError)


def open_table(path: Path, options: ReadOptions, account: Account) -> Table:
    if not path.is_file():
        what = "not a regular file" if path.exists() else "no such file"
        raise UserError(f"{what}. Give the path of a CSV, Excel or Parquet file.")
    with path.open("rb") as file:
        magic = file.read(4)
    if not magic:
        raise NoData("the file is empty. Export it again.")
    if magic == b"\xd0\xcf\x11\xe0":
        raise UserError("this is an old (.xls) or locked workbook. Save it as plain .xlsx or CSV.")
    if magic == b"PAR1":
        return ParquetTable(path, account)
    if magic == b"PK\x03\x04":
        return ExcelTable(path, options.sheet, account)
    return TextTable(path, options, account)


class ExcelTable:
    separator = ""

    def __init__(self, path: Path, sheet: str | None, account: Account) -> None:
        self._path = path
        with self._workbook() as book:
            names = [each.title for each in book.worksheets]
            if sheet is not None and sheet not in names:
                raise UserError(f"there is no sheet {sheet!r}. Its sheets are {some(names, 20)}.")
            heads = {
                name: trimmed_head(_rows(book[name])) for name in ([sheet] if sheet else names)
            }
        filled = [name for name, head in heads.items() if any(map(any, head))] or list(heads)
        dated = [name for name in filled if _is_series(heads[name])] or filled
        if len(dated) > 1:
            raise UserError(f"several sheets hold data: {some(dated, 20)}. Pick one with --sheet.")
        self._sheet, self.head = dated[0], heads[dated[0]]
        account.note(f"Excel sheet {self._sheet!r}")

    def batches(self, start: int, width: int) -> Iterator[Cells]:
        with self._workbook() as book:
            total = book[self._sheet].max_row or 1
            source = islice(_rows(book[self._sheet]), start, None)
            while rows := list(islice(source, max(1, BATCH_CELLS // 4 // width))):
                lines = start + 1 + np.arange(len(rows))
                start += len(rows)
                yield rectangle(rows, width, lines, min(start / total, 1))

    @contextmanager
    def _workbook(self) -> Iterator[Any]:
        from openpyxl import load_workbook

        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which we don't read
        try:
            with self._path.open("rb") as file:
                yield load_workbook(file, read_only=True, data_only=True)
        except _BROKEN_WORKBOOK as error:
            message = f"this is not a sound .xlsx workbook ({error}). Unzip it, or save it again."
            raise UserError(message) from error


def _is_series(head: list[Row]) -> bool:
    dated = sum(any(map(looks_like_time, row[:20] + row[-1:])) for row in head)
    return dated >= 2 and dated >= len(head) / 3


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state a wrong size
    for row in sheet.iter_rows(values_only=True):
        yield [_cell_text(cell) for cell in row]


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):  # with an exponent, so that no decimal mark is in doubt
        return repr(cell) if "e" in repr(cell) else f"{cell!r}e0"
    if isinstance(cell, datetime):
        return cell.isoformat()
    return "" if cell is None else str(cell)


class ParquetTable:
    separator = ""

    def __init__(self, path: Path, account: Account) -> None:
        self._path = path
        with self._file() as file:
            names = [name.strip() for name in file.schema_arrow.names]
            count = max(12, min(HEAD_ROWS, BATCH_CELLS // max(len(names), 1)))
            first = next(file.iter_batches(count), None)
            columns = [_column_text(each).to_pylist() for each in first.columns] if first else []
        self.head = trimmed_head([names, *map(list, zip(*columns, strict=True))])
        account.note("Parquet")

    def batches(self, start: int, width: int) -> Iterator[Cells]:
        with self._file() as file:
            done = 0
            for batch in file.iter_batches(max(64, BATCH_CELLS // width), use_threads=False):
                count = batch.num_rows
                by_column = pa.concat_arrays([_column_text(each) for each in batch.columns[:width]])
                by_row = by_column.take(np.arange(count * width).reshape(width, count).T.ravel())
                lines = done + 1 + np.arange(count)
                done += count
                yield Cells(
                    by_row, width, lines, np.zeros(count, np.bool_), done / file.metadata.num_rows
                )

    @contextmanager
    def _file(self) -> Iterator[Any]:
        from pyarrow.parquet import ParquetFile

        try:
            with ParquetFile(self._path, buffer_size=1 << 16, pre_buffer=False) as file:
                yield file
        except (pa.ArrowException, OSError) as error:
            raise UserError(f"the Parquet file is damaged ({error}). Copy it again.") from error


def _column_text(column: Any) -> Texts:
    if pa.types.is_nested(column.type):
        return pa.repeat("(nested)", len(column))
    if pa.types.is_timestamp(column.type) and column.type.tz:
        column = column.cast(pa.timestamp(column.type.unit, "UTC"))
    return column.cast(pa.string()).fill_null("")
