"""The witness that checks each tag against the tags that move with it."""

import math

import numpy as np

from pipeline.signals.records import Role, roles_of
from pipeline.spec import AssetSpec
from pipeline.types import Arrays
from pipeline.witnesses.interface import History, Job, Witness
from pipeline.witnesses.ordering import by_readings
from pipeline.witnesses.peers.calibration import FEWEST_ROWS, calibrate, resolution, tested_range
from pipeline.witnesses.peers.prediction import (
    CAUTION,
    MOST_UNEXPLAINED,
    SCRATCH_SHAPE,
    ageing,
    solve_in_full,
)
from pipeline.witnesses.peers.relation import (
    CREEP,
    FORMS,
    LONGEST_DELAY,
    MEMORY,
    MIDDLE,
    NOW,
    RELATION,
    SLOW,
    SQUARED,
    TERMS,
    TRAIL,
    PeersState,
)
from pipeline.witnesses.peers.selection import candidate_groups, choose_terms, correlations
from pipeline.witnesses.peers.terms import terms_of

__all__ = ["PeersWitness", "resolution"]

ABSENT_ROWS = 512
INHERITED = 0.8
WORN = 2.0  # times its held-out variance: a relation that errs by more is learned anew


class PeersWitness(Witness):
    state: PeersState

    def __init__(self, spec: AssetSpec) -> None:
        count = len(spec.tags)
        self._wanted = spec.peers
        self.state = PeersState(
            np.zeros(count, RELATION),
            np.full(count, np.nan, TRAIL),
            np.full((LONGEST_DELAY, count), np.nan),
            np.zeros(1, np.int64),
            np.zeros(SCRATCH_SHAPE),
        )

    def fit(self, history: History) -> Job[Arrays]:
        relations, roles = np.zeros(len(self.state.relations), RELATION), roles_of(history)
        # A controller holds a reading at its setpoint whether it is right or not.
        judged, informs = (roles == Role.SENSOR) & self._wanted, roles != Role.SETPOINT
        # A relation with a tag that has long been out would be measured on old rows alone.
        informs &= np.isfinite(history.values[-ABSENT_ROWS:]).mean(axis=0) > 0.1
        known = np.isfinite(history.values).sum(axis=0)
        yield
        low = np.fmin.reduce(history.values, axis=0, initial=np.inf)
        high = np.fmax.reduce(history.values, axis=0, initial=-np.inf)
        moving = np.flatnonzero((known >= FEWEST_ROWS) & (high > low))
        if len(moving) < 2 or not judged.any():
            return {"relations": relations}
        yield
        moving = by_readings(moving, history.values, low, high)
        tested = np.array(tested_range(history.values))
        yield
        values, follows = history.values.T[moving], history.follows
        for targets, candidates in (yield from candidate_groups(values, follows)):
            places = np.searchsorted(candidates, targets[judged[moving[targets]]])
            tags, own = moving[candidates], moving[candidates[places]]
            terms = yield from terms_of(values[candidates], follows, low[tags], high[tags])
            correlation = yield from correlations(terms.values, follows)
            choices = yield from choose_terms(correlation, terms, places, known[own], informs[tags])
            firsts = places * len(FORMS) + NOW
            columns = [
                np.array([first, *rest]) for first, rest in zip(firsts, choices, strict=True)
            ]
            relations[own] = yield from calibrate(terms.values, columns, follows)
            for tag, chosen in zip(own, choices, strict=True):
                if count := (relation := relations[tag])["terms"]:
                    relation["source"][:count] = peers = tags[terms.owner[chosen]]
                    relation["form"][:count] = terms.form[chosen]
                    relation["delay"][:count] = terms.delay[chosen]
                    # A square's range is part of its shape.
                    relation["low"][:count], relation["high"][:count] = np.where(
                        terms.form[chosen] == SQUARED, (low[peers], high[peers]), tested[:, peers]
                    )
        return {"relations": relations}

    def adopt(self, learned: Arrays) -> None:
        relations = self.state.relations
        # A distrusted tag keeps the relation that shows its fault. One learned from more rows
        # has seen more of the plant, so it stays for as long as it holds.
        errors, usual = relations["recent"] + relations["unsettled"][:, None], relations["usual"]
        holds = (errors[:, SLOW] < WORN * usual[:, SLOW]) & (relations["outside"] < usual[:, SLOW])
        kept = holds & (relations["rows"] > learned["relations"]["rows"])
        tags = np.flatnonzero((relations["stale"] < MEMORY[MIDDLE]) & ~kept)
        new = learned["relations"][tags]
        # The rare misfits that the old relation allowed for may have left the history.
        seasoned = relations["rows"][tags, None] > new["rows"][:, None] * 0.9
        new["tail"] = np.maximum(new["tail"], relations["tail"][tags] * INHERITED * seasoned)
        new["stale"] = MEMORY[MIDDLE] - 1  # the plant moved on during the fit
        relations[tags] = new
        for tag in tags.tolist():
            solve_in_full(self.state, tag)

    def forget(self, tags: list[int]) -> None:
        relations = self.state.relations
        uses = np.isin(relations["source"], tags) & (np.arange(TERMS) < relations["terms"][:, None])
        relations[tags] = relations[uses.any(axis=1)] = np.zeros(1, RELATION)

    def reach(self, tag: int) -> tuple[float, float]:
        """The deviation by which a lasting bias is judged, and that of a lasting substitute."""
        if not self.vouchers(tag):
            return math.nan, math.nan
        relation = self.state.relations[tag]
        aged = relation["usual"][SLOW] + ageing(relation, SLOW, 4 * MEMORY[SLOW])
        return math.sqrt(min(relation["tail"][SLOW], 4 * relation["tail"][CREEP])), math.sqrt(
            CAUTION * aged
        )

    def vouchers(self, tag: int) -> list[int]:
        relation = self.state.relations[tag]
        if relation["usual"][SLOW] >= MOST_UNEXPLAINED * relation["covariance"][SLOW, 0, 0]:
            return []
        return list(dict.fromkeys(relation["source"][: relation["terms"]].tolist()))
