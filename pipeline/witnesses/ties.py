"""Let a witness that is heard only once a row say which tags it can't tell apart.

For each such tag it leaves two testimonies. So when the arbiter leaves one of the group out, the
charges on the others fall, as if the witness had been heard again.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pipeline.jit import kernel
from pipeline.types import Records

TOGETHER, EXPLAINED = range(2)  # all the others of its group are trusted; or one is not
SPOKEN = ("expected", "variance", "sudden", "lasting", "offset")
TIE = np.dtype(
    [
        *((name, "i8") for name in ("witness", "tag", "group")),
        *((name, "f8", (2,)) for name in SPOKEN),
    ],
    align=True,
)


def blank_ties(count: int) -> Records:
    return np.zeros(count, TIE)


def pool(witnesses: Mapping[int, Any]) -> Records:
    """One array for the kernels, of which each witness's `ties` becomes a part; by seat."""
    tying = {seat: each for seat, each in witnesses.items() if hasattr(each, "ties")}
    ties, start = blank_ties(sum(len(each.ties) for each in tying.values())), 0
    for seat, witness in tying.items():
        witness.ties = ties[start : start + len(witness.ties)]
        witness.ties["witness"], start = seat, start + len(witness.ties)
    return ties


@kernel
def settle(ties: Records, row: Records, testimony: Records) -> None:
    """An entry whose group is 0 is not in use."""
    for tie in ties:
        if tie.group == 0:
            continue
        case = TOGETHER
        for other in ties:
            fellow = other.group == tie.group and other.witness == tie.witness
            if fellow and other.tag != tie.tag and not row[other.tag].trusted:
                case = EXPLAINED
        said = testimony[tie.witness, tie.tag]
        said.expected, said.variance = tie.expected[case], tie.variance[case]
        said.sudden, said.lasting = tie.sudden[case], tie.lasting[case]
        said.offset = tie.offset[case]
