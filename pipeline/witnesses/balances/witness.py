"""The witness that checks meters against the declared balances."""

from collections import deque

import numpy as np

from pipeline.spec import AssetSpec
from pipeline.types import Arrays, Floats
from pipeline.witnesses.balances import ensemble
from pipeline.witnesses.balances.description import sentences, standing_imbalances
from pipeline.witnesses.balances.fitting import fit_model, node_histories
from pipeline.witnesses.balances.gather import BRIEF
from pipeline.witnesses.balances.model import Model, install, prior
from pipeline.witnesses.balances.network import Network, structure
from pipeline.witnesses.balances.state import SCALES, BalanceState, blank_state
from pipeline.witnesses.balances.succession import (
    knows_better,
    needs_no_refit,
    seasoned,
    sparing_faults,
)
from pipeline.witnesses.interface import History, Job, Witness


class BalanceWitness(Witness):
    """Given sigmas, it testifies from the first row; a fit adds what real balances need."""

    state: BalanceState

    def __init__(self, spec: AssetSpec) -> None:
        self._settings = spec.reconciliation
        self._out_of_service = frozenset(n for n, tag in spec.tags.items() if not tag.in_service)
        self.network = Network(spec)
        self.state = blank_state(self.network, self._settings)
        if self.network.balances:
            model = prior(self.network, self.network.sigma, self._settings.method)
            install(model, self.network, self.state)
            tuned: Arrays = {}
            deque(self._tune(model, None, tuned), maxlen=0)
            self._use(tuned)

    def fit(self, history: History) -> Job[Arrays]:
        if not self.network.balances:
            return {}
        if not len(self.network.matrix):  # every balance has an unmeasured stream of its own
            return {"standing": standing_imbalances(self.network, history)}
        histories = yield from node_histories(self.network, history)
        if needs_no_refit(self.state, histories):
            return {}
        model = yield from fit_model(self.network, self._settings.method, history, histories)
        learned = model._asdict() | {"standing": standing_imbalances(self.network, history)}
        yield from self._tune(model, history, learned)
        return learned

    def adopt(self, learned: Arrays) -> None:
        if "nodes" not in learned:
            return
        model = Model(learned["nodes"], learned["covariance"], learned["sigma"])
        if knows_better(self.state, model):
            return
        model = sparing_faults(self.state, self.network, seasoned(self.state, model))
        install(model, self.network, self.state)
        self.state.solver["unfilled"] = 0.0  # it holds for white noise, not for learned misfit
        self._use(learned)

    def acquit(self, tag: int) -> None:
        streams = self.state.streams
        streams["ended"] |= streams["tag"] == tag

    def relearn(self, tags: list[int]) -> None:
        """Say nothing of these tags' balances until the next fit has seen how they now stand."""
        if self._settings.method != "steady":
            touched = self.network.matrix[:, np.isin(self.network.tags, tags)].any(axis=1)
            self.state.nodes["model"]["known"][touched] = False
            self.state.nodes["evidence"][touched] = 0.0

    def has_open_balance(self) -> bool:
        streams = self.state.streams
        return bool((streams["distrusted"] > BRIEF).any())

    def vouchers(self, tag: int) -> list[int]:
        return self.network.neighbours(tag)

    def finest(self, tag: int) -> float:
        streams = self.state.streams
        mine = streams[(streams["tag"] == tag) & ~streams["inventory"]]
        averages = len(mine) and self._settings.accumulate
        return float(np.sqrt(mine["variance"][0, SCALES - 2])) if averages else np.nan

    def describe(self, learned: Arrays) -> list[str]:
        """For each declared balance: its standing imbalance, and what it can and can't tell."""
        if not self.network.balances:
            return []
        known = structure(self.network, self._out_of_service)
        return sentences(self.network, known, learned)

    def _tune(self, model: Model, history: History | None, tuned: Arrays) -> Job[None]:
        """Fit the chosen test to the model. The default test needs nothing."""
        if self._settings.test == "measurement" or not model.nodes["known"].any():
            return
        trial = blank_state(self.network, self._settings)
        install(model, self.network, trial)
        if self._settings.test == "evolved" and history is not None:
            found, faulty = yield from ensemble.training_set(trial, self._signatures(history))
            trial.solver["selection"] = yield from ensemble.evolve(found, faulty)
        tuned["selection"] = trial.solver["selection"][0]
        tuned["table"] = yield from ensemble.score_table(trial, self._settings.calibrated)

    def _signatures(self, history: History) -> Floats:
        """Streams by nodes: the residual if a flow meter read double."""
        values = history.values[:, self.network.tags]
        flows = np.nansum(values, axis=0) / np.maximum(np.isfinite(values).sum(axis=0), 1)
        signatures: Floats = (self.network.matrix * flows * ~self.network.inventory).T
        return signatures

    def _use(self, tuned: Arrays) -> None:
        if "table" in tuned:
            solver = self.state.solver
            solver["selection"] = tuned["selection"]
            solver["surprises"], solver["scores"] = tuned["table"]
