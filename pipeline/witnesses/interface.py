"""The contract between a witness and the arbiter.

A witness is a class, for per-window work, and two kernels, for per-row work:

    score(state, row, step, testimony)   say what each covered tag should read
    learn(state, row, step)              move on by one row, once the arbiter has decided

`score` changes nothing but scratch space and caches: the arbiter calls it again with other tags
distrusted, to see whose absence explains the rest. It writes every field for every tag, testifies
about distrusted and missing tags too, and never uses their readings for another tag. `learn`
takes in trusted, fresh readings only. A witness sets no flag and raises no alarm.
"""

from collections.abc import Generator
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from pipeline.jit import kernel
from pipeline.types import Arrays, Floats, Mask, Records

READING = np.dtype(
    [
        ("value", "f8"),  # NaN if there is no usable number
        ("fresh", "?"),  # a new measurement, not a held or missing one
        ("trusted", "?"),  # implies a finite value
        ("released", "?"),  # trusted again from this row: drop the evidence against it
        ("accepted", "?"),  # the plant has changed: what was learned should follow at once
    ],
    align=True,
)

# Scores are p-values on the normal scale, signed as reading minus expected: on a healthy plant
# they pass 3 as seldom as a standard normal does. They are 0 where there is nothing to say.
TESTIMONY = np.dtype(
    [
        ("expected", "f8"),  # NaN if the tag isn't covered now; never uses its reading in this row
        ("variance", "f8"),  # of a healthy reading about `expected`
        ("sudden", "f8"),  # the score of this reading alone
        ("lasting", "f8"),  # the score of the recent readings together, this one included
        ("rival", "f8"),  # unsigned score of the best process explanation, such as a leak
        ("mimicked", "i1"),  # the sign of an error that a leak would look just like, or 0
    ],
    align=True,
)


class Step(NamedTuple):
    """The time since the last row."""

    seconds: float  # always positive
    periods: float  # in usual periods: about 1, and more after a gap


class History(NamedTuple):
    """Readings to learn from: runs of consecutive rows, oldest first.

    Missing and distrusted readings are NaN, but faults that nobody noticed may remain.
    """

    values: Floats  # rows by tags
    follows: Mask  # whether a row comes one period after the row above it
    period: float  # seconds


Outcome = TypeVar("Outcome")
Job = Generator[None, None, Outcome]  # yields every few milliseconds, so that polling can go on


class Witness(Protocol):
    """Built from an `AssetSpec`, which fixes the shape of every array in `state`."""

    @property
    def state(self) -> Any:
        """A NamedTuple of a few arrays, changed only in place. The engine saves and restores it."""

    def fit(self, history: History) -> Job[Arrays]:
        """Learn from history alone, without reading or changing `state`."""

    def adopt(self, learned: Arrays) -> None:
        """Start to use what `fit` learned. A standing fault must stay visible."""

    def vouchers(self, tag: int) -> list[int]:
        """The other tags that this one is checked against."""


@kernel
def abstain(testimony: Records, tag: int) -> None:
    said = testimony[tag]
    said.expected = said.variance = np.nan
    said.sudden = said.lasting = said.rival = 0.0
    said.mimicked = 0
