"""Cutting a data message that is too large for the broker into several, each with some tags."""

from collections.abc import Iterator, Sequence
from typing import TypeVar

import msgspec
from msgspec import Raw, Struct
from msgspec.structs import replace

from agent.payloads import encode

_LONGEST_SEQ = 10**15

Item = TypeVar("Item")


class _Reconciled(Struct, omit_defaults=True):
    values: dict[str, Raw]
    chi2: Raw
    dof: Raw
    limit: Raw
    reason: str | None = None
    totals: list[Raw] | None = None


class Part(Struct, omit_defaults=True):
    """A data message whose results stay as they were encoded."""

    seq: int
    time: str
    tags: dict[str, Raw]
    kpis: dict[str, Raw] | None = None
    partial: bool = False
    late: bool = False
    kpi_uncertainty: dict[str, Raw] | None = None
    reconciliation: _Reconciled | None = None


def parts_of(payload: bytes, room: int) -> Iterator[Part]:
    """Each fits `room` bytes whatever its `seq`, unless it holds only one tag or KPI."""
    whole = msgspec.json.decode(payload, type=Part)
    room -= len(encode(Part(_LONGEST_SEQ, whole.time, {}, {}, True, True)))
    part, used = None, 0
    for is_kpi, results in enumerate((whole.tags, whole.kpis or {})):
        for name, result in results.items():
            size = len(encode(name)) + len(result) + 2
            if part is None or used + size > room:
                if part:
                    yield part
                part, used = Part(whole.seq, whole.time, {}, None, True, whole.late), 0
            used += size
            if is_kpi:
                part.kpis = (part.kpis or {}) | {name: result}
            else:
                part.tags[name] = result
    if part:
        yield part
    yield from _estimates(whole, room - len(',"reconciliation":,"totals":[]'))


def _estimates(whole: Part, room: int) -> Iterator[Part]:
    """What follows the tags and KPIs. Each part of the reconciliation has the global test."""
    blank = Part(whole.seq, whole.time, {}, None, True, whole.late)
    for doubts in _runs(list((whole.kpi_uncertainty or {}).items()), room):
        yield replace(blank, kpi_uncertainty=dict(doubts))
    if book := whole.reconciliation:
        test = replace(book, values={}, totals=None)
        for values in _runs(list(book.values.items()), room - len(encode(test))):
            yield replace(blank, reconciliation=replace(test, values=dict(values)))
        for totals in _runs(book.totals or [], room - len(encode(test))):
            yield replace(blank, reconciliation=replace(test, totals=totals))


def _runs(items: Sequence[Item], room: int) -> Iterator[list[Item]]:
    run, used = list[Item](), 0
    for item in items:
        size = len(encode(item)) + 1
        if run and used + size > room:
            yield run
            run, used = [], 0
        run.append(item)
        used += size
    if run:
        yield run
