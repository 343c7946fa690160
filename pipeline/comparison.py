"""What a tag is compared with, by name, so that evidence can be put in plain words."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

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
    options = [
        {peer: -factor / row[tag] for peer, factor in row.items() if peer != tag}
        for row in _sums_with(witness, tag)
        if len(row) <= NAMED + 1
    ]
    options = [row for row in options if any(factor > 0 for factor in row.values())]
    if not options:
        return Comparison(tuple(tags[peer] for peer in witness.vouchers(tag)))
    # Of the shortest, one in which the tag is the whole reads best.
    best = min(options, key=lambda row: (len(row), sum(factor < 0 for factor in row.values())))
    terms = sorted(best, key=lambda peer: (best[peer] < 0, peer))
    total = " ".join(_term(best[peer], tags[peer]) for peer in terms).removeprefix("+ ")
    return Comparison(tuple(tags[peer] for peer in terms), total)


def plainest(witnesses: Mapping[str, Witness], tags: Sequence[str], tag: int) -> Comparison:
    """By the witness on the strongest grounds that has peers for the tag."""
    each = (compared_by(witness, tags, tag) for witness in reversed(list(witnesses.values())))
    return next((comparison for comparison in each if comparison.peers), Comparison())


def _sums_with(witness: Witness, tag: int) -> list[dict[int, float]]:
    """The tag's sums, as the factors by which their tags add up to zero."""
    if isinstance(witness, SumsWitness):
        rows = witness.sums[witness.sums[:, tag] != 0].tolist() if len(witness.sums) else []
        return [{at: factor for at, factor in enumerate(row) if factor} for row in rows]
    if isinstance(witness, BalanceWitness):
        return witness.network.sums_with(tag)
    return []


def _term(factor: float, name: str) -> str:
    times = "" if math.isclose(abs(factor), 1, rel_tol=1e-5) else f"{abs(factor):.4g} * "
    return f"{'+' if factor > 0 else '-'} {times}{name}"
