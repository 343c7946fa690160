"""The worklist as it is published. A JSON Schema is generated from it, so docstrings are public."""

from collections.abc import Iterable
from enum import StrEnum, auto
from typing import Annotated

from msgspec import Meta, Struct

from agent.payloads import Time, encode


class Group(StrEnum):
    """In the order of the list."""

    DUE = auto()
    WATCH = auto()
    UNPROVEN = auto()  # measured, but with no tolerance, or too roughly for it
    UNCHECKED = auto()
    WITHIN = auto()
    NO_SENSOR = auto()


HEADINGS = {
    Group.DUE: "Due now",
    Group.WATCH: "To watch, with nothing due yet",
    Group.UNPROVEN: "No fault found, but not shown to be within a tolerance",
    Group.UNCHECKED: "Nothing can check their offset",
    Group.WITHIN: "Shown to be within tolerance: calibration can wait",
}
_PLACES = {group: place for place, group in enumerate(Group)}


class Entry(Struct, frozen=True, kw_only=True, gc=False):
    """One tag's line. Sizes are in the tag's unit, and uncertainties at 95 %."""

    asset: str
    tag: str
    description: str
    unit: str
    offset: Annotated[float | None, Meta(description="Reading minus truth.")]
    offset_uncertainty: float | None
    drift_per_day: float | None
    tolerance: float | None
    out_of_tolerance_on: Annotated[str | None, Meta(description="A date, ISO 8601.")]
    fault: str | None
    action: Annotated[str | None, Meta(description="Null unless something is due now.")]
    reason: str
    group: Group
    urgency: Annotated[tuple[float, ...], Meta(description="Orders a group, the greatest first.")]


class Worklist(Struct, frozen=True, kw_only=True):
    """One asset's tags, worst first, retained on worklist/<asset>."""

    time: Time
    asset: str
    entries: list[Entry]
    left_out: Annotated[int, Meta(description="Entries that the broker had no room for.")] = 0

    def within(self, room: int) -> "Worklist":
        """With as many of the worst entries as fit that many bytes."""
        total, kept = len(self.entries) + self.left_out, []
        room -= len(encode(Worklist(time=self.time, asset=self.asset, entries=[], left_out=total)))
        for entry in self.entries:
            if (room := room - len(encode(entry)) - 1) < 0:
                break
            kept.append(entry)
        return Worklist(time=self.time, asset=self.asset, entries=kept, left_out=total - len(kept))


def ranked(entries: Iterable[Entry]) -> list[Entry]:
    """Worst first."""
    return sorted(entries, key=lambda one: (-_PLACES[one.group], one.urgency), reverse=True)
