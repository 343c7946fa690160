"""The equations witness: solve each row, and test every tag against the solution without it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pipeline.errors import UserError
from pipeline.reconciliation.linearised import whitened
from pipeline.reconciliation.solver import Solution, Solver, Unsolved, is_search_due
from pipeline.reconciliation.structure import nearby_tags
from pipeline.reconciliation.system import System, equation_problems, is_linear
from pipeline.spec import AssetSpec
from pipeline.types import Arrays, Floats, Indices, Mask, Records
from pipeline.witnesses.balances.state import SCALES
from pipeline.witnesses.equations import fitting
from pipeline.witnesses.equations.hearing import Hearing, Tests, Tie, seen_by
from pipeline.witnesses.equations.meters import Meters, Readings
from pipeline.witnesses.equations.review import LARGE, Review
from pipeline.witnesses.equations.standing import RATE, Standing, averaged
from pipeline.witnesses.interface import History, Job, Outside, Step
from pipeline.witnesses.ties import EXPLAINED, SPOKEN, TOGETHER, blank_ties

WILDEST = 30.0  # deviations: a wild reading adds no more than this to the evidence
BRIEF = 3  # rows of distrust that leave the evidence against a tag standing
UNEASY = 4.0  # score from which a large error is reviewed, and the constants stand still
HOLD_MEMORY = 0.98
# Whether a row has been solved, and the standing is final; the last notice; rows unfit on end.
STARTED, FINAL, NOTICED, FAILURES = range(4)


class EquationState(NamedTuple):
    last: Floats  # solution
    evidence: Floats  # scales by variables: moving averages of the trusted readings' errors
    own: Floats  # and of each distrusted one's
    filled: Floats  # by scale: how much of its average is data
    distrusted: Floats  # rows on end
    holds: Floats  # for each variable, its present run of held readings, and its usual
    marks: Floats
    noise: Floats  # these six are the `MeterState`
    peak: Floats
    previous: Floats
    constants: Floats
    covariance: Floats
    leaning: Floats
    centre: Floats  # these five the `Standing`
    direction: Floats
    loads: Floats
    curve: Floats
    wander: Floats
    mean: Floats  # and these four the `Review`
    counts: Indices
    suspects: Indices
    points: Floats


class Examined(NamedTuple):
    """A row, solved with one choice of trusted tags."""

    read: Readings
    usable: Mask
    solution: Solution | None
    reason: str = ""  # why there is none
    errors: Floats = np.zeros(0)  # readings minus solution, less what is usual
    hearing: Hearing | None = None
    tests: Tests | None = None


class EquationsWitness(Outside):
    """If all balances are linear it only keeps accounts, and the balance witness testifies."""

    def __init__(self, spec: AssetSpec) -> None:
        if problems := equation_problems(spec):
            raise UserError("\n".join(problems))
        self.system, self.testifies = System(spec), not is_linear(spec)
        self.solver, self.meters = Solver(self.system), Meters(self.system)
        count = len(self.system.variables)
        self.columns = np.flatnonzero([name in self.system.used for name in spec.tags])
        self.lent_noise: Floats | None = None
        # The equations in which the balance witness has found storage; it alone tests those.
        self.lagging: Callable[[], list[int]] = list
        self.ties = blank_ties(len(self.columns) * self.testifies)
        self._nearby = dict(zip(self.columns.tolist(), nearby_tags(self.system), strict=True))
        self._sensors = np.zeros(count, np.bool_)
        self._sensors[self.meters.tags] = [spec.tags[n].role == "sensor" for n in self.system.tags]
        self._standing = Standing.none(count)
        self._review = self._next_review = Review.none(count)
        self.state = EquationState(
            last=np.full(count, np.nan),
            evidence=np.zeros((SCALES, count)),
            own=np.zeros((SCALES, count)),
            filled=np.zeros((SCALES, 1)),
            distrusted=np.zeros(count),
            holds=np.zeros((2, count)),
            marks=np.array([0.0, 0.0, -np.inf, 0.0]),
            **self.meters.state._asdict(),
            **self._standing._asdict(),
            **self._review._asdict(),
        )
        self.examined: Examined

    def score(self, row: Records, step: Step, testimony: Records) -> None:
        if not self.testifies:
            return
        mine = row[self.columns]
        self.examined = now = self._examine(mine, step, self.state.last)
        testimony["expected"] = testimony["variance"] = np.nan
        for field in ("sudden", "lasting", "offset", "rival"):
            testimony[field] = 0.0
        self.ties["group"], self._next_review = 0, self._review
        if now.hearing and now.tests:
            heard = np.isfinite(now.read.values) & now.read.known
            hearing, tests = self._hear_again(now, heard) or (now.hearing, now.tests)
            tests, ties = hearing.isolate(~(now.usable & heard), tests, heard)
            said = self._spoken(tests, mine)
            for field, values in zip(SPOKEN, said, strict=True):
                testimony[field][self.columns] = values
            self._declare(ties, said, mine, testimony)

    def learn(self, row: Records, step: Step) -> None:
        state, mine = self.state, row[self.columns]
        if not self.testifies or (mine["trusted"] != self.examined.usable[self.meters.tags]).any():
            first = self.examined.solution if self.testifies else None
            last = first.x if first and not state.marks[STARTED] else state.last
            self.examined = self._examine(mine, step, last)
        now = self.examined
        fits = now.solution and now.solution.fits
        state.marks[FAILURES] = 0 if fits else state.marks[FAILURES] + 1
        if now.solution:
            state.last[:], state.marks[STARTED] = now.solution.x, True
            if now.tests:
                self._accumulate(now, now.tests, mine)
            calm = not (now.tests and (now.tests.loudness() * now.usable > UNEASY).any())
            if len(state.constants) and calm:
                move = self.meters.improve_constants(now.read, now.solution)
                state.evidence[:, self.meters.constants] += state.filled * move
        for kept, latest in zip(self._review, self._next_review, strict=True):
            kept[:] = latest
        self.meters.move_on(now.read, now.usable, step)
        run, usual = state.holds[:, self.meters.tags]
        run[:] = (run + 1) * (mine["trusted"] & ~mine["fresh"])
        np.maximum(HOLD_MEMORY * usual, run, out=usual)

    def fit(self, history: History) -> Job[Arrays]:
        """Once final, the standing is kept until `relearn`: a refit would take up a slow drift."""
        if self.state.marks[FINAL] and np.isfinite(self.state.noise).all():
            return {}
        as_written = self.system.spec.reconciliation.method == "steady"
        learned = yield from fitting.learn(self.solver, history, self.columns, as_written)
        return learned | {"settled": np.array([bool(history.means and history.means.settled)])}

    def adopt(self, learned: Arrays) -> None:
        state = self.state
        if "noise" in learned:
            kept = np.isnan(learned["noise"]) | (
                np.isfinite(state.noise) & (state.marks[FINAL] > 0)
            )
            state.noise[~kept] = learned["noise"][~kept]
        if "curve" not in learned or state.marks[FINAL] or (state.distrusted > BRIEF).any():
            return
        if state.curve.any() or learned["curve"].any():
            state.evidence[:] = state.filled[:] = 0.0
        fresh = () if state.marks[STARTED] else ("peak", "constants", "covariance", "leaning")
        for field in (*Standing._fields, *fresh):
            getattr(state, field)[:] = learned[field]
        closes = not (state.curve.any() or state.wander[0].any())
        declared = (self.meters.given | self.meters.rated).all()
        state.marks[FINAL] = learned["settled"][0] or (closes and declared)

    def relearn(self, tags: list[int]) -> None:
        """Say nothing of these tags until the next fit has seen how they now stand."""
        mine = np.isin(self.columns, tags).nonzero()[0]
        if len(mine):
            self.state.evidence[:] = self.state.own[:] = self.state.filled[:] = 0.0
            self.state.distrusted[mine], self.state.marks[FINAL] = 0, False
            self.meters.doubt_constants()
            if self.system.spec.reconciliation.method != "steady":
                self.state.wander[:, mine] = np.nan

    def vouchers(self, tag: int) -> list[int]:
        near = self._nearby.get(tag, []) if self.testifies else []
        return [int(self.columns[place]) for place in near]

    def _examine(self, mine: Records, step: Step, last: Floats) -> Examined:
        state, meters = self.state, self.meters
        read = meters.read(mine["value"], step, self.lent_noise)
        read.known[np.isnan(state.wander[0])] = False
        usable, variance = meters.usable(read, mine["trusted"]), read.noise + read.lasting
        if not usable[meters.tags].any():
            return Examined(read, usable, None, "none of the tags has a usable reading")
        errors = meters.errors(np.where(usable, variance, np.inf), read.lasting)
        y, search = np.where(usable, read.values, np.nan), is_search_due(state.marks[FAILURES])
        try:
            solution = self.solver.solve(y, errors, last, search)
        except Unsolved as failure:
            return Examined(read, usable, None, str(failure))
        if self.testifies and (self.lagging() or (usable != (variance < np.inf)).any()):
            self._relinearise(solution.x, read)
        if not self.testifies or not len(checks := self.solver.linearised.checks()):
            return Examined(read, usable, solution)

        usual, doubt = self._standing.at(solution.values[: len(usable)])
        seen = np.where(np.isfinite(read.values), read.values - solution.x, 0.0) - usual
        spreads = self._spreads(read) + doubt
        h = whitened(checks, [meters.errors(each, read.lasting) for each in spreads])
        means = (1 - RATE) * (state.evidence + state.own) + RATE * seen
        hearing = Hearing(h, seen_by(h, means), spreads[0])
        tests = hearing.without(~(usable & read.known) & (variance < np.inf))
        return Examined(read, usable, solution, "", seen, hearing, tests)

    def _relinearise(self, x: Floats, read: Readings) -> None:
        """With every tag, trusted or not."""
        errors = self.meters.errors(read.noise + read.lasting, read.lasting)
        self.solver.relinearise(x, errors, self.lagging())

    def _spreads(self, read: Readings, rows: float = np.inf) -> Floats:
        """Scales by variables: the variance of a sound error, averaged over at most these rows."""
        noise, state = np.where(read.noise < np.inf, read.noise, 1.0), self.state
        declared = averaged(noise, read.lasting, self.meters.rates, state.holds[1], rows)
        filled = np.count_nonzero(RATE * rows >= 1)
        spreads: Floats = np.fmax(declared, state.wander[np.minimum(np.arange(SCALES), filled - 1)])
        return spreads

    def _hear_again(self, now: Examined, heard: Mask) -> tuple[Hearing, Tests] | None:
        """The review of a large error, if there is one and the review sees it too."""
        assert now.solution and now.tests
        read, meters, loudness = now.read, self.meters, now.tests.loudness() * heard
        variance = read.noise + read.lasting
        large = (loudness > UNEASY) & (now.tests.size**2 > LARGE**2 * variance).any(axis=0)
        self._next_review = review = self._review.extended(read.values, variance, bool(large.any()))
        if not review.applies:
            return None
        usual, doubt = self._standing.at(now.solution.values[: len(heard)])
        spreads, y = self._spreads(read, review.rows) + doubt, review.mean - usual
        if review.trial_due:
            errors = meters.errors(np.where(heard | now.usable, spreads[-1], np.inf), read.lasting)
            order = np.argsort(-loudness, kind="stable")[: np.count_nonzero(loudness)]
            out = heard & ~now.usable
            self._next_review = review = review.tried(
                self.solver, y, errors, now.solution.x, out, order
            )
        if np.isnan(x := review.points[0]).any():
            return None
        self.solver.tape.evaluate(x)
        self._relinearise(x, read)
        checks = self.solver.linearised.checks()
        h = whitened(checks, [meters.errors(each, read.lasting) for each in spreads])
        means = np.nan_to_num(np.where(RATE == 1, read.values - usual, y) - x)
        hearing = Hearing(review.signatures(h, y, variance), seen_by(h, means), spreads[0])
        tests = hearing.without(~(now.usable & read.known) & (variance < np.inf))
        return (hearing, tests) if (tests.loudness() * heard).max() > UNEASY else None

    def _spoken(self, tests: Tests, mine: Records) -> Floats:
        """The fields of `SPOKEN`, by tags."""
        now, tags = self.examined, self.meters.tags
        assert now.solution
        values = np.where(np.isnan(mine["value"]), now.solution.x[tags], mine["value"])
        size = np.where(now.read.known[tags], tests.size[:, tags], np.nan)
        judged = mine["fresh"] & np.isfinite(size[0])
        scores = np.where(judged, [*tests.scores()[:, tags], size[-2]], 0.0)
        return np.array([values - size[0], tests.variance[0, tags] + 0 * size[0], *scores])

    def _declare(self, ties: list[Tie], said: Floats, mine: Records, testimony: Records) -> None:
        """A tie with a constant, a rate or a setpoint is one with the process."""
        filled = 0
        for group, (members, tests) in enumerate(ties, 1):
            sensors, together = members[self._sensors[members]], self._spoken(tests, mine)
            rival = tests.loudness()[members[~self._sensors[members]]].max(initial=0.0)
            testimony["rival"][self.columns[sensors]] = rival
            entries = self.ties[filled : filled + len(sensors)]
            entries["tag"], entries["group"] = self.columns[sensors], group
            for field, joint, apart in zip(SPOKEN, together, said, strict=True):
                entries[field][:, TOGETHER] = joint[sensors]
                entries[field][:, EXPLAINED] = apart[sensors]
            for field in ("sudden", "lasting"):
                entries[field][sensors == members[0], EXPLAINED] = 0.0
            filled += len(sensors)

    def _accumulate(self, now: Examined, tests: Tests, mine: Records) -> None:
        """A distrusted tag's error is kept apart, so that it goes when the tag is trusted again."""
        state, tags = self.state, self.meters.tags
        doubted = ~now.usable & np.isfinite(now.read.values)
        limit = WILDEST * np.sqrt(np.fmax(tests.variance[0], 0.0))
        own = np.where(doubted, np.clip(tests.blamed[0], -limit, limit), 0.0)
        state.own[:] = (state.own + RATE * (own - state.own)) * ~now.usable
        wildness = max(np.abs(tests.scores()[0] * now.usable).max() / WILDEST, 1.0)
        state.evidence[:] += RATE * ((now.errors - tests.blamed[0]) / wildness - state.evidence)
        state.filled[:] += RATE * (1 - state.filled)
        released = np.zeros(len(doubted), np.bool_)
        released[tags] = mine["released"] & (state.distrusted[tags] > BRIEF)
        if released.any() and now.hearing:
            remembered = now.hearing.of(state.evidence).without(released | ~now.usable).blamed
            state.evidence[:, released] -= remembered[:, released]
        state.distrusted[:] = (state.distrusted + doubted) * ~now.usable
