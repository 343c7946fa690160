"""What is wrong with a config, and on which line."""

import json
import re
from collections import Counter
from collections.abc import Collection
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

Place = tuple[str, ...]

_KEY = r"""[\w-]+|"(?:[^"\\]|\\.)*"|'[^']*'"""
_LINE_START = re.compile(rf"\s*(\[*)\s*((?:{_KEY})(?:\s*\.\s*(?:{_KEY}))*)\s*[=\]]")
_MOST_ALIKE = 20


class Problem(NamedTuple):
    place: Place
    text: str
    warning: bool = False  # if false, the config cannot be used

    @classmethod
    def within(cls, place: Place, sentence: str) -> "Problem":
        """Read a sentence that begins with a key below `place`, such as "web.host: ..."."""
        keys, colon, text = sentence.partition(": ")
        if colon and (" " not in keys or keys.startswith("kpis.")):
            return cls((*place, *keys.split(".")), text)
        return cls((*place, re.split(r"[. ]", sentence)[0]), sentence)


def nearest(word: str, known: Collection[str]) -> str | None:
    folded = {each.casefold(): each for each in known}
    close = get_close_matches(word.casefold()[:100], folded, 1)
    return folded[close[0]] if close else None


def dotted(place: Place) -> str:
    return ".".join(
        key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else json.dumps(key, ensure_ascii=False)
        for key in place
    )


def describe(problems: list[Problem], path: Path, text: str) -> list[str]:
    """Give a line for each problem, in the file's order. One made many times over is counted."""
    lines = key_lines(text) if problems else {}

    def line_of(problem: Problem) -> int:
        place = problem.place
        return next((lines[place[:n]] for n in range(len(place), 0, -1) if place[:n] in lines), 0)

    described, alike = [], Counter[str]()
    for problem in sorted(problems, key=line_of):
        alike[problem.text] += 1
        if alike[problem.text] <= _MOST_ALIKE:
            where = f"{path}:{line_of(problem)}" if line_of(problem) else str(path)
            level = "warning: " if problem.warning else ""
            described.append(f"{where}: {level}{dotted(problem.place)}: {problem.text}")
    return described + [
        f"{path}: and {count - _MOST_ALIKE:,} more times: {text}"
        for text, count in alike.items()
        if count > _MOST_ALIKE
    ]


def key_lines(text: str) -> dict[Place, int]:
    """TOML parsers keep no positions, so find the line on which each key starts."""
    lines: dict[Place, int] = {}
    table: Place = ()
    for number, line in enumerate(text.split("\n"), 1):
        if found := _LINE_START.match(line):
            keys = tuple(
                key[1:-1] if key[0] in "\"'" else key for key in re.findall(_KEY, found[2])
            )
            table, place = (keys, keys) if found[1] else (table, table + keys)
            for length in range(1, len(place) + 1):
                lines.setdefault(place[:length], number)
    return lines
