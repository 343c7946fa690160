"""The witness that finds sums and duplicates for itself, since most users declare none."""

from collections.abc import Sequence

import numpy as np

from pipeline.reservoir import RUN_ROWS, RUNS
from pipeline.signals.records import Role, roles_of
from pipeline.spec import AssetSpec, TagSpec
from pipeline.statistics import Z95, known_means
from pipeline.types import Arrays, Floats, Indices, Mask
from pipeline.witnesses.balances.network import Network
from pipeline.witnesses.balances.state import Leak
from pipeline.witnesses.balances.witness import BalanceWitness
from pipeline.witnesses.interface import History, Job, Witness
from pipeline.witnesses.sums.discovery import discover, stays_tame, still_closes, wanders
from pipeline.witnesses.sums.piping import piped_together

USUAL_ACCURACY = 0.003  # of the reading, at 95 %, for a meter that declares none
PROVISIONAL = 2.5  # times as much, while a sum may be one of chance
FULL_ROWS = RUNS * RUN_ROWS  # of history; sums found in fewer are found anew at each refit


class SumsWitness(Witness):
    def __init__(self, spec: AssetSpec) -> None:
        self._spec, network = spec, Network(spec)
        self._declared = np.zeros((len(network.matrix), len(spec.tags)))
        self._declared[:, network.tags] = network.matrix
        self._units: Indices = np.unique([t.unit for t in spec.tags.values()], return_inverse=True)[
            1
        ]
        self._settled = np.zeros(0, np.bool_)  # by sum: found in a full history, and so kept
        self._use(np.zeros((0, len(spec.tags))))

    def fit(self, history: History) -> Job[Arrays]:
        if history.means is None or not self._spec.peers:
            return {}
        full = history.means.settled or len(history.values) >= FULL_ROWS
        kept = self.sums[self._settled]
        kept = kept[[stays_tame(history.values[:, row != 0] @ row[row != 0]) for row in kept]]
        sensors, known = roles_of(history) == Role.SENSOR, np.vstack([self._declared, kept])
        guessed = self.sums[~self._settled]
        found = yield from discover(history, sensors, self._units, known, not full, guessed)
        sums = np.vstack([kept, found])
        for row in () if full else guessed:
            wider = np.vstack([self._declared, sums, row])
            news = np.linalg.matrix_rank(wider) == len(wider)
            if news and still_closes(history.values[:, row != 0], row[row != 0]):
                sums = np.vstack([sums, row])
        settled = (np.arange(len(sums)) < len(kept)) | full
        possible = np.array([not (full and wanders(history, row)) for row in sums], np.bool_)
        sizes = known_means(history.values)
        possible[possible] = piped_together(self._declared, sums[possible], sizes)
        sums, settled = sums[possible], settled[possible]
        balances = self._balances if np.array_equal(sums, self.sums) else self._balances_for(sums)
        learned = yield from balances.fit(history)
        return learned | {"sums": sums, "settled": settled}

    def adopt(self, learned: Arrays) -> None:
        if not learned:
            return
        if not np.array_equal(learned["sums"], self.sums):
            if self._balances.has_open_balance():
                return
            self._use(learned["sums"])
        self._settled = learned["settled"]
        self._balances.adopt(learned)
        slack = 1.0 if self._settled.all() else PROVISIONAL
        self.state.solver["accuracy"] = slack * USUAL_ACCURACY / Z95
        # A sum is believed at any load: that is what sets it apart from a regression.
        model = self.state.nodes["model"]
        model["reach"] = np.minimum(model["reach"], USUAL_ACCURACY)

    def acquit(self, tag: int) -> None:
        self._balances.acquit(tag)

    def relearn(self, tags: list[int]) -> None:
        """The pipes are still there, so the sums stay, and only their gaps are learned anew."""
        self._balances.relearn(tags)

    def forget(self, tags: list[int]) -> None:
        self._settled = self._settled & ~self.sums[:, tags].any(axis=1)
        self.relearn(tags)

    def vouchers(self, tag: int) -> list[int]:
        return self._balances.vouchers(tag)

    def finest(self, tag: int) -> float:
        return self._balances.finest(tag)

    def outline(self) -> Arrays:
        return {"sums": self.sums.astype(np.int8), "settled": self._settled}

    def reshape(self, outline: Arrays) -> None:
        if outline:
            self._use(outline["sums"].astype(np.float64))
            self._settled = outline["settled"]

    def written(self) -> tuple[str, ...]:
        """The sums, as they would be declared."""
        return _written(self.sums, list(self._spec.tags))

    def _use(self, sums: Floats) -> None:
        self.sums, self._balances = sums, self._balances_for(sums)
        self._settled = np.zeros(len(sums), np.bool_)
        self.state = self._balances.state

    def _balances_for(self, sums: Floats) -> BalanceWitness:
        names = [f"t{place}" for place in range(sums.shape[1])]
        sigmas = (TagSpec(sigma=tag.fixed_sigma) for tag in self._spec.tags.values())
        spec = AssetSpec(tags=dict(zip(names, sigmas, strict=True)), balances=_written(sums, names))
        balances = BalanceWitness(spec)
        # Which side is the inflow is not known. Duplicates that join no sum may be no flows at all.
        flows: Mask = sums[np.count_nonzero(sums, axis=1) > 2].any(axis=0)
        balances.state.nodes["leaks"] = np.where(
            sums[:, flows].any(axis=1), Leak.EITHER, Leak.NEVER
        )
        balances.state.solver["accuracy"] = USUAL_ACCURACY / Z95
        return balances


def _written(sums: Floats, names: Sequence[str]) -> tuple[str, ...]:
    parts = (" + ".join(names[k] for k in np.flatnonzero(row > 0).tolist()) for row in sums)
    totals = (names[int(row.argmin())] for row in sums)
    return tuple(f"{part} = {total}" for part, total in zip(parts, totals, strict=True))
