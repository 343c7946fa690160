"""The contract between a witness and the arbiter.

A witness is a class, for per-window work, and two kernels, for per-row work:

    score(state, row, step, testimony)   say what each covered tag should read
    learn(state, row, step, testimony)   move on by one row, once the arbiter has decided

`score` changes nothing but scratch space and caches: the arbiter calls it again with other tags
distrusted, to see whose absence explains the rest. It writes every field for every tag, testifies
about distrusted and missing tags too, and never uses their readings for another tag. `learn`
takes in trusted, fresh readings only. A witness keeps no verdict.
"""

from collections.abc import Generator
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pipeline.jit import kernel
from pipeline.spec import AssetSpec
from pipeline.types import Arrays, Floats, Mask, Records

READING = np.dtype(
    [
        ("value", "f8"),  # in the form that is judged; NaN if there is no usable number
        ("accuracy", "f8"),  # the deviation of a sound meter's lasting error; 0 if not declared
        ("fresh", "?"),  # a new measurement, not a held or missing one
        ("trusted", "?"),  # implies a finite value
        ("released", "?"),  # trusted again from this row: drop the evidence against it
        ("accepted", "?"),  # the plant has changed: what tracks it should follow at once
        ("steered", "?"),  # by a setpoint or a new regime, to where nothing has been learned
        ("unasked", "?"),  # in this hearing: its testimony may be left as it is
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
        ("offset", "f8"),  # their mean error, in the tag's unit
        ("rival", "f8"),  # unsigned score of the best process explanation, such as a leak
        ("span", "i4"),  # rows that make one independent look
        ("mimicked", "i1"),  # the sign of an error that a leak would look just like, or 0
    ],
    align=True,
)


class Grounds(IntEnum):
    """What a witness's word rests on, weakest first."""

    OWN = 0  # the tag's own past
    TRACKED = 1  # a learned relation that follows the plant's wander
    LEARNED = 2  # a learned relation that stands still; wear or fouling may change it
    SAME_QUANTITY = 3  # a learned sum or duplicate: mass doesn't wear
    DECLARED = 4  # a balance or a model that the user gave


class Step(NamedTuple):
    """The time since the last row."""

    seconds: float  # always positive
    periods: float  # in usual periods: about 1, and more after a gap


class Means(NamedTuple):
    """The long view of history: means over blocks of rows, oldest first."""

    values: Floats  # blocks by tags
    block: int  # rows
    settled: bool  # it covers a `fit`, or the whole first live period


class History(NamedTuple):
    """Readings to learn from: runs of consecutive rows, oldest first.

    Missing and distrusted readings are NaN, but faults that nobody noticed may remain.
    """

    values: Floats  # rows by tags
    follows: Mask  # whether a row comes one period after the row above it
    period: float  # seconds
    means: Means | None = None  # None while the long view stands as it is
    roles: Records | None = None  # each tag's `Role`; None if all are sensors


Outcome = TypeVar("Outcome")
Job = Generator[None, None, Outcome]  # yields every few milliseconds, so that polling can go on


class Witness:
    """The per-window side of a witness. By default it has nothing to fit."""

    state: Any  # a NamedTuple of a few arrays, which the engine saves and restores

    def __init__(self, spec: AssetSpec) -> None:
        """Start with nothing learned."""

    def fit(self, history: History) -> Job[Arrays]:
        """Learn from history, without reading what changes row by row."""
        yield from ()
        return {}

    def adopt(self, learned: Arrays) -> None:
        """Start to use what `fit` learned. A standing fault must stay visible."""

    def acquit(self, tag: int) -> None:
        """Drop what would stand for days against a mended tag, and keep what was learned."""

    def relearn(self, tags: list[int]) -> None:
        """Take these tags to be right as they now read."""

    def forget(self, tags: list[int]) -> None:
        """Drop all that is known of these tags, which are now judged in another form."""
        self.relearn(tags)

    def vouchers(self, tag: int) -> list[int]:
        """The other tags that this one is checked against."""
        return []

    def finest(self, tag: int) -> float:
        """The deviation by which a slow drift is judged; NaN if no finer than one reading."""
        return np.nan

    def outline(self) -> Arrays:
        """What gives `state` its shape, where the spec alone does not."""
        return {}

    def reshape(self, outline: Arrays) -> None:
        """Take on a saved outline, before `state` is restored."""


class Outside(Witness):
    """A witness that runs as Python, and so is heard once a row, outside the compiled loop."""

    def score(self, row: Records, step: Step, testimony: Records) -> None:
        raise NotImplementedError

    def learn(self, row: Records, step: Step) -> None:
        raise NotImplementedError


@kernel
def abstain(testimony: Records, tag: int) -> None:
    said = testimony[tag]
    said.expected = said.variance = np.nan
    said.sudden = said.lasting = said.offset = said.rival = 0.0
    said.span, said.mimicked = 1, 0


@kernel
def called(row: Records, testimony: Records, tag: int) -> bool:
    """Whether this hearing asks about the tag. If so, what was said of it before is struck out."""
    if not row[tag].unasked:
        abstain(testimony, tag)
    return not row[tag].unasked


@kernel
def loudness(said: Any) -> float:
    """The larger of a testimony's two scores, with its sign."""
    return float(said.sudden if abs(said.sudden) > abs(said.lasting) else said.lasting)
