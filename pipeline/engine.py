"""One asset's pipeline: blocks of readings in, results and findings out."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from pipeline import migration, snapshots
from pipeline.arbiter.findings import Findings
from pipeline.arbiter.records import new_arbiter
from pipeline.arbiter.results import (
    BAND,
    CHECKED,
    CODES,
    EXPECTED,
    FAULT,
    NUMBERS,
    RAW,
    RECONCILED,
    STATUS,
    UNCERTAINTY,
    VALUE,
)
from pipeline.classify.classifier import Classifier
from pipeline.comparison import Comparison, plainest
from pipeline.conditions import Conditions
from pipeline.learning import SHORTEST_WAIT, Learner, finish
from pipeline.modes.tracker import SystemModeTracker
from pipeline.norms import introduce
from pipeline.pinning import Pins
from pipeline.reservoir import RUN_ROWS, RUNS
from pipeline.rows import Output, Parts, Recent, run_rows, step_to, take_row
from pipeline.screen import declared_limits, new_habits
from pipeline.signals.records import Role, declare
from pipeline.spec import AssetSpec
from pipeline.types import Arrays, Block, Calibration, Finding, Floats, Mask, Notice, Results
from pipeline.witnesses.balances.robust import ridge
from pipeline.witnesses.balances.series import smooth
from pipeline.witnesses.balances.witness import BalanceWitness
from pipeline.witnesses.interface import Grounds, History, Means, Outside, Witness
from pipeline.witnesses.panel import GROUNDS, NAMES, convene, summon
from pipeline.witnesses.reference.witness import ReferenceWitness

if TYPE_CHECKING:
    from pipeline.witnesses.equations.accounts import Accounts

_FLOAT, _CODE = np.dtype(np.float64), np.dtype(np.uint8)


class Pipeline:
    """Synchronous, with no socket, file or clock: the same rows give the same results.

    >>> from pipeline.spec import TagSpec
    >>> spec = AssetSpec(tags={"a": TagSpec(sigma=1), "b": TagSpec(sigma=1)}, balances=("a = b",))
    >>> Pipeline(spec).process(Block.of(np.zeros(1), np.array([[9.0, 11.0]]))).reconciled.round(6)
    array([[10., 10.]])
    """

    def __init__(self, spec: AssetSpec, name: str = "", model: Arrays | None = None) -> None:
        """The name is the caller's own: no result depends on it."""
        self.spec, self.name, self.tags = spec, name, tuple(spec.tags)
        self.arbiter, self.witnesses = new_arbiter(spec), summon(spec)
        balances, reference = self.witnesses["balances"], self.witnesses["reference"]
        assert isinstance(balances, BalanceWitness) and isinstance(reference, ReferenceWitness)
        self.balances, self.reference = balances, reference
        self.panel = convene(self.witnesses, self.arbiter.testimony)
        self._outside = [
            (witness, self.panel.testimony[NAMES.index(name)])
            for name, witness in self.witnesses.items()
            if isinstance(witness, Outside)
        ]
        self._conditions, self._accounts = Conditions(spec), _accounts(self.witnesses, balances)
        self._classifier = Classifier(spec.classifier)
        self.modes = SystemModeTracker(spec)
        rows = max(self.modes.window, RUN_ROWS)
        self._recent = Recent(np.full((rows, len(self.tags)), np.nan), np.zeros(rows, np.bool_))
        introduce(self.arbiter.norms, self.witnesses.values())
        self.learner = Learner(self.arbiter, self.witnesses, self._declared())
        self._findings = Findings(spec, self.arbiter, self.witnesses)
        self._allowed: Floats = np.zeros(len(self.tags))
        self._rows, self._shut_down, self._pin = 0, False, Pins()
        self._pause = self._next_pause()
        if model is None:
            self._pin_state()
        else:
            self.restore(model)

    @property
    def mode(self) -> int:
        return self.modes.mode

    @property
    def shut_down(self) -> bool:
        return self._shut_down

    @property
    def work_due(self) -> int | None:
        """Rows until a pending refit is needed, or None if there is no work left on one."""
        return self.learner.rows_left(self._rows)

    @property
    def refit_is_next(self) -> bool:
        """Whether the next row starts a refit or puts one into effect, and so will be slow."""
        return self._rows + 1 == self._pause and self.learner.has_work_at(self._pause)

    def standing(self) -> list[Finding]:
        return list(self._findings.standing.values())

    def vouchers(self, tag: str) -> list[str]:
        neighbours = self.arbiter.norms["neighbours"][self.tags.index(tag)]
        return [self.tags[other] for other in neighbours if other >= 0]

    def comparison(self, tag: str) -> Comparison:
        return plainest(self.witnesses, self.tags, self.tags.index(tag))

    def calibration(self, tag: str) -> Calibration | None:
        """The tag's offset, gain and rate against its reference; None if it has none yet."""
        return self.reference.calibration(self.tags.index(tag))

    def process(self, block: Block) -> Results:
        block = self._conditions.apply(plain_block(block, len(self.tags)))
        count, accounts = len(block.time), self._accounts
        book, declared = accounts.open(count) if accounts else None, len(self.spec.balances)
        output = Output(
            np.empty((len(NUMBERS), count, len(self.tags))),
            np.empty((len(CODES), count, len(self.tags)), np.uint8),
            np.empty((count, max(declared, len(self.balances.network.balances)))),
        )
        findings: list[Finding] = []
        notices: list[Notice] = []
        at = 0
        while at < count:
            end, news = self._run(block, output, at, min(count, at + self._pause - self._rows))
            self._rows, at = self._rows + end - at, end
            notices += accounts.take_notices() if accounts else ()
            if news:
                findings += self._findings.review(float(block.time[at - 1]))
                notices += self._note_shutdown(float(block.time[at - 1]))
            if self._rows == self._pause:
                notices += self._per_window(float(block.time[at - 1]))
        # By index: unpacking an array ends in an exception, which costs more than the views.
        numbers, codes, imbalance = output
        return Results(
            block.time,
            numbers[RAW],
            numbers[VALUE],
            numbers[RECONCILED],
            numbers[UNCERTAINTY],
            numbers[EXPECTED],
            numbers[BAND],
            codes[STATUS],
            codes[FAULT],
            imbalance[:, :declared] if accounts else imbalance,
            findings,
            notices,
            codes[CHECKED].view(np.bool_),
            book,
        )

    def work(self) -> bool:
        """Do a few milliseconds of a pending refit, and say whether more is left."""
        return self.learner.work()

    def learn_from(self, history: History) -> dict[str, Arrays]:
        """Fit at once, and give what each witness learned."""
        lesson = finish(self.learner.study(history))
        self.learner.adopt(lesson)
        self._convene()
        return lesson.witnesses

    def trusted_rows(self, count: int) -> tuple[Floats, Mask]:
        """The last rows as they may be learned from, and whether each follows the one before."""
        values, follows = self._recent
        first = (self._rows - count) % len(follows)
        last = np.arange(first, first + count)
        return values.take(last, axis=0, mode="wrap"), follows.take(last, mode="wrap")

    def set_in_service(self, tag: str, in_service: bool) -> None:
        self.arbiter.verdicts["in_service"][self.tags.index(tag)] = in_service

    def relearn(self, tags: Iterable[str] | None = None) -> None:
        """Take these tags, or all, to be right as they now read. Their alarms clear."""
        chosen = [self.tags.index(tag) for tag in (self.tags if tags is None else tags)]
        self.pardon(chosen)
        self.allow(chosen, 0.0)
        self._recent.values[:, chosen] = np.nan
        self.learner.relearn(self._rows, chosen)
        self._pause = self._next_pause()

    def pardon(self, columns: list[int]) -> None:
        """Drop the charges against these tags, and keep all that was learned."""
        verdicts, norms = self.arbiter.verdicts, self.arbiter.norms
        verdicts["pardoned"][columns] = True
        verdicts["settling"][np.isin(norms["neighbours"], columns).any(axis=1)] = RUN_ROWS // 4
        self.arbiter.habits[columns] = new_habits(len(columns))

    def allow(self, columns: int | list[int], sizes: float | Floats) -> None:
        """Raise no alarm for an offset up to this size. With 0, the config's tolerance holds."""
        self._allowed[columns] = sizes
        limits, given = self.arbiter.limits, self._allowed > 0
        limits[:] = declared_limits(self.spec)
        limits["tolerance"][given], limits["tolerance_share"][given] = self._allowed[given], 0.0

    def snapshot(self, history: bool = True) -> Arrays:
        """Copy the state. The history to refit from is the bulk of it, and changes slowly."""
        structure = snapshots.structure_of(self.spec)
        heading = snapshots.Heading(
            snapshots.VERSION, self.tags, structure, self._findings.standing
        )
        arrays = {
            name: array.copy() for name, array in snapshots.named_arrays(self._parts(history))
        }
        for name, witness in self.witnesses.items():
            arrays |= {f"{name}:{key}": each.copy() for key, each in witness.outline().items()}
        if self._allowed.any():
            arrays["allowed"] = self._allowed.copy()
        return arrays | self._classifier.own | {"heading": snapshots.encode_heading(heading)}

    def restore(self, arrays: Arrays) -> None:
        """Go on from a snapshot or a model. If the spec has changed, learn from its history."""
        heading = snapshots.heading_of(arrays)
        arrays = migration.upgraded(arrays, heading)
        self._classifier.restore(arrays)
        alike = heading.structure == snapshots.structure_of(self.spec)
        if alike:
            for name, witness in self.witnesses.items():
                witness.reshape(snapshots.under(f"{name}:", arrays))
            snapshots.restore(self._parts(history=True), arrays)
            self._findings.standing = dict(heading.standing)
        else:
            self._findings.standing = migration.carry_over(
                arrays, heading, self.tags, self.arbiter, self.learner
            )
        if "allowed" in arrays:
            allowed = dict(zip(heading.tags, arrays["allowed"], strict=True))
            self.allow(
                list(range(len(self.tags))), np.array([allowed.get(t, 0) for t in self.tags])
            )
        declare(self.arbiter.signals, self.spec)
        self.arbiter.verdicts["in_service"] = [tag.in_service for tag in self.spec.tags.values()]
        self._rows = int(self.arbiter.plant["rows"][0])
        self._shut_down = bool(self.arbiter.plant["shut_down"][0])
        if not self.learner.reservoir.state.order.any():
            self.learner.state.schedule["adoption"] = 0
        elif not alike or heading.version < snapshots.VERSION:
            self.learn_from(self.learner.kept(float(self.arbiter.plant["period"][0])))
            self.learner.postpone(self._rows, SHORTEST_WAIT)
        self.learner.resume()
        self._convene()
        self._pause = self._next_pause()

    def _declared(self) -> Mask:
        """The tags that a declared witness reads, and so wants in their own form."""
        declared = np.zeros(len(self.tags), np.bool_)
        for name, witness in self.witnesses.items():
            for tag in range(len(self.tags) * (GROUNDS[NAMES.index(name)] == Grounds.DECLARED)):
                if others := witness.vouchers(tag):
                    declared[[tag, *others]] = True
        return declared

    def _convene(self) -> None:
        self.panel = convene(self.witnesses, self.panel.testimony)
        self._pin_state()

    def _pin_state(self) -> None:
        """What the row loop takes. Only a refit or a restore replaces any of it."""
        state, model = self.balances.state, self._classifier.model
        self._pinned = self._pin(Parts(self.arbiter, self.panel, state, model, self._recent))

    def _parts(self, history: bool) -> dict[str, Any]:
        learner, parts = self.learner, {name: w.state for name, w in self.witnesses.items()}
        parts |= {"arbiter": self.arbiter, "modes": self.modes.state, "learner": learner.state}
        if history:
            parts |= {"recent": self._recent, "reservoir": learner.reservoir.state}
            parts["archive"] = learner.archive.state
        return parts

    def _run(self, block: Block, output: Output, at: int, end: int) -> tuple[int, bool]:
        if not self._outside:
            return run_rows(self._pinned, *block, *output, at, end, False)
        arbiter = self.arbiter
        step = step_to(arbiter.plant, block.time[at])
        take_row(self._pin(arbiter), block, at, step)
        for witness, testimony in self._outside:
            witness.score(arbiter.row, step, testimony)
        outcome = run_rows(self._pinned, *block, *output, at, at + 1, True)
        for witness, _ in self._outside:
            witness.learn(arbiter.row, step)
        if self._accounts:
            reconciled = output.numbers[RECONCILED, at]
            self._accounts.enter(at, float(block.time[at]), reconciled, output.imbalance[at])
        return outcome

    def _note_shutdown(self, time: float) -> list[Notice]:
        if self.arbiter.plant["shut_down"][0] == self._shut_down:
            return []
        self._shut_down = not self._shut_down
        if self._shut_down:
            return [Notice(kind="shutdown", time=time, message="The asset has shut down.")]
        return [Notice(kind="restart", time=time, message="The asset is running again.")]

    def _per_window(self, time: float) -> list[Notice]:
        notices, rows, plant = [], self._rows, self.arbiter.plant[0]
        if rows % self.modes.hop == 0:
            newest = self.trusted_rows(self.modes.hop)[0]
            if change := finish(self.modes.observe(newest)):
                plant["changed"] = True
                how = "returned to" if change.known else "settled in a new"
                message = f"The asset has {how} operating mode {change.mode}."
                notices.append(Notice(kind="mode", time=time, message=message))
        if plant["changed"]:
            self.learner.hurry(rows)
            plant["changed"] = False
        before = self._checkable() if plant["learned"] and self.learner.is_due(rows) else -1
        if self.learner.is_due(rows):
            states = [(witness, witness.state) for witness in self.witnesses.values()]
            self.learner.adopt_due(rows)
            if self._outside or any(witness.state is not old for witness, old in states):
                self._convene()
            notices += self._note_learning(before, time)
        if rows % RUN_ROWS == 0:
            self.learner.take_run(rows, *self.trusted_rows(RUN_ROWS))
        self._pause = self._next_pause()
        return notices

    def _checkable(self) -> int:
        sensors = self.arbiter.signals["role"] == Role.SENSOR
        return int(np.count_nonzero(sensors & (self.arbiter.norms["neighbours"][:, 0] >= 0)))

    def _note_learning(self, before: int, time: float) -> list[Notice]:
        """Say how many tags can be checked, at first and whenever that has grown by a fifth."""
        if (checkable := self._checkable()) <= 1.2 * before:
            return []
        message = (
            f"After {self._rows:,} rows, {checkable} of {len(self.tags)} tags can be checked "
            "against others; learning goes on."
        )
        return [Notice(kind="learned", time=time, message=message)]

    def _next_pause(self) -> int:
        """The row count at which per-window work is next due."""
        window_end = (self._rows // self.modes.hop + 1) * self.modes.hop
        return min(window_end, self.learner.next_turn(self._rows))


def _accounts(witnesses: dict[str, Witness], balances: BalanceWitness) -> "Accounts | None":
    if "equations" not in witnesses:
        return None
    from pipeline.witnesses.equations.accounts import Accounts

    return Accounts(witnesses["equations"], balances)


def warm_up(spec: AssetSpec) -> None:
    """Compile or load every kernel that an asset will use, so that none stalls a live run."""
    pipeline, count = Pipeline(spec), len(spec.tags)
    pipeline.process(Block.of(np.array([0.0, 1.0, 100.0]), np.ones((3, count))))  # with a gap
    values = np.full((RUN_ROWS, count), np.nan)
    values[:, :3] = np.random.default_rng(0).standard_normal((RUN_ROWS, 1))
    finish(pipeline.modes.observe(values))
    pipeline.learn_from(History(values, np.ones(RUN_ROWS, np.bool_), 1.0, Means(values, 1, False)))
    for _ in range(RUNS + 1):
        pipeline.learner.reservoir.add(values, np.ones(RUN_ROWS, np.bool_))
    # A refit reaches these only with a lag, or with several loose balances.
    features = np.random.default_rng(0).standard_normal((3, RUN_ROWS))
    for in_either_order in (smooth(features, 0.5), np.asfortranarray(features)):
        ridge(in_either_order, features[0], np.zeros(3), 1.0)


def plain_block(block: Block, tags: int) -> Block:
    """Kernels check no bounds, and compile anew for any other kind of array."""
    time, values, quality = block
    if not values.shape == quality.shape == (len(time), tags):
        raise ValueError(f"expected {len(time)} rows of {tags} tags, not {values.shape}")
    typed = time.dtype is values.dtype is _FLOAT and quality.dtype is _CODE
    if typed and time.flags.carray and values.flags.carray and quality.flags.carray:
        return block
    return Block(
        np.array(time, _FLOAT),
        np.array(values, _FLOAT, order="C"),
        np.array(quality, _CODE, order="C"),
    )
