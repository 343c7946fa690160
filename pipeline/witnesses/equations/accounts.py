"""Write what the equations witness solved into a block's results."""

import numpy as np

from pipeline.reconciliation.system import linear_balances
from pipeline.statistics import Z95
from pipeline.types import Floats, Notice, Reconciliation
from pipeline.witnesses.balances.witness import BalanceWitness
from pipeline.witnesses.equations.witness import NOTICED, EquationsWitness
from pipeline.witnesses.interface import Witness

NOTICE_SECONDS = 3600.0  # between notices of rows that have no solution


class Accounts:
    def __init__(self, witness: Witness, balances: BalanceWitness) -> None:
        """The balance witness lends its weights to a linear asset, and its lags to any other."""
        assert isinstance(witness, EquationsWitness)
        self._witness, system = witness, witness.system
        if not witness.testifies:
            witness.lent_noise = balances.state.streams["sigma"]
        elif len(merge := balances.network.merge):
            places, nodes = np.array(list(linear_balances(system))), balances.state.nodes
            witness.lagging = lambda: places[merge[nodes["model"]["dynamic"]].any(axis=0)].tolist()
        self._units = tuple(system.units.get(name, "") for name in system.names)
        self._notices: list[Notice] = []

    def open(self, rows: int) -> Reconciliation:
        system = self._witness.system
        value, uncertainty = np.full((2, rows, len(system.names)), np.nan)
        numbers = (value, uncertainty, np.full(rows, np.nan), np.zeros(rows, np.int64))
        self._book = Reconciliation(
            system.names, self._units, len(system.tags), *numbers, [""] * rows
        )
        return self._book

    def take_notices(self) -> list[Notice]:
        notices, self._notices = self._notices, []
        return notices

    def enter(self, at: int, time: float, reconciled: Floats, imbalance: Floats) -> None:
        witness, book = self._witness, self._book
        read, _, solution, reason, *_ = witness.examined
        if solution:
            book.value[at], book.uncertainty[at] = solution.values, Z95 * solution.variances**0.5
            book.chi2[at], book.dof[at] = solution.chi2, solution.dof
        else:
            book.reasons[at] = reason
            self._give_notice(time, reason, bool(np.isfinite(read.values[: book.tags]).any()))
        if witness.testifies:
            reconciled[witness.columns] = book.value[at, : book.tags]
            declared, tape = len(witness.system.spec.balances), witness.solver.tape
            if declared:
                tape.evaluate(read.values)
                gaps = tape.matrix[:declared, -1]
                imbalance[:declared] = np.where(np.isfinite(gaps), gaps, np.nan)

    def _give_notice(self, time: float, reason: str, read: bool) -> None:
        marks = self._witness.state.marks
        if read and not 0 <= time - marks[NOTICED] < NOTICE_SECONDS:
            marks[NOTICED] = time
            message = f"The readings are passed on unreconciled: {reason}."
            self._notices.append(Notice(kind="imbalance", time=time, message=message))
