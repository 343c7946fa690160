"""What can be made to happen to a plant. Times are in seconds from the simulation's start."""

import math
from collections.abc import Sequence
from typing import Literal, get_args

from msgspec import Struct

from pipeline.errors import UserError
from sim_plant.plant import Plant

FaultKind = Literal["spike", "bias", "drift", "precision_degradation", "dead", "random", "dropout"]
EventKind = Literal["leak", "load_step", "mode_change", "trip", "wear"]
FAULT_KINDS: tuple[FaultKind, ...] = get_args(FaultKind)
EVENT_KINDS: tuple[EventKind, ...] = get_args(EventKind)


class SensorFault(Struct, frozen=True, forbid_unknown_fields=True):
    """A sensor misreports. The plant and its controllers are untouched.

    `size` is in the tag's unit, and is ten times the tag's noise if left out:

    - spike, bias: the offset. A spike lasts one row, unless it has a duration.
    - drift: the offset reached after `duration`, or added every five minutes if there is none.
    - precision_degradation: the standard deviation of the added noise.
    - dead: the reading that it sticks at; by default its last one.
    - random: how far readings scatter from its last one; by default, over its whole range.
    """

    kind: FaultKind
    tag: str
    at: float | None = None  # None: from the next row
    duration: float | None = None  # None: until it is cleared
    size: float | None = None


class ProcessEvent(Struct, frozen=True, forbid_unknown_fields=True):
    """The plant really changes, and every sensor tells the truth.

    `size` is a share of the usual flow, 0.1 if left out: what a leak loses, or a load step adds.
    For wear it is the extra share of power, reached after `duration`, when the machine is
    overhauled, or added every 30 days if there is none.
    """

    kind: EventKind
    at: float | None = None
    duration: float | None = None
    size: float | None = None
    mode: str | None = None  # of a mode change; by default the plant's next
    place: str | None = None  # of a leak, or the machine that wears; by default the first


Incident = SensorFault | ProcessEvent

_SIZES = {"leak": (0.0, 0.5), "load_step": (-0.9, 0.5), "wear": (0.0, 0.5)}
_TAKES = {
    "leak": ("size", "place"),
    "load_step": ("size",),
    "mode_change": ("mode",),
    "wear": ("size", "place"),
}


def check(incident: Incident, plant: Plant) -> None:
    """Refuse what this plant can't do."""
    _check_range("at", incident.at, 0, 1e9)
    _check_range("duration", incident.duration, 1e-3, 1e9)
    if isinstance(incident, SensorFault):
        _check_choice("sensor fault", incident.kind, FAULT_KINDS)
        _check_choice(f"tag of {plant.name}", incident.tag, plant.tag_names)
        _check_range("size", incident.size, -1e9, 1e9)
        return
    _check_choice("process event", incident.kind, EVENT_KINDS)
    _check_choice(f"mode of {plant.name}", incident.mode, plant.modes)
    places = plant.machines if incident.kind == "wear" else plant.places
    if not places:
        raise UserError(f"Nothing in {plant.name} can wear. Use pump_station.")
    _check_choice(f"place in {plant.name}", incident.place, places)
    given = {"size": incident.size, "mode": incident.mode, "place": incident.place}
    for name, value in given.items():
        if value is not None and name not in _TAKES.get(incident.kind, ()):
            raise UserError(f"A {incident.kind} takes no {name}. Leave it out.")
    if incident.kind in _SIZES:
        usual = "power" if incident.kind == "wear" else "flow"
        _check_range(
            f"size, as a share of the usual {usual},", incident.size, *_SIZES[incident.kind]
        )


def rows_of(incident: Incident, period: float, now: int) -> tuple[int, float]:
    """The first row that it touches and the row after its last, which may be infinite."""
    first = now if incident.at is None else max(now, math.ceil(incident.at / period - 1e-6))
    if incident.duration is not None:
        return first, first + max(1, round(incident.duration / period))
    return first, first + 1 if incident.kind == "spike" else math.inf


def _check_choice(what: str, given: str | None, choices: Sequence[str]) -> None:
    if given is not None and given not in choices:
        raise UserError(f"{given!r} is not a {what}. Choose from: {', '.join(choices)}.")


def _check_range(name: str, value: float | None, low: float, high: float) -> None:
    if value is not None and not low <= value <= high:
        raise UserError(f"The {name} must be from {low:g} to {high:g}, not {value:g}.")
