"""Delimited text, in whatever encoding and with whatever separator it was saved."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from connectors.history.account import Account
from connectors.history.cells import (
    BATCH_CELLS,
    HEAD_ROWS,
    Cells,
    Row,
    Texts,
    rectangle,
    trimmed_head,
)
from connectors.history.options import ReadOptions
from connectors.history.times import looks_like_time
from pipeline.errors import UserError

SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_PAGES = ["cp1251", "cp1253", "cp1252", "cp932", "gb18030", "cp949", "cp950"]
_PIECE = 1 << 20
_CLOCK = re.compile(r"\d:\d\d")


class TextTable:
    def __init__(self, path: Path, options: ReadOptions, account: Account) -> None:
        self._path = path
        self._encoding = options.encoding or self._detect_encoding(account)
        with self._open_text() as (text, _):
            sample = text.readlines(4 * _PIECE)[:HEAD_ROWS]
        if any("\0" in line for line in sample[:3]):
            raise UserError("this is not a table. Give a CSV, Excel (.xlsx) or Parquet file.")
        self.separator = _named_separator(options.separator) or _detect_separator(sample)
        with self._open_text() as (text, _):
            self.head = trimmed_head(
                csv.reader(text, delimiter=self.separator, skipinitialspace=True)
            )
        name = SEPARATORS.get(self.separator, repr(self.separator))
        account.note(f"{name}-separated text in {self._encoding.removesuffix('-sig')}")

    def batches(self, start: int, width: int) -> Iterator[Cells]:
        size = max(self._path.stat().st_size, 1)
        with self._open_text() as (text, raw):
            reader = csv.reader(text, delimiter=self.separator, skipinitialspace=True)
            list(islice(reader, start))
            before = reader.line_num
            while texts := list(islice(text, max(1, BATCH_CELLS // max(width, 4)))):
                lines = before + 1 + np.arange(len(texts))
                if (cells := self._split_plain(texts, width)) is not None:
                    before += len(texts)
                    yield Cells(cells, width, lines, np.zeros(len(texts), bool), raw.tell() / size)
                    continue
                reader = csv.reader(chain(texts, text), reader.dialect)
                rows = list(islice(reader, len(texts)))
                lines = lines[: len(rows)]
                if reader.line_num != len(rows):
                    lines += self._extra_lines(rows, before, width)
                before += reader.line_num
                yield rectangle(rows, width, lines, raw.tell() / size)

    def _split_plain(self, texts: list[str], width: int) -> Texts | None:
        """Split lines in bulk, if they have no quotes and are all of the table's width."""
        if self.separator == " " or '"' in "".join(texts):
            return None
        rows = pc.split_pattern(pa.array(texts, pa.string()), self.separator)
        return rows.flatten() if (rows.value_lengths().to_numpy() == width).all() else None

    def _extra_lines(self, rows: list[Row], before: int, width: int) -> list[int]:
        """Count line ends inside quotes, which are fine unless a stray quote swallowed rows."""
        extra = [0]
        for place, row in enumerate(rows):
            inner = [line for cell in row for line in cell.split("\n")[1:]]
            for line in inner:
                cells = line.split(self.separator)
                if len(cells) >= width and any(map(looks_like_time, cells)):
                    number = before + 1 + place + extra[-1]
                    raise UserError(f"line {number} opens a quote and never closes it. Remove it.")
            extra.append(extra[-1] + len(inner))
        return extra[:-1]

    @contextmanager
    def _open_bytes(self) -> Iterator[tuple[BinaryIO, BinaryIO]]:
        with self._path.open("rb") as raw:
            packed = raw.peek(2).startswith(b"\x1f\x8b")
            try:
                yield cast(BinaryIO, gzip.GzipFile(fileobj=raw)) if packed else raw, raw
            except (EOFError, zlib.error, gzip.BadGzipFile) as error:
                raise UserError(f"the gzip file is damaged ({error}). Copy it again.") from error

    @contextmanager
    def _open_text(self) -> Iterator[tuple[io.TextIOWrapper, BinaryIO]]:
        encoding = "utf-8-sig" if self._encoding.lower() in ("utf-8", "utf8") else self._encoding
        with self._open_bytes() as (content, raw):
            try:
                text = io.TextIOWrapper(content, encoding, errors="replace")
            except LookupError:
                raise UserError(f"--encoding {encoding} is unknown. Try cp1252.") from None
            try:
                yield text, raw
            except csv.Error as error:
                message = f"a cell never ends ({error}). Look for a quote that is not closed."
                raise UserError(message) from error
            except UnicodeError as error:
                raise UserError(f"it is not in {encoding} ({error}). Check --encoding.") from error

    def _detect_encoding(self, account: Account) -> str:
        with self._open_bytes() as (content, _):
            piece = content.read(_PIECE)
            if marked := _marked_encoding(piece):
                return marked
            decoder = codecs.getincrementaldecoder("utf-8")()
            try:
                while piece:
                    decoder.decode(piece)
                    piece = content.read(_PIECE)
            except UnicodeDecodeError:
                account.note("the encoding is a guess: give --encoding if names look wrong")
                return "utf-8" if _is_mostly_utf8(piece) else _code_page(piece)
        return "utf-8"


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", start[1:400:2]), ("utf-16-be", start[:400:2])):
        if high_bytes.count(0) > 0.6 * len(high_bytes):
            return encoding
    return None


def _is_mostly_utf8(piece: bytes) -> bool:
    text = piece.decode(errors="replace")
    return len(re.findall(r"[^\x00-\x7f\ufffd]", text)) >= 3 * text.count("\ufffd")


def _code_page(piece: bytes) -> str:
    """Western text has accents here and there; other scripts have whole words of high bytes."""
    if not re.search(rb"[\x80-\xff]{3}", piece):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = b" ".join(dict.fromkeys(re.findall(rb'[^,;\t\r\n"]*[\x80-\xff][^,;\t\r\n"]*', piece)))
    best = from_bytes(words, cp_isolation=_WINDOWS_PAGES).best()
    return best.encoding if best else "cp1252"


def _named_separator(given: str | None) -> str | None:
    named = {name: mark for mark, name in SEPARATORS.items()} | {"\\t": "\t"}
    if given is None or (len(given) == 1 and given not in '"\r\n'):
        return given
    if given not in named:
        raise UserError(f"--separator takes one character or one of: {', '.join(named)}.")
    return named[given]


def _detect_separator(lines: list[str]) -> str:
    """Take the first that splits most lines. Commas come late: they may be decimal marks."""
    if lines and (declared := re.fullmatch(r'"?sep=([^"\n])"?\s*', lines[0], re.IGNORECASE)):
        return declared[1]
    names = next((line for line in lines[::-1] if line.strip() and not _CLOCK.search(line)), "")
    if "," in names and ";" not in names:  # then those in 08:00:00;250 come before milliseconds
        lines = [re.sub(r"(:\d\d);(\d{3})\b", r"\1.\2", line) for line in lines]
    lines = [line[:100_000] for line in lines if re.search(r"\d", line)][-50:] or lines[:1]
    shares = {}
    for separator in SEPARATORS:
        rows = (next(csv.reader([line], delimiter=separator)) for line in lines)
        shares[separator] = sum(len(row) > 1 for row in rows) / max(len(lines), 1)
    for least in (0.9, 0.5):
        for separator, share in shares.items():
            if share >= least and separator != " ":
                return separator
    return " " if shares[" "] >= 0.5 else ","
