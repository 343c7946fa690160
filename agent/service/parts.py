"""Cutting a data message that is too large for the broker into several, each with some tags."""

from collections.abc import Iterator

import msgspec
from msgspec import Raw, Struct

from agent.payloads import encode

_LONGEST_SEQ = 10**15


class Part(Struct, omit_defaults=True):
    """A data message whose results stay as they were encoded."""

    seq: int
    time: str
    tags: dict[str, Raw]
    kpis: dict[str, Raw] | None = None
    partial: bool = False
    late: bool = False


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
