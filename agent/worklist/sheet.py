"""The worklist as CSV."""

from collections.abc import Iterable

from agent.spreadsheet import cell
from agent.worklist.entries import Entry

HEADER = (
    b"rank,asset,tag,description,unit,offset,offset_uncertainty,drift_per_day,tolerance,"
    b"out_of_tolerance_on,fault,action,reason\n"
)


def worklist_csv(entries: Iterable[Entry]) -> bytes:
    lines = []
    for rank, one in enumerate(entries, 1):
        names = one.asset, one.tag, one.description, one.unit
        sizes = one.offset, one.offset_uncertainty, one.drift_per_day, one.tolerance
        words = one.out_of_tolerance_on, one.fault, one.action, one.reason
        numbers = ("" if size is None else f"{size:.6g}" for size in sizes)
        cells = (str(rank), *map(cell, names), *numbers, *(cell(each or "") for each in words))
        lines.append(",".join(cells) + "\n")
    return HEADER + "".join(lines).encode(errors="replace")
