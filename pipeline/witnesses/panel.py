"""The list of witnesses, and the kernels that hear them together."""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from pipeline.jit import kernel
from pipeline.reconciliation.system import is_solved
from pipeline.spec import AssetSpec
from pipeline.types import Records
from pipeline.witnesses.interface import TESTIMONY, Grounds, Step, Witness
from pipeline.witnesses.ties import pool, settle


class Seat(NamedTuple):
    """A witness is the folder `name`, whose `witness.py` has the class named here."""

    name: str
    class_name: str
    grounds: Grounds
    words: str  # for an alarm's message
    wanted: Callable[[AssetSpec], object] | None = None  # given for an `Outside` witness


SEATS = (
    Seat("past", "PastWitness", Grounds.OWN, "its own past"),
    Seat("peers", "PeersWitness", Grounds.TRACKED, "its peers"),
    Seat("reference", "ReferenceWitness", Grounds.LEARNED, "its peers, as they used to agree"),
    Seat("sums", "SumsWitness", Grounds.SAME_QUANTITY, "other meters of the same quantity"),
    Seat("balances", "BalanceWitness", Grounds.DECLARED, "the balances"),
    Seat("physics", "PhysicsWitness", Grounds.DECLARED, "the plant model", lambda s: s.physics),
    Seat("equations", "EquationsWitness", Grounds.DECLARED, "the plant's equations", is_solved),
    Seat("filters", "FiltersWitness", Grounds.LEARNED, "its filter", lambda s: s.filters),
)

NAMES = tuple(seat.name for seat in SEATS)
GROUNDS = tuple(int(seat.grounds) for seat in SEATS)
PAST, PEERS, REFERENCE = map(NAMES.index, ("past", "peers", "reference"))
_COMPILED = [place for place, seat in enumerate(SEATS) if seat.wanted is None]
OUTSIDE = len(_COMPILED)  # the first seat of a witness that is heard only once a row


class Panel(NamedTuple):
    states: Any  # of the compiled witnesses, as nested pairs: (first, (second, ...))
    testimony: Records  # witnesses by tags
    ties: Records  # of the `Outside` witnesses


def summon(spec: AssetSpec) -> dict[str, Witness]:
    """The witnesses that this asset has, by name."""
    return {
        seat.name: getattr(import_module(f"{__package__}.{seat.name}.witness"), seat.class_name)(
            spec
        )
        for seat in SEATS
        if seat.wanted is None or seat.wanted(spec)
    }


def blank_testimony(spec: AssetSpec) -> Records:
    """Seats by tags, up to the last seat that the asset fills."""
    last = max(place for place, seat in enumerate(SEATS) if not seat.wanted or seat.wanted(spec))
    testimony = np.zeros((last + 1, len(spec.tags)), TESTIMONY)
    testimony["expected"] = testimony["variance"] = np.nan
    testimony["span"] = 1
    return testimony


def convene(witnesses: dict[str, Witness], testimony: Records) -> Panel:
    states: Any = 0
    for place in reversed(_COMPILED):
        states = (witnesses[NAMES[place]].state, states)
    return Panel(states, testimony, pool({NAMES.index(n): each for n, each in witnesses.items()}))


@kernel
def _nobody(states: Any, row: Records, step: Step, testimony: Records) -> None:
    pass


def _in_turn(verb: str, places: Sequence[int]) -> Callable[..., None]:
    """One kernel that calls `verb` of each of these witnesses, which a loop can't in Numba."""
    if not places:
        return _nobody
    place, rest = places[0], _in_turn(verb, places[1:])
    first = getattr(import_module(f"{__package__}.{NAMES[place]}.kernels"), verb)

    @kernel
    def in_turn(states: Any, row: Records, step: Step, testimony: Records) -> None:
        state, others = states
        first(state, row, step, testimony[place])
        rest(others, row, step, testimony)

    return in_turn


_score_all, _score_others = _in_turn("score", _COMPILED), _in_turn("score", _COMPILED[1:])
_learn_all = _in_turn("learn", _COMPILED)


@kernel
def hear(panel: Panel, row: Records, step: Step) -> None:
    _score_all(panel.states, row, step, panel.testimony)
    settle(panel.ties, row, panel.testimony)


@kernel
def hear_again(panel: Panel, row: Records, step: Step) -> None:
    """Ask those whose word depends on which tags are trusted: all but the tag's own past."""
    _, others = panel.states
    _score_others(others, row, step, panel.testimony)
    settle(panel.ties, row, panel.testimony)


@kernel
def teach(panel: Panel, row: Records, step: Step) -> None:
    _learn_all(panel.states, row, step, panel.testimony)
