"""A figure as `charts.js` takes it: panels over one time axis. NaN goes out as null."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from agent.charts.samples import distance
from agent.worklist.entries import Entry
from pipeline.spec import TagSpec, titled
from pipeline.types import Floats, Notice, Records

MOST_PEERS = 4
MOST_MARKS = 20
MARKS = {"mode": "mode change", "shutdown": "shutdown", "restart": "restart"}  # by kind of notice


class Reading(Struct, tag="reading"):
    """A sensor against what was expected of it."""

    title: str
    unit: str
    time: list[float]
    raw: list[float]
    value: list[float]
    expected: list[float]
    band: list[float]
    status: list[int]


class Line(Struct):
    name: str
    time: list[float]
    value: list[float]


class Agreement(Struct, tag="agreement"):
    """How far a sensor (the first line) and its peers each are from their expected values."""

    lines: list[Line]


class Quantity(Struct, tag="quantity"):
    """An imbalance or a KPI."""

    title: str
    unit: str
    line: Line
    around_zero: bool


class Offset(Struct, tag="offset"):
    """A sensor's lasting error, beside its tolerance."""

    title: str
    unit: str
    line: Line
    uncertainty: list[float]
    tolerance: float | None


class Span(Struct):
    label: str
    start: float
    end: float | None = None  # None while it lasts


class Mark(Struct):
    label: str
    time: float


Panel = Reading | Agreement | Quantity | Offset


class Figure(Struct):
    panels: list[Panel]
    spans: list[Span]
    marks: list[Mark]
    gaps: list[tuple[float, float]] = []  # stretches with no rows, cut out of the time axis


def reading(tag: str, spec: TagSpec | None, samples: Records) -> Reading:
    return Reading(
        title=titled(tag, spec.description) if spec else tag,
        unit=spec.unit if spec else "",
        time=samples["time"].round(3).tolist(),
        raw=_shortest(samples["raw"]),
        value=_shortest(samples["value"]),
        expected=_shortest(samples["expected"]),
        band=[float(f"{band:.3g}") for band in samples["band"]],
        status=samples["status"].tolist(),
    )


def agreement(tags: Mapping[str, Records]) -> Agreement:
    return Agreement(
        [_line(tag, samples, distance(samples).round(2)) for tag, samples in tags.items()]
    )


def quantity(title: str, unit: str, samples: Records, *, around_zero: bool = False) -> Quantity:
    return Quantity(title, unit, _line(title, samples, samples["raw"]), around_zero)


def offset(entry: Entry, time: Floats, sizes: Floats, doubts: Floats) -> list[Panel]:
    """One panel, or none if there is too little to draw."""
    if np.isfinite(sizes).sum() < 2:
        return []
    line = Line(entry.tag, time.round(3).tolist(), _shortest(sizes))
    title = titled(entry.tag, entry.description)
    return [Offset(title, entry.unit, line, _shortest(doubts), entry.tolerance)]


def marks(notices: Iterable[Notice]) -> list[Mark]:
    return [Mark(MARKS[one.kind], one.time) for one in notices if one.kind in MARKS][-MOST_MARKS:]


def _line(name: str, samples: Records, values: NDArray[Any]) -> Line:
    return Line(name, samples["time"].round(3).tolist(), _shortest(values))


def _shortest(values: NDArray[Any]) -> list[float]:
    """Single-precision numbers, without the false digits that widening them would add."""
    return [float(text) for text in values.astype(np.float32).astype(str)]
