"""What the arbiter can think of a tag, and every way in which that can change."""

from enum import IntEnum

import numpy as np


class State(IntEnum):
    TRUSTED = 0
    PROBATION = 1  # trusted again, but its episode stays open, so that one fault is one alarm
    IMPLICATED = 2  # as likely at fault as a contested tag
    SPIKED = 3  # only its own past speaks against it
    CONTESTED = 4  # the likeliest of several tags that the evidence can't tell apart
    NAMED = 5  # singled out
    FROZEN = 6
    ABSENT = 7  # missing or out of range


class Event(IntEnum):
    NOTHING = 0  # no news, as when a reading is held
    CALM = 1
    JUMPED = 2
    SHARES_BLAME = 3
    TIED = 4
    SINGLED_OUT = 5
    STUCK = 6
    VANISHED = 7
    RECOVERED = 8
    ABSOLVED = 9  # another tag or the process is to blame, or the case has lapsed


_ACCUSATIONS = {
    Event.SHARES_BLAME: State.IMPLICATED,
    Event.TIED: State.CONTESTED,
    Event.SINGLED_OUT: State.NAMED,
    Event.STUCK: State.FROZEN,
    Event.ABSOLVED: State.TRUSTED,
}
_WHILE_PASSED = _ACCUSATIONS | {Event.JUMPED: State.SPIKED, Event.VANISHED: State.ABSENT}

# An event that isn't listed leaves the state as it is.
TRANSITIONS = {
    State.TRUSTED: _WHILE_PASSED,
    State.PROBATION: _WHILE_PASSED,
    State.SPIKED: _WHILE_PASSED | {Event.CALM: State.PROBATION},
    State.ABSENT: _WHILE_PASSED | {Event.CALM: State.PROBATION},
    State.IMPLICATED: _ACCUSATIONS,
    State.CONTESTED: _ACCUSATIONS | {Event.RECOVERED: State.PROBATION},
    State.NAMED: {Event.RECOVERED: State.PROBATION, Event.ABSOLVED: State.TRUSTED},
    State.FROZEN: _ACCUSATIONS | {Event.CALM: State.PROBATION},
}

NEXT_STATE = np.array(
    [[TRANSITIONS[state].get(event, state) for event in Event] for state in State], np.uint8
)
