"""Read TOML as editors save it, and explain the slips that people make in it."""

import codecs
import math
import re
from pathlib import Path
from typing import Any

import tomli

from pipeline.errors import UserError

LARGEST_CONFIG = 64 << 20
_OTHER_SCRIPT_OR_UTF8 = rb"[\x80-\xff]{3}|[\xc2-\xc5][\x80-\xbf]"
_CURES = (
    (r"[\u201c\u201d\u201e\u2018\u2019]", 'Use straight quotes ("), not curly ones.'),
    (r"[\u00a0\u200b\u3000]", "The line holds a special space: type it again."),
    (r'"[^"]*\\', "Write a backslash twice, or put the text in single quotes."),
    (r"=\s*-?\d+,\d", "Write decimals with a point."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"^\s*(;|//)", "Start a comment with #."),
    (r"^\s*```", "Remove this line."),
    (r"""^\s*[^\s"'=\[#][^"'=]*[^\w\s.=-][^"'=]*=|^\s*\w+ +\w+[^=]*=""", "Put the name in quotes."),
    (r"""^\s*\[[^"']*([^\w\s.\[\]"'-]|\w \w)|^[^="']*[^\x00-\x7f]""", "Put the name in quotes."),
    (r"=\s*(?!true|false)([A-Za-z/]|\d+\.\d+\.)", "Put text in quotes."),
)


class NotFinite:
    """Stands for inf or nan, which no key accepts."""


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST_CONFIG + 1)
    except OSError as error:
        raise UserError(
            f"Can't read the config {path}: {error.strerror}. Name it with -c, or write one "
            "with `tagwarden init`."
        ) from error
    if len(content) > LARGEST_CONFIG:
        raise UserError(f"{path} is over {LARGEST_CONFIG >> 20} MB. Split it between agents.")
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        text = _as_western(content, path, error)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _as_western(content: bytes, path: Path, error: UnicodeDecodeError) -> str:
    """Notepad's "ANSI", where that means an accent or degree sign here and there."""
    text = content.decode("cp1252", errors="replace")
    if "\ufffd" in text or "\0" in text or re.search(_OTHER_SCRIPT_OR_UTF8, content):
        line = content.count(b"\n", 0, error.start) + 1
        raise UserError(f"{path}:{line}: the text is not UTF-8. Save the file as UTF-8.")
    return text


def parse(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomli.loads(text, parse_float=_finite)
    except tomli.TOMLDecodeError as error:
        line = text.split("\n")[error.lineno - 1]
        cure = next((cure for slip, cure in _CURES if re.search(slip, line[:300])), "")
        if re.search("overwrite|twice|Duplicate", error.msg):
            cure = "This name is given twice: remove or rename one."
        raise UserError(
            f"{path}: line {error.lineno}, column {error.colno} is not valid TOML: "
            f"{error.msg}. {cure}".rstrip()
        ) from None
    except (RecursionError, ValueError) as error:
        raise UserError(f"{path}: not valid TOML: {error}") from None


def _finite(text: str) -> float | NotFinite:
    return number if math.isfinite(number := float(text)) else NotFinite()
