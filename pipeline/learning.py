"""Refit the witnesses from trusted history, a slice at a time."""

from typing import NamedTuple

import numpy as np

from pipeline.arbiter.norms import fit_norms, introduce, renew
from pipeline.arbiter.records import Court
from pipeline.reservoir import RUN_ROWS, Reservoir
from pipeline.types import Arrays, Records
from pipeline.witnesses.interface import History, Job, Outcome, Witness

LONGEST_WAIT = 256 * RUN_ROWS  # rows between refits, which come sooner while the plant is new
SHORTEST_WAIT = 4 * RUN_ROWS  # and this soon after a change of mode
MATURE_ROWS = 100_000

SCHEDULE = np.dtype(
    [("started", "i8"), ("next", "i8"), ("wait", "i8"), ("adoption", "i8"), ("period", "f8")]
)


class Lesson(NamedTuple):
    norms: Records
    witnesses: dict[str, Arrays]


class LearnerState(NamedTuple):
    schedule: Records  # one record, in rows; `adoption` is 0 unless a refit is under way


class Learner:
    """A refit starts at one row and takes effect at a fixed later one.

    So the work can be done at any time in between, and the results don't depend on when.
    """

    def __init__(self, court: Court, witnesses: dict[str, Witness], stagger: int) -> None:
        self._court, self._witnesses = court, witnesses
        # The reservoir stands still for a run, which is what lets a restart take a refit up again.
        self._delay = RUN_ROWS // 4 + stagger % (RUN_ROWS // 2)
        self._phase = stagger // RUN_ROWS
        self._job: Job[Lesson] | None = None
        self._lesson: Lesson | None = None
        self.reservoir = Reservoir(len(court.row))
        self.state = LearnerState(np.array([(0, RUN_ROWS, RUN_ROWS, 0, 1.0)], SCHEDULE))

    def next_turn(self, rows: int) -> int:
        """The next row count at which the learner has something to do."""
        return int(self.state.schedule["adoption"][0]) or (rows // RUN_ROWS + 1) * RUN_ROWS

    def rows_left(self, rows: int) -> int | None:
        return int(self.state.schedule["adoption"][0]) - rows if self._job else None

    def start_if_due(self, rows: int) -> None:
        schedule = self.state.schedule[0]
        if rows >= schedule["next"]:
            schedule["started"], schedule["adoption"] = rows, rows + self._delay
            schedule["next"], schedule["period"] = (
                rows + self._staggered(schedule["wait"]),
                self._court.plant["period"][0],
            )
            schedule["wait"] = min(2 * schedule["wait"], LONGEST_WAIT)
            self.resume()

    def take_over(self, rows: int) -> None:
        """Stagger the first refit of a model, which any number of assets may share."""
        schedule = self.state.schedule[0]
        if schedule["started"] == rows and not schedule["adoption"]:
            self.postpone(rows, int(schedule["wait"]))

    def resume(self) -> None:
        self._job = self._study_reservoir() if self.state.schedule["adoption"][0] else None
        self._lesson = None

    def hurry(self) -> None:
        """The plant has changed, so refit soon."""
        schedule = self.state.schedule[0]
        schedule["next"] = min(schedule["next"], schedule["started"] + SHORTEST_WAIT)

    def postpone(self, rows: int, wait: int) -> None:
        self.state.schedule[0] = (
            rows,
            rows + self._staggered(wait),
            min(wait, LONGEST_WAIT),
            0,
            1.0,
        )
        self.resume()

    def work(self) -> bool:
        if self._job is None:
            return False
        try:
            next(self._job)
        except StopIteration as end:
            self._job, self._lesson = None, end.value
        return self._job is not None

    def adopt_if_due(self, rows: int) -> None:
        schedule = self.state.schedule[0]
        if rows == schedule["adoption"]:
            while self.work():
                pass
            assert self._lesson is not None
            self.adopt(self._lesson)
            schedule["adoption"], self._lesson = 0, None
            self._court.plant["mature"] |= rows >= MATURE_ROWS

    def study(self, history: History) -> Job[Lesson]:
        lesson = Lesson((yield from fit_norms(history)), {})
        for name, witness in self._witnesses.items():
            lesson.witnesses[name] = yield from witness.fit(history)
        return lesson

    def adopt(self, lesson: Lesson) -> None:
        for name, witness in self._witnesses.items():
            witness.adopt(lesson.witnesses[name])
        renew(self._court.norms, lesson.norms)
        introduce(self._court.norms, self._witnesses.values())
        self._court.plant["learned"] = True

    def _staggered(self, wait: int) -> int:
        """Assets that start together refit at different times, over the later half of the wait."""
        return wait - self._phase % max(wait // RUN_ROWS // 2, 1) * RUN_ROWS

    def _study_reservoir(self) -> Job[Lesson]:
        period = float(self.state.schedule["period"][0])
        return (yield from self.study(self.reservoir.history(period)))


def finish(job: Job[Outcome]) -> Outcome:
    """Do a job in one go."""
    while True:
        try:
            next(job)
        except StopIteration as end:
            outcome: Outcome = end.value
            return outcome
