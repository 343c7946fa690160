"""The witness that remembers how each tag used to agree with its peers."""

import math

import numpy as np

from pipeline.signals.records import Role, roles_of
from pipeline.spec import AssetSpec
from pipeline.statistics import Z95
from pipeline.types import Arrays, Calibration, Mask
from pipeline.witnesses.interface import History, Job, Witness
from pipeline.witnesses.reference.fitting import fit_relations
from pipeline.witnesses.reference.kernels import SPIKE_ROWS, solve
from pipeline.witnesses.reference.relation import (
    CLOCK,
    ERROR,
    LEVEL,
    LOST,
    MEMORY,
    RELATION,
    SECONDS,
    TALLY,
    TERMS,
    ReferenceState,
)

DAY = 86400.0
QUIET = 2.0  # a score: a tag that is further off teaches the reference nothing


class ReferenceWitness(Witness):
    state: ReferenceState

    def __init__(self, spec: AssetSpec) -> None:
        count, self._wanted = len(spec.tags), spec.peers
        self.state = ReferenceState(
            np.zeros(count, RELATION),
            np.zeros(count, TALLY),
            np.zeros(1, CLOCK),
            np.zeros((TERMS, TERMS)),
        )
        self.state.tallies["last"] = np.nan

    @property
    def lost(self) -> Mask:
        """The tags that have long been in a regime which their relation doesn't know."""
        lost: Mask = self.state.relations["lost_for"] > LOST
        return lost

    @property
    def astray(self) -> Mask:
        """The tags that have left their peers, though the regime is known."""
        relations = self.state.relations
        # A regime that is new to one relation puts out others too, and not all at once.
        known = (relations["lost_for"] < LOST / 2) & ~relations["learning"].any()
        astray: Mask = (relations["offset"] ** 2 > QUIET**2 * relations["doubt"]) & known
        return astray

    def fit(self, history: History) -> Job[Arrays]:
        if history.means is None or not self._wanted:
            return {}
        relations, roles = np.zeros(len(self.state.relations), RELATION), roles_of(history)
        judged, informs = roles == Role.SENSOR, roles != Role.SETPOINT
        yield from fit_relations(relations, history.means, judged, informs)
        return {"relations": relations, "block": np.array(history.means.block)}

    def adopt(self, learned: Arrays) -> None:
        """A relation gives way only while it is young or lost, and never to hide an error."""
        if not learned:
            return
        old, new = self.state.relations, learned["relations"]
        outgrown = ~old["settled"] & (new["rows"] >= old["rows"]) & ~self.astray
        sound = self.state.tallies["away"] <= SPIKE_ROWS
        for tag in np.flatnonzero((old["terms"] == 0) | sound & (outgrown | self.lost)).tolist():
            shown = old["shown"][tag]
            old[tag] = new[tag]
            old["shown"][tag] = shown
            solve(self.state, tag, (1 << int(old["terms"][tag])) - 1)
        self.state.clock["block"] = learned["block"]

    def acquit(self, tag: int) -> None:
        self.state.tallies["unheard"][tag] = True
        self.state.relations["before"][tag] = self.state.relations["blocks"][tag] = 0

    def relearn(self, tags: list[int]) -> None:
        relations = self.state.relations
        changed = np.isin(relations["source"], tags)
        relations["barred"] |= changed @ (1 << np.arange(TERMS))
        relations["settled"] &= ~changed.any(axis=1)
        relations[tags] = np.zeros(1, RELATION)

    def vouchers(self, tag: int) -> list[int]:
        relation = self.state.relations[tag]
        return list(dict.fromkeys(relation["source"][: relation["terms"]].tolist()))

    def finest(self, tag: int) -> float:
        relation = self.state.relations[tag]
        return math.sqrt(relation["doubt"]) if relation["terms"] else math.nan

    def calibration(self, tag: int) -> Calibration | None:
        """Fit the recent errors as offset + gain × level + rate × time."""
        relation = self.state.relations[tag]
        if not relation["terms"] or relation["blocks"] < MEMORY:
            return None
        time, level = relation["moments"][SECONDS], relation["moments"][LEVEL]
        # A level that has hardly moved tells no gain.
        times, levels, both = time[SECONDS] + 1e-9, level[LEVEL] + relation["wander"], time[LEVEL]
        determinant = times * levels - both**2
        rate = (levels * time[ERROR] - both * level[ERROR]) / determinant
        gain = (times * level[ERROR] - both * time[ERROR]) / determinant
        doubt = Z95**2 * relation["doubt"] / determinant
        since = self.state.clock["seconds"][0] - relation["trend"][SECONDS]
        return Calibration(
            offset=float(relation["trend"][ERROR] + rate * since),
            offset_uncertainty=Z95 * math.sqrt(relation["doubt"]),
            gain=float(gain),
            gain_uncertainty=math.sqrt(doubt * times),
            drift_per_day=float(rate * DAY),
            drift_uncertainty=math.sqrt(doubt * levels) * DAY,
        )
