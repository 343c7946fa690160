"""Excuse the tags from their learned peers while the plant is being taken somewhere new."""

import numpy as np

from pipeline.arbiter.process import SETTLING
from pipeline.arbiter.records import Court
from pipeline.arbiter.states import State
from pipeline.jit import kernel
from pipeline.witnesses.panel import PEERS

ANSWER_ROWS = 30  # after a setpoint's move
LONGEST_EXCUSE = 250.0  # rows
EXCUSABLE = 0.2  # of all rows: setpoints that move more often are part of what was learned


@kernel
def notice_setpoints(court: Court) -> None:
    plant, moved = court.plant[0], False
    for tag in range(len(court.row)):
        habit = court.habits[tag]
        changed = court.row[tag].fresh and habit.repeats == 0 and habit.changes > 0
        moved = moved or (court.limits[tag].setpoint and changed)
    plant.steered = ANSWER_ROWS if moved else max(plant.steered - 1, 0)
    spent = plant.excused + (plant.steered > 0) - EXCUSABLE
    plant.excused = min(max(spent, 0.0), 2 * LONGEST_EXCUSE)
    if plant.steered and plant.excused < LONGEST_EXCUSE:
        for verdict in court.verdicts:
            verdict.grace = max(verdict.grace, 2)  # it is counted down before the next row


def excuse_mode_change(court: Court, rows: int) -> None:
    """Drop what the peers held against tags that crept away within the last `rows`."""
    verdicts = court.verdicts
    blamed = np.isin(verdicts["state"], (State.CONTESTED, State.NAMED))
    crept = blamed & verdicts["ramping"] & (verdicts["witness"] == PEERS)
    if (excused := crept & (verdicts["strikes"] < rows)).any():
        verdicts["pardoned"] |= excused
        court.plant["settling"] = SETTLING
