"""Every way in which a verdict can change. The first row that fits is the one that holds."""

from enum import IntFlag
from typing import NamedTuple

import numpy as np

from pipeline.arbiter.records import Cause, State


class Fact(IntFlag):
    CLEAR = 1  # the explanation has its margin over every other sensor
    RIVALLED = 2  # but not over the process
    TOLERATED = 4  # the error is within the tag's accuracy or tolerance
    PROVEN = 8  # it has lasted, and gone on giving evidence
    CREPT = 16
    SAME_QUANTITY = 32  # a balance, a model, a learned sum or a duplicate sees it
    RECOVERED = 64  # the sequential test says that it is over
    FADED = 128  # it has shrunk until no witness objects
    LEAD_TIED = 256  # the tag that leads this one's tie is still contested
    EXCUSABLE = 512  # it reads zero, as a shut line does, or the charge is below the usual limit
    WRONG_ANYWAY = 1024  # it was proven before it froze, or is far from its known range
    TIED = 2048  # the explanation has lost most of its margin


class Row(NamedTuple):
    states: tuple[State, ...]
    causes: tuple[Cause, ...]
    needs: int
    then: State | None  # None: it stays as it is
    reason: str


S, C, F = State, Cause, Fact
ANY_STATE, ANY_CAUSE = tuple(State), tuple(Cause)
CASES = (S.CONTESTED, S.ACCUSED, S.FAULTY)
OWN_EVIDENCE = (C.NOTHING, C.SENSOR, C.SHARED)

# Saved state holds a verdict's reason as its place here, so moving a row needs a migration.
TABLE = (
    Row(ANY_STATE, (C.PARDONED,), 0, S.TRUSTED, "relearned"),
    Row((S.IMPLICATED, S.STRAY, *CASES, S.FROZEN), (C.ABSENT,), 0, None, ""),
    Row(ANY_STATE, (C.ABSENT,), 0, S.ABSENT, "no_usable_reading"),
    Row((S.FAULTY,), (C.STUCK,), F.WRONG_ANYWAY, None, ""),
    Row(ANY_STATE, (C.STUCK,), 0, S.FROZEN, "frozen"),
    Row(ANY_STATE, (C.STALE,), 0, None, ""),
    Row(CASES, ANY_CAUSE, F.RECOVERED, S.TRUSTED, "recovered"),
    Row(CASES, (C.NOTHING,), F.FADED, S.TRUSTED, "faded"),
    Row((S.FAULTY,), ANY_CAUSE, 0, None, ""),
    Row(ANY_STATE, (C.RETURNED,), 0, S.TRUSTED, "returned_to_reference"),
    Row(ANY_STATE, (C.SENSOR,), F.TOLERATED, S.TRUSTED, "within_accuracy"),
    Row((S.MOVED,), (C.SENSOR,), F.EXCUSABLE, None, ""),
    Row(ANY_STATE, (C.SENSOR,), F.RIVALLED, S.CONTESTED, "sensor_or_process"),
    Row((S.ACCUSED,), (C.SENSOR,), F.TIED | F.CREPT, S.CONTESTED, "one_of_several"),
    Row((S.ACCUSED,), OWN_EVIDENCE, F.PROVEN | F.CREPT | F.SAME_QUANTITY, S.FAULTY, "crept"),
    Row((S.ACCUSED,), OWN_EVIDENCE, F.PROVEN | F.CREPT, S.FAULTY, "sensor_or_equipment"),
    Row((S.ACCUSED,), OWN_EVIDENCE, F.PROVEN, S.FAULTY, "singled_out"),
    Row((S.ACCUSED,), (C.SENSOR,), 0, None, ""),
    Row(ANY_STATE, (C.SENSOR,), F.CLEAR, S.ACCUSED, "singled_out"),
    Row(ANY_STATE, (C.SENSOR,), 0, S.CONTESTED, "one_of_several"),
    Row(ANY_STATE, (C.SHARED,), F.LEAD_TIED, S.IMPLICATED, "one_of_several"),
    Row(ANY_STATE, (C.LEAK,), 0, S.MOVED, "leak"),
    Row(ANY_STATE, (C.PROCESS,), 0, S.MOVED, "process_moved"),
    Row(ANY_STATE, (C.NOVEL,), 0, S.MOVED, "new_regime"),
    Row(ANY_STATE, (C.STRAY,), 0, S.STRAY, "cannot_tell"),
    Row(CASES, (C.NOTHING,), 0, None, ""),
    Row(ANY_STATE, (C.SPIKE,), 0, S.SPIKED, "spike"),
    Row(ANY_STATE, (C.WEAK, C.SHARED), 0, S.WARNED, "warning"),
    Row(ANY_STATE, ANY_CAUSE, 0, S.TRUSTED, "nothing_against_it"),
)

REASONS = tuple(row.reason for row in TABLE)
STATES, CAUSES, NEEDS, THEN = range(4)
STAY = -1
# The table as the kernels read it, with sets as bits.
ROWS = np.array(
    [
        (
            sum(1 << state for state in row.states),
            sum(1 << cause for cause in row.causes),
            row.needs,
            STAY if row.then is None else row.then,
        )
        for row in TABLE
    ]
)
CLEAR, RIVALLED, TOLERATED, PROVEN, CREPT, SAME_QUANTITY, *_OTHERS = map(int, Fact)
RECOVERED, FADED, LEAD_TIED, EXCUSABLE, WRONG_ANYWAY, TIED = _OTHERS
