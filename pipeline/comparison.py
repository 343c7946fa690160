"""What a tag is compared with, by name, so that evidence can be put in plain words."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pipeline.types import Floats
from pipeline.witnesses.balances.witness import BalanceWitness
from pipeline.witnesses.interface import Witness
from pipeline.witnesses.sums.witness import SumsWitness

NAMED = 5  # tags in a sentence


class Comparison(NamedTuple):
    peers: tuple[str, ...] = ()
    total: str = ""  # what it should equal, such as "north + south", if that is a short sum

    @property
    def words(self) -> str:
        """To follow "above" or "below". Empty if there are no peers."""
        return self.total or (f"what is expected from {listed(self.peers)}" if self.peers else "")


def listed(names: Sequence[str]) -> str:
    """
    >>> listed("abc"), listed("abcdefg")
    ('a, b and c', 'a, b, c, d, e and 2 more')
    """
    names = [*names[:NAMED], f"{len(names) - NAMED} more"] if len(names) > NAMED else names
    return " and ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))


def compared_by(witness: Witness, tags: Sequence[str], tag: int) -> Comparison:
    sums = _sums_with(witness, tag, len(tags))
    sums = sums[np.count_nonzero(sums, axis=1) <= NAMED + 1]
    # Of the shortest, one in which the tag is the whole reads best.
    options = [np.where(np.arange(len(tags)) == tag, 0.0, -row / row[tag]) for row in sums]
    options = [row for row in options if (row > 0).any()]
    if not options:
        return Comparison(tuple(tags[peer] for peer in witness.vouchers(tag)))
    best = min(options, key=lambda row: (np.count_nonzero(row), np.count_nonzero(row < 0)))
    terms = sorted(np.flatnonzero(best).tolist(), key=lambda peer: bool(best[peer] < 0))
    total = " ".join(_term(best[peer], tags[peer]) for peer in terms).removeprefix("+ ")
    return Comparison(tuple(tags[peer] for peer in terms), total)


def plainest(witnesses: Mapping[str, Witness], tags: Sequence[str], tag: int) -> Comparison:
    """By the witness on the strongest grounds that has peers for the tag."""
    each = (compared_by(witness, tags, tag) for witness in reversed(list(witnesses.values())))
    return next((comparison for comparison in each if comparison.peers), Comparison())


def _sums_with(witness: Witness, tag: int, tags: int) -> Floats:
    """Rows of factors by which the tags add up to zero."""
    if isinstance(witness, SumsWitness):
        return witness.sums.compress(witness.sums[:, tag] != 0, axis=0)
    if not isinstance(witness, BalanceWitness):
        return np.zeros((0, tags))
    network = witness.network
    mine = network.matrix[:, network.tags == tag].any(axis=1)
    plain = network.matrix[mine & ~network.is_tank & (network.constant == 0)]
    sums = np.zeros((len(plain), tags))
    sums[:, network.tags] = plain
    return sums


def _term(factor: float, name: str) -> str:
    times = "" if np.isclose(abs(factor), 1) else f"{abs(factor):.4g} * "
    return f"{'+' if factor > 0 else '-'} {times}{name}"
