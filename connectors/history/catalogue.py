"""The tags that have been met, in any file, and what is known of each."""

from collections import Counter
from enum import IntEnum

import numpy as np

from connectors.history.account import Account
from pipeline.errors import UserError
from pipeline.types import Indices

MOST_FILE_TAGS = 200_000


class Kind(IntEnum):
    """What a cell held."""

    NUMBER = 0
    DOUBTED = 1  # a number, with a word against it
    STATE = 2  # On or Off: a reading only for a tag that has no numbers
    STATUS = 3  # a known word in place of a number
    TEXT = 4
    NULL = 5  # a word for nothing
    EMPTY = 6  # kept only to mark a row with no readings


class Catalogue:
    def __init__(self, account: Account) -> None:
        self._account = account
        self.numbers: dict[str, int] = {}
        self.units: dict[int, str] = {}
        self.descriptions: dict[int, str] = {}
        self.cell_units: dict[int, str] = {}
        self.paired: set[int] = set()  # of a key and a column, which need not belong together
        self.kinds = np.zeros((0, len(Kind)), np.int64)  # cells counted by tag and kind
        self.words: Counter[str] = Counter()  # in place of numbers

    def enter(self, name: str, unit: str, description: str) -> int:
        if len(self.numbers) >= MOST_FILE_TAGS and name not in self.numbers:
            raise UserError(f"there are over {MOST_FILE_TAGS:,} tags. Export fewer at a time.")
        tag = self.numbers.setdefault(name, len(self.numbers))
        if unit and self.units.setdefault(tag, unit) != unit:
            self._account.skip("changes of unit, not converted", 1, f"{name}: {unit}")
        if description:
            self.descriptions.setdefault(tag, description)
        return tag

    def count(self, tags: Indices, kinds: Indices) -> None:
        if grown := len(self.numbers) - len(self.kinds):
            self.kinds = np.pad(self.kinds, ((0, grown), (0, 0)))
        np.add.at(self.kinds.reshape(-1), tags * len(Kind) + kinds, 1)
