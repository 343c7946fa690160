"""Refit the witnesses from trusted history, a slice at a time."""

from typing import NamedTuple

import numpy as np

from pipeline.arbiter.records import Arbiter
from pipeline.archive import Archive
from pipeline.norms import blank_norms, fit_norms, introduce, renew
from pipeline.reservoir import RUN_ROWS, Reservoir
from pipeline.signals import kinds
from pipeline.types import Arrays, Floats, Mask, Records
from pipeline.witnesses.interface import History, Job, Outcome, Witness
from pipeline.witnesses.reference.witness import ReferenceWitness

LONGEST_WAIT = 256 * RUN_ROWS  # rows between refits, which come sooner while the plant is new
SHORTEST_WAIT = 4 * RUN_ROWS  # and this soon after it has changed
SHORTEST_DELAY = RUN_ROWS // 2  # from the start of a refit to its taking effect
ACQUAINTED_ROWS = 6 * RUN_ROWS  # of history, in which peers have had their chance to show
MATURE_ROWS = 100_000

SCHEDULE = np.dtype(
    [
        *((name, "i8") for name in ("started", "next", "wait", "adoption")),
        ("period", "f8"),
        ("long_view", "?"),  # the archive has changed, so the reference is refitted too
        ("skipped", "?"),  # the reservoir has missed a run
    ]
)


class Lesson(NamedTuple):
    norms: Records
    witnesses: dict[str, Arrays]


class LearnerState(NamedTuple):
    schedule: Records  # one record, in rows; `adoption` is 0 unless a refit is under way


class Learner:
    """A refit starts at one row and takes effect at a later one, both fixed by the readings.

    So the work can be done at any time in between, and the results don't depend on when. What it
    reads stands still meanwhile, which also lets a restart take it up again.
    """

    def __init__(self, arbiter: Arbiter, witnesses: dict[str, Witness], plain: Mask) -> None:
        self._arbiter, self._witnesses, self._plain = arbiter, witnesses, plain
        reference = witnesses["reference"]
        assert isinstance(reference, ReferenceWitness)
        self._reference = reference
        self._job: Job[Lesson] | None = None
        self._lesson: Lesson | None = None
        self.reservoir, self.archive = Reservoir(len(plain)), Archive(len(plain))
        self.state = LearnerState(np.zeros(1, SCHEDULE))
        self._schedule = self.state.schedule[0]
        self.postpone(0, RUN_ROWS)

    def next_turn(self, rows: int) -> int:
        """The next row count at which the learner has something to do."""
        run_end = (rows // RUN_ROWS + 1) * RUN_ROWS
        return min(int(self._schedule["adoption"]) or run_end, run_end)

    def rows_left(self, rows: int) -> int | None:
        return int(self._schedule["adoption"]) - rows if self._job else None

    def has_work_at(self, rows: int) -> bool:
        """Whether a refit starts or takes effect there, as far as can be told beforehand."""
        if self._schedule["adoption"]:
            return self.is_due(rows)
        return rows % RUN_ROWS == 0 and bool(rows >= self._schedule["next"])

    def take_run(self, rows: int, values: Floats, follows: Mask) -> None:
        """Keep the last run of trusted rows, and start a refit if one is due."""
        schedule = self._schedule
        self.archive.add(values)
        self._arbiter.plant["acquainted"] |= rows >= ACQUAINTED_ROWS
        if schedule["adoption"]:
            schedule["skipped"] = True
            return
        follows[0] &= not schedule["skipped"]
        self.reservoir.add(values, follows)
        schedule["skipped"] = False
        if self._reference.lost.any():
            self.hurry(rows)
        if rows >= schedule["next"]:
            self._start(rows)

    def resume(self) -> None:
        self._job = self._study_kept() if self._schedule["adoption"] else None
        self._lesson = None

    def hurry(self, rows: int) -> None:
        """The plant has changed, so refit soon."""
        schedule = self._schedule
        if not self._arbiter.plant["learned"][0]:
            return
        young = not self._arbiter.plant["mature"][0] and rows < 8 * SHORTEST_WAIT
        wait = max(rows // 8, RUN_ROWS) if young else SHORTEST_WAIT
        schedule["next"] = min(schedule["next"], schedule["started"] + wait)
        schedule["adoption"] = min(schedule["adoption"], rows + SHORTEST_DELAY)

    def postpone(self, rows: int, wait: int) -> None:
        self.state.schedule[0] = (rows, rows + wait, min(wait, LONGEST_WAIT), 0, 1.0, False, False)
        self.resume()

    def work(self) -> bool:
        if self._job is None:
            return False
        try:
            next(self._job)
        except StopIteration as end:
            self._job, self._lesson = None, end.value
        return self._job is not None

    def is_due(self, rows: int) -> bool:
        return bool(rows == self._schedule["adoption"])

    def adopt_due(self, rows: int) -> None:
        while self.work():
            pass
        assert self._lesson is not None
        self.adopt(self._lesson)
        self._schedule["adoption"], self._lesson = 0, None
        self._arbiter.plant["mature"] |= rows >= MATURE_ROWS or self.archive.settled

    def kept(self, period: float) -> History:
        return self.reservoir.history(period)._replace(means=self.archive.means())

    def study(self, history: History) -> Job[Lesson]:
        history = history._replace(roles=self._arbiter.signals["role"].copy())
        lesson = Lesson((yield from fit_norms(history)), {})
        for name, witness in self._witnesses.items():
            lesson.witnesses[name] = yield from witness.fit(history)
        return lesson

    def adopt(self, lesson: Lesson) -> None:
        for name, witness in self._witnesses.items():
            witness.adopt(lesson.witnesses[name])
        renew(self._arbiter.norms, lesson.norms, bool(self._arbiter.plant["mature"][0]))
        introduce(self._arbiter.norms, self._witnesses.values())
        self._arbiter.plant["learned"] = True

    def relearn(self, rows: int, tags: list[int]) -> None:
        for witness in self._witnesses.values():
            witness.relearn(tags)
        self._forget_history(tags)
        self.archive.clear(keep_block=len(tags) < len(self._plain))
        self.postpone(rows, RUN_ROWS)

    def detect_kinds(self, history: History) -> None:
        changed = kinds.detect(self._arbiter.signals, history.values, history.follows, self._plain)
        if changed:
            for witness in self._witnesses.values():
                witness.forget(changed)
            self._forget_history(changed)
            self._arbiter.verdicts["pardoned"][changed] = True

    def _forget_history(self, tags: list[int]) -> None:
        self.reservoir.forget(tags)
        self.archive.forget(tags)
        known = self._arbiter.norms[["low", "high", "band", "rows"]]
        known[tags] = blank_norms(1)[["low", "high", "band", "rows"]]

    def _start(self, rows: int) -> None:
        schedule, period = self._schedule, float(self._arbiter.plant["period"][0])
        # After a long wait there is no hurry, and many assets can spread their work.
        delay = max((rows - schedule["started"]) // 8, SHORTEST_DELAY)
        schedule["started"], schedule["adoption"], schedule["period"] = rows, rows + delay, period
        # Hurried refits double the wait too, but put off none that is due at a power of two.
        schedule["next"] = min(rows + schedule["wait"], 1 << rows.bit_length())
        schedule["wait"] = min(2 * schedule["wait"], LONGEST_WAIT)
        self.detect_kinds(self.reservoir.history(period))
        lost, astray = self._reference.lost.any(), self._reference.astray
        schedule["long_view"] = self.archive.review(bool(lost), astray, period)
        self.resume()

    def _study_kept(self) -> Job[Lesson]:
        history = self.kept(float(self._schedule["period"]))
        means = history.means if self._schedule["long_view"] else None
        return (yield from self.study(history._replace(means=means)))


def finish(job: Job[Outcome]) -> Outcome:
    """Do a job in one go."""
    while True:
        try:
            next(job)
        except StopIteration as end:
            outcome: Outcome = end.value
            return outcome
