"""Carry the inputs' uncertainties through a KPI, to first order."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pipeline.types import Floats

# What each source adds to a value, signed. A tag goes by its column, and its error is its own.
# Anything else (a reconciled name, a window) may go with any other error.
Doubts = dict[int | str, Floats]

# Of its input's uncertainty, which is taken to last: averaging doesn't remove a meter's bias.
THROUGH_WINDOW = {"mean": 1.0, "lowest": 1.0, "highest": 1.0, "change": 2**0.5, "std": np.nan}


def carried(slopes: Sequence[Any], operands: Sequence[Doubts]) -> Doubts:
    doubts: Doubts = {}
    for slope, operand in zip(slopes, operands, strict=True):
        for source, doubt in operand.items():
            doubts[source] = doubts[source] + slope * doubt if source in doubts else slope * doubt
    return doubts


def combined(doubts: Doubts) -> Any:
    """Independent errors add as squares, and the others in full."""
    squares = sum(each**2 for source, each in doubts.items() if isinstance(source, int))
    return squares**0.5 + sum(abs(each) for key, each in doubts.items() if isinstance(key, str))
