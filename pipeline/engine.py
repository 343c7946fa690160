"""One asset's pipeline: blocks of readings in, results and findings out."""

import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from pipeline import snapshots
from pipeline.arbiter.court import open_court
from pipeline.arbiter.docket import Docket
from pipeline.arbiter.manoeuvres import excuse_mode_change
from pipeline.arbiter.norms import introduce
from pipeline.arbiter.process import SETTLING
from pipeline.arbiter.publish import CODES, NUMBERS
from pipeline.classify.classifier import Classifier
from pipeline.learning import SHORTEST_WAIT, Learner, finish
from pipeline.modes.tracker import SystemModeTracker
from pipeline.reservoir import RUN_ROWS, Reservoir
from pipeline.rows import Output, Recent, run_rows, screen_row, step_to
from pipeline.screen import new_habits
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Arrays, Block, Finding, Notice, Results
from pipeline.witnesses.balances.witness import BalanceWitness
from pipeline.witnesses.interface import TESTIMONY, History, Witness
from pipeline.witnesses.panel import PHYSICS, WITNESSES, Panel
from pipeline.witnesses.past.witness import PastWitness
from pipeline.witnesses.peers.witness import PeersWitness


class Pipeline:
    """Synchronous, with no socket, file or clock: the same rows give the same results.

    >>> from pipeline.spec import TagSpec
    >>> spec = AssetSpec(tags={"a": TagSpec(sigma=1), "b": TagSpec(sigma=1)}, balances=("a = b",))
    >>> Pipeline(spec).process(Block.of(np.zeros(1), np.array([[9.0, 11.0]]))).reconciled.round(6)
    array([[10., 10.]])
    """

    def __init__(self, spec: AssetSpec, name: str = "", model: Arrays | None = None) -> None:
        self.spec, self.tags = spec, tuple(spec.tags)
        self._stagger = zlib.crc32(name.encode())  # so that assets don't all work at the same row
        self.court = open_court(spec)
        self._physics = None
        past, peers, balances = PastWitness(spec), PeersWitness(spec), BalanceWitness(spec)
        self.peers, self.balances = peers, balances
        self.witnesses: dict[str, Witness] = {"past": past, "peers": peers, "balances": balances}
        if spec.physics:
            from pipeline.witnesses.physics.witness import PhysicsWitness

            self.witnesses["physics"] = self._physics = PhysicsWitness(spec)
        testimony = np.zeros((WITNESSES, len(self.tags)), TESTIMONY)
        testimony["expected"] = testimony["variance"] = np.nan
        self.panel = Panel(past.state, peers.state, balances.state, testimony)
        self._classifier = Classifier(spec.classifier)
        self.modes = SystemModeTracker(spec)
        rows = max(self.modes.window, RUN_ROWS)
        self._recent = Recent(np.full((rows, len(self.tags)), np.nan), np.zeros(rows, np.bool_))
        self.learner = Learner(self.court, self.witnesses, self._stagger)
        self._docket = Docket(spec, self.court)
        self._rows, self._shut_down = 0, False
        self._pause = self._next_pause()
        introduce(self.court.norms, self.witnesses.values())
        if model is not None:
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

    def standing(self) -> list[Finding]:
        return list(self._docket.standing.values())

    def vouchers(self, tag: str) -> list[str]:
        neighbours = self.court.norms["neighbours"][self.tags.index(tag)]
        return [self.tags[other] for other in neighbours if other >= 0]

    def process(self, block: Block) -> Results:
        block = _checked(block, len(self.tags))
        count = len(block.time)
        output = Output(
            np.empty((len(NUMBERS), count, len(self.tags))),
            np.empty((len(CODES), count, len(self.tags)), np.uint8),
            np.empty((count, len(self.spec.balances))),
        )
        findings: list[Finding] = []
        notices: list[Notice] = []
        at = 0
        while at < count:
            end, news = self._run(block, output, at, min(count, at + self._pause - self._rows))
            self._rows, at = self._rows + end - at, end
            if news:
                findings += self._docket.review(float(block.time[at - 1]))
                notices += self._note_news(float(block.time[at - 1]))
            if self._rows == self._pause:
                notices += self._per_window(float(block.time[at - 1]))
        raw, value, reconciled, uncertainty, expected, band = output.numbers
        status, fault = output.codes
        numbers = (raw, value, reconciled, uncertainty, expected, band)
        return Results(block.time, *numbers, status, fault, output.imbalance, findings, notices)

    def work(self) -> bool:
        """Do a few milliseconds of a pending refit, and say whether more is left."""
        return self.learner.work()

    def set_in_service(self, tag: str, in_service: bool) -> None:
        self.court.verdicts["in_service"][self.tags.index(tag)] = in_service

    def relearn(self, tags: Iterable[str] | None = None) -> None:
        """Take these tags, or all, to be right as they now read. Their alarms clear."""
        chosen = [self.tags.index(tag) for tag in (self.tags if tags is None else tags)]
        self.court.verdicts["pardoned"][chosen] = True
        self.court.plant["settling"] = SETTLING
        self.court.habits[chosen] = new_habits(len(chosen))
        self.balances.relearn(chosen)
        self._recent.values[:, chosen] = np.nan
        self.learner.reservoir.forget(chosen)
        self.learner.postpone(self._rows, RUN_ROWS)
        self._pause = self._next_pause()

    def snapshot(self, history: bool = True) -> Arrays:
        """Copy the state. The history to refit from is the bulk of it, and changes slowly."""
        heading = snapshots.Heading(
            snapshots.VERSION, self.tags, snapshots.structure_of(self.spec), self._docket.standing
        )
        named = snapshots.named_arrays(self._parts(history))
        arrays = {name: array.copy() for name, array in named}
        return arrays | {"heading": snapshots.encode_heading(heading)}

    def restore(self, arrays: Arrays) -> None:
        """Go on from a snapshot or a model. If the spec has changed, learn from its history."""
        heading = snapshots.heading_of(arrays)
        if heading.structure != snapshots.structure_of(self.spec):
            self._relearn_from(arrays, heading.tags)
            return
        snapshots.restore(self._parts(history=True), arrays)
        self.court.verdicts["in_service"] = [tag.in_service for tag in self.spec.tags.values()]
        self._docket.standing = dict(heading.standing)
        self._rows = int(self.court.plant["rows"][0])
        self._shut_down = bool(self.court.plant["shut_down"][0])
        if not self.learner.reservoir.state.order.any():
            self.learner.state.schedule["adoption"] = 0
        self.learner.take_over(self._rows)
        self.learner.resume()
        self._pause = self._next_pause()

    def _relearn_from(self, arrays: Arrays, tags: tuple[str, ...]) -> None:
        old = Reservoir(len(tags))
        court = open_court(AssetSpec(tags=dict.fromkeys(tags, TagSpec())))
        snapshots.restore({"reservoir": old.state, "court": court}, arrays)
        if not old.state.order.any():
            return
        was = old.history(float(court.plant["period"][0]))
        column = {tag: place for place, tag in enumerate(tags)}
        padded = np.pad(was.values, ((0, 0), (0, 1)), constant_values=np.nan)
        values = padded[:, [column.get(tag, -1) for tag in self.tags]]
        history = History(np.ascontiguousarray(values), was.follows, was.period)
        self.learner.reservoir.fill(history)
        self.learner.adopt(finish(self.learner.study(history)))
        self.learner.postpone(self._rows, SHORTEST_WAIT)
        self.court.plant["mature"] = court.plant["mature"]

    def _parts(self, history: bool) -> dict[str, Any]:
        parts = {name: witness.state for name, witness in self.witnesses.items()}
        parts |= {"court": self.court, "modes": self.modes.state, "learner": self.learner.state}
        if history:
            parts |= {"recent": self._recent, "reservoir": self.learner.reservoir.state}
        return parts

    def _run(self, block: Block, output: Output, at: int, end: int) -> tuple[int, bool]:
        court, panel, physics = self.court, self.panel, self._physics
        parts = (court, panel, self._classifier.model, self._recent, block, output)
        if physics is None:
            return run_rows(*parts, (at, end), False)
        step = step_to(court.plant, block.time[at])
        screen_row(court, block, at)
        physics.score(court.row, step, panel.testimony[PHYSICS])
        outcome = run_rows(*parts, (at, at + 1), True)
        physics.learn(court.row, step)
        return outcome

    def _note_news(self, time: float) -> list[Notice]:
        plant = self.court.plant[0]
        if plant["settling"]:
            self.learner.hurry()
        if plant["shut_down"] == self._shut_down:
            return []
        self._shut_down = not self._shut_down
        if self._shut_down:
            return [Notice(kind="shutdown", time=time, message="The asset has shut down.")]
        return [Notice(kind="restart", time=time, message="The asset is running again.")]

    def _per_window(self, time: float) -> list[Notice]:
        notices, rows, was_learned = [], self._rows, bool(self.court.plant["learned"][0])
        if (rows + self._stagger) % self.modes.hop == 0:
            window = self._recent.values[self._last(min(rows, self.modes.window))]
            if change := finish(self.modes.observe(window)):
                self.learner.hurry()
                excuse_mode_change(self.court, 2 * self.modes.window)
                how = "returned to" if change.known else "settled in a new"
                message = f"The asset has {how} operating mode {change.mode}."
                notices.append(Notice(kind="mode", time=time, message=message))
        self.learner.adopt_if_due(rows)
        if rows % RUN_ROWS == 0:
            last = self._last(RUN_ROWS)
            self.learner.reservoir.add(self._recent.values[last], self._recent.follows[last])
            self.learner.start_if_due(rows)
        if self.court.plant["learned"][0] and not was_learned:
            message = f"Learned enough from {rows} rows to check the tags; learning goes on."
            notices.append(Notice(kind="learned", time=time, message=message))
        self._pause = self._next_pause()
        return notices

    def _last(self, rows: int) -> Any:
        return np.arange(self._rows - rows, self._rows) % len(self._recent.follows)

    def _next_pause(self) -> int:
        """The row count at which per-window work is next due."""
        hop = self.modes.hop
        window_end = self._rows + hop - (self._rows + self._stagger) % hop
        return min(window_end, self.learner.next_turn(self._rows))


def warm_up(spec: AssetSpec) -> None:
    """Compile or load every kernel that an asset will use, so that none stalls a live run."""
    pipeline, count = Pipeline(spec), len(spec.tags)
    pipeline.process(Block.of(np.zeros(1), np.ones((1, count))))
    values = np.full((RUN_ROWS, count), np.nan)
    values[:, :3] = np.random.default_rng(0).standard_normal((RUN_ROWS, 1))
    history = History(values, np.ones(RUN_ROWS, np.bool_), 1.0)
    pipeline.learner.adopt(finish(pipeline.learner.study(history)))


def _checked(block: Block, tags: int) -> Block:
    """Kernels check no bounds, and compile anew for any other kind of array."""
    time, values, quality = block
    if not values.shape == quality.shape == (len(time), tags):
        raise ValueError(f"expected {len(time)} rows of {tags} tags, not {values.shape}")
    return Block(_plain(time, np.float64), _plain(values, np.float64), _plain(quality, np.uint8))


def _plain(array: Any, dtype: type) -> Any:
    return (
        array if array.dtype == dtype and array.flags.carray else np.array(array, dtype, order="C")
    )
