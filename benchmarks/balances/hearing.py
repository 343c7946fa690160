"""Hear the balance witness alone, with no arbiter: this is how the papers use their tests."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pipeline.jit import kernel
from pipeline.learning import finish
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Arrays, Floats, Mask, Records
from pipeline.witnesses.balances import kernels
from pipeline.witnesses.balances.settings import BalanceSettings
from pipeline.witnesses.balances.state import BalanceState
from pipeline.witnesses.balances.witness import BalanceWitness
from pipeline.witnesses.interface import READING, TESTIMONY, History, Step


class Hearing(NamedTuple):
    testimony: Records  # rows by tags
    reconciled: Floats
    imbalance: Floats

    @property
    def loudest(self) -> Floats:
        scores: Floats = np.maximum(abs(self.testimony["sudden"]), abs(self.testimony["lasting"]))
        return scores


def hear(witness: BalanceWitness, values: Floats, trusted: Mask | None = None) -> Hearing:
    """Rows one second apart. A tag is released in the row in which it is trusted again."""
    values = np.asarray(values, float)
    rows = np.zeros(values.shape, READING)
    rows["value"], rows["fresh"] = values, np.isfinite(values)
    rows["trusted"] = rows["fresh"] if trusted is None else rows["fresh"] & trusted
    if trusted is not None:
        rows["released"][1:] = trusted[1:] & ~trusted[:-1]
    imbalance = np.zeros((len(values), len(witness.network.balances)))
    hearing = Hearing(np.zeros(values.shape, TESTIMONY), np.zeros(values.shape), imbalance)
    _hear(witness.state, rows, hearing)
    return hearing


@kernel
def _hear(state: BalanceState, rows: Records, hearing: Hearing) -> None:
    step = Step(1.0, 1.0)
    for at in range(len(rows)):
        kernels.score(state, rows[at], step, hearing.testimony[at])
        kernels.reconcile(state, rows[at], step, hearing.reconciled[at], hearing.imbalance[at])
        kernels.learn(state, rows[at], step, hearing.testimony[at])


def train(witness: BalanceWitness, values: Floats) -> Arrays:
    learned = finish(witness.fit(History(values, np.arange(len(values)) > 0, 1.0)))
    witness.adopt(learned)
    return learned


def network_spec(
    matrix: Sequence[Sequence[float]], sigmas: Sequence[float], **settings: Any
) -> AssetSpec:
    """Streams s1, s2, ... with one balance for each row of the matrix."""

    def side(row: Sequence[float], sign: int) -> str:
        terms = [f"{abs(c)} * s{j + 1}" for j, c in enumerate(row) if c * sign > 0]
        return " + ".join(terms) or "0"

    return AssetSpec(
        tags={f"s{j + 1}": TagSpec(sigma=float(sigma)) for j, sigma in enumerate(sigmas)},
        balances=tuple(f"{side(row, 1)} = {side(row, -1)}" for row in matrix),
        reconciliation=BalanceSettings(**settings),
    )
