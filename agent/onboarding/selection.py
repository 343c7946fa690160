"""Which nodes or rows `--include` and `--exclude` pick."""

import fnmatch
import re
from collections.abc import Sequence

Place = tuple[str, ...]


class Pattern:
    """Names with `*` and `?`, joined by `/`. It picks a node that it ends at, and all below.

    It may begin at any depth, unless it starts with `/`. Case is ignored.
    """

    def __init__(self, text: str) -> None:
        self._anchored = text.startswith("/")
        self._names = [
            re.compile(fnmatch.translate(name.replace("[", "[[]")), re.IGNORECASE)
            for name in text.strip("/").split("/")
        ]

    def picks(self, place: Place) -> bool:
        spare = len(place) - len(self._names)
        starts = range(min(spare, 0) + 1 if self._anchored else spare + 1)
        return any(self._agrees(place[start:]) for start in starts)

    def may_pick_below(self, place: Place) -> bool:
        return not self._anchored or self._agrees(place)

    def _agrees(self, place: Place) -> bool:
        return all(wanted.match(name) for wanted, name in zip(self._names, place, strict=False))


class Selection:
    def __init__(self, include: Sequence[str], exclude: Sequence[str]) -> None:
        self._include = [Pattern(text) for text in include]
        self._exclude = [Pattern(text) for text in exclude]

    def enters(self, place: Place) -> bool:
        if any(pattern.picks(place) for pattern in self._exclude):
            return False
        return not self._include or any(each.may_pick_below(place) for each in self._include)

    def takes(self, place: Place) -> bool:
        return self.enters(place) and (
            not self._include or any(pattern.picks(place) for pattern in self._include)
        )
