"""What the arbiter remembers."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from pipeline.types import Records

NEIGHBOURS = 24

VERDICT = np.dtype(
    [
        ("state", "u1"),
        ("event", "u1"),  # of this row
        ("fault", "u1"),
        ("in_service", "?"),
        ("pardoned", "?"),  # by the operator, as of the next row
        ("age", "i8"),  # rows in this state
        ("spikes", "i8"),  # readings in a row that were cleaned as spikes
        # The episode: one fault, from the first doubt to the end of probation.
        ("episode", "i8"),  # 0 for none; tags that share the blame share it
        ("lead", "i8"),  # the contested tag with which this one is implicated
        ("confirmed", "?"),  # worth an alarm
        ("announced", "u1"),  # the fault that the alarm names
        ("unannounced", "i8"),  # rows for which the class has been another
        ("onset", "f8"),
        ("witness", "u1"),
        ("statistic", "f8"),
        ("limit", "f8"),  # that the statistic passed; 0 stands for the usual one
        ("abrupt", "?"),
        ("could_be_process", "?"),  # a leak or the like would explain it as well
        ("rivalry", "i8"),  # accusations that must come with no such explanation, to rule it out
        ("in_company", "?"),  # its neighbours jumped too
        ("vetted", "?"),  # blamed in a wary plant, where the bar is higher
        ("leads", "?"),  # the balances know it to move before the others do
        ("ramping", "?"),  # it came on over several readings, as a true move does
        ("rising", "?"),  # and quickly
        ("sliding", "?"),  # it was moving fast when accused, and had not got there in one step
        ("first_reading", "f8"),
        ("first_error", "f8"),
        ("first_variance", "f8"),
        ("gap", "f8"),  # reading minus estimate, lightly smoothed
        ("widest", "f8"),  # the gap at its widest
        ("strikes", "i8"),  # readings distrusted
        ("proof", "f8"),  # evidence gathered since the accusation
        ("size", "f8"),  # running mean of reading minus estimate
        ("offset", "f8"),  # the same, over far more readings
        ("scatter", "f8"),  # the variance about `size`
        ("faded", "i8"),  # readings in a row that were far better than those before
        ("recovery", "f8"),  # log odds that the fault has ended
        ("quiet", "i8"),  # readings in a row with nothing against them
        ("thin_for", "i8"),  # readings in a row with thin support
        ("agreed", "i8"),  # rows in a row in which it and other distrusted tags agreed
        # The tag's own conduct, which settles ties.
        ("grace", "i8"),  # rows in which its peers aren't heard, after the plant moved
        ("leniency", "f8"),  # by how much its peers' limit is raised, for their false alarms
        ("jolt", "f8"),
        ("startle", "f8"),  # a jolt that is soon forgotten
        ("stride", "f8"),  # its longest step in the last few rows
        ("level", "f8"),
        ("swing", "f8"),
        ("noisiness", "f8"),
        ("erratic", "f8"),  # share of late readings that leapt by more than its whole usual range
        ("unease", "f8"),  # recent squared score from its peers, as a share of the limit's
        ("warning", "u1"),  # the fault that it may have, while it is doubted but not accused
        # Of this row.
        ("charge", "f8"),
        ("accuser", "u1"),
        ("expected", "f8"),
        ("variance", "f8"),
        ("basis", "u1"),  # the witness that `expected` rests on
        ("involved", "?"),  # in a disturbance of the process
    ],
    align=True,
)

# One candidate for the blame: the charges left without it, and its guilt by its own conduct.
TRIAL = np.dtype([("tag", "i8"), ("left", "f8"), ("jump", "f8"), ("guilt", "f8")], align=True)

# What history says of each tag as a whole.
NORM = np.dtype(
    [
        ("low", "f8"),
        ("high", "f8"),
        ("variance", "f8"),
        ("noise", "f8"),
        ("idle", "f8"),  # a smaller magnitude means that the line is shut; 0 if it never does
        ("original", "i8"),  # the first tag of which this one is a scaled copy, or itself
        ("neighbours", "i4", (NEIGHBOURS,)),  # the tags it is checked against; -1 ends the list
    ],
    align=True,
)


class Disturbance(IntEnum):
    NONE = 0
    NOVEL = 1  # many tags are far outside their known range, but little is known yet
    UNFAMILIAR = 2  # the same, on a plant that is well known
    UNEXPLAINED = 3  # no few sensors explain what the witnesses see
    LEAK = 4


PLANT = np.dtype(
    [
        ("rows", "i8"),
        ("time", "f8"),
        ("period", "f8"),
        ("stumbled", "?"),  # the last row's time stood still or ran back
        ("learned", "?"),
        ("mature", "?"),  # it has been seen for long enough for a new range to be news
        ("episodes", "i8"),
        ("news", "?"),  # an alarm or notice may have changed in this row
        ("disturbance", "u1"),  # in this row
        ("wary", "i8"),  # rows left in which only a clean step can name a sensor
        ("unrest", "f8"),
        ("settling", "i8"),  # rows left in which learned relations follow the plant
        ("upset", "i8"),  # the episode of the standing process alarm, or 0
        ("cause", "u1"),
        ("statistic", "f8"),
        ("limit", "f8"),
        ("onset", "f8"),
        ("steered", "i8"),  # rows left in which a setpoint's move is still being answered
        ("excused", "f8"),  # such rows of late, beyond their fair share
        ("idleness", "i8"),
        ("shut_down", "?"),
    ],
    align=True,
)


class Thresholds(NamedTuple):
    accuse: float
    spike: float


class Court(NamedTuple):
    limits: Records
    habits: Records
    norms: Records
    verdicts: Records
    traces: Records
    plant: Records  # one record
    row: Records
    trials: Records
    thresholds: Thresholds
