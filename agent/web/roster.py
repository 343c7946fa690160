"""Every tag's present status in one array, so that 60,000 can be searched and ranked at once."""

from collections.abc import Iterator, Mapping
from functools import lru_cache

import numpy as np

from pipeline.spec import TagSpec
from pipeline.types import FAULT_NAMES, STATUS_NAMES, Fault, Indices, Mask, Results, Status

MOST_WORDS = 6  # of a search


class Roster:
    def __init__(self, tags: Mapping[str, Mapping[str, TagSpec]]) -> None:
        self.assets = list(tags)
        self._tags = [tag for names in tags.values() for tag in names]
        self._about = [spec.description for specs in tags.values() for spec in specs.values()]
        sizes = [len(names) for names in tags.values()]
        ends = np.cumsum(sizes).tolist()
        self._places = {a: slice(end - n, end) for a, n, end in zip(tags, sizes, ends, strict=True)}
        self._owner = np.repeat(np.arange(len(sizes)), sizes)
        self._status = np.full(len(self._tags), Status.UNCHECKED, np.uint8)
        self._fault = np.zeros(len(self._tags), np.uint8)
        self._checked = np.ones(len(self._tags), bool)
        self._sensor = np.array(
            [s.role == "sensor" for t in tags.values() for s in t.values()], bool
        )
        self._named = lru_cache(maxsize=2 * MOST_WORDS)(self._find_name)

    def take(self, asset: str, results: Results) -> None:
        place = self._places[asset]
        self._status[place] = results.status[0]
        self._fault[place] = results.fault[0]
        if results.checked is not None:
            self._checked[place] = results.checked[0]

    def alone(self) -> Mask:
        """The sensors that pass as good, though nothing could have found a bias in them."""
        return np.asarray(self._sensor & ~self._checked & (self._lasting() == Status.GOOD), bool)

    def counts(self) -> Indices:
        """Assets by statuses. A spike counts as good: one sample says nothing of a sensor."""
        cells = self._owner * len(Status) + self._lasting()
        return np.bincount(cells, minlength=len(self.assets) * len(Status)).reshape(-1, len(Status))

    def search(self, text: str, asset: str | None = None) -> Indices:
        """The tags that match every word by name, description, asset or state, worst first."""
        found = np.zeros(len(self._tags), bool)
        found[slice(None) if asset is None else self._places[asset]] = True
        for word in text.casefold().split()[:MOST_WORDS]:
            found &= self._named(word) | self._in_state(word)
        matches = np.flatnonzero(found)
        return matches[np.argsort(Status.BAD.value - self._lasting()[matches], kind="stable")]

    def names(self, matches: Indices) -> Iterator[tuple[str, str]]:
        return ((self.assets[self._owner[at]], self._tags[at]) for at in matches)

    def owners(self, matches: Indices) -> list[int]:
        """The assets of these tags, in the order of their first tags."""
        owners, firsts = np.unique(self._owner[matches], return_index=True)
        return [int(owner) for owner in owners[np.argsort(firsts)]]

    def statuses(self) -> Iterator[tuple[str, str, int]]:
        for owner, tag, status in zip(self._owner, self._tags, self._status.tolist(), strict=True):
            yield self.assets[owner], tag, status

    def _lasting(self) -> Indices:
        return np.where(self._fault == Fault.SPIKE.value, Status.GOOD.value, self._status)

    def _find_name(self, word: str) -> Mask:
        pairs = zip(self._tags, self._about, strict=True)
        in_tag = np.array([word in f"{tag} {about}".casefold() for tag, about in pairs], bool)
        in_asset = np.array([word in asset.casefold() for asset in self.assets], bool)
        return np.asarray(in_tag | in_asset[self._owner], bool)

    def _in_state(self, word: str) -> Mask:
        if word == "alone":
            return self.alone()
        statuses = np.array([word == name for name in STATUS_NAMES])
        faults = np.array([word in (name, *(name or "").split("_")) for name in FAULT_NAMES])
        return np.asarray(statuses[self._status] | faults[self._fault], bool)
