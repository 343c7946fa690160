"""Results as lines of CSV, built a column at a time."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from agent.spreadsheet import cell as cell
from connectors.history.cells import Texts
from pipeline.types import FAULT_NAMES, STATUS_NAMES, Codes, Floats

RESULTS_HEADER = b"time,tag,raw,value,reconciled,uncertainty,status,fault\n"
KPIS_HEADER = b"time,asset,kpi,value\n"

_VERDICTS = [f"{status},{fault or ''}\n" for status in STATUS_NAMES for fault in FAULT_NAMES]
_TIME_UNITS: dict[int, Literal["s", "ms", "us"]] = {0: "s", 3: "ms", 6: "us"}


def iso_times(times: Floats, digits: int) -> list[str]:
    unit = _TIME_UNITS[digits]
    moments = np.round(times * 10**digits).astype(np.int64).astype(f"datetime64[{unit}]")
    return list(np.datetime_as_string(moments, timezone="UTC").tolist())


def result_lines(
    times: list[str], tags: list[str], numbers: Sequence[Floats], status: Codes, fault: Codes
) -> Texts:
    """Give the lines of each time as one text. `numbers`: raw, value, reconciled, uncertainty."""
    raw, value, reconciled, uncertainty = (each.ravel() for each in numbers)
    raw_texts = _number_texts(raw)
    changed = (value != raw) & ~(np.isnan(value) & np.isnan(raw))
    value_texts = pc.replace_with_mask(raw_texts, changed, _number_texts(value[changed]))
    verdicts = pa.array(_VERDICTS).take((status * len(FAULT_NAMES) + fault).ravel())
    columns = raw_texts, value_texts, _number_texts(reconciled), _number_texts(uncertainty)
    return _lines(times, tags, *columns, verdicts)


def kpi_lines(times: list[str], names: list[str], *columns: Floats) -> Texts:
    *texts, last = (_number_texts(values.ravel()) for values in columns)
    return _lines(times, names, *texts, pc.binary_join_element_wise(last, "\n", ""))


def side_by_side(shares: Sequence[Texts]) -> memoryview:
    """Join several workers' lines, time by time, into the bytes of the file."""
    joined = pc.binary_join_element_wise(*shares, "") if len(shares) > 1 else shares[0]
    _, offsets, content = joined.buffers()
    start, end = np.frombuffer(offsets, np.int32)[[joined.offset, joined.offset + len(joined)]]
    return memoryview(content or b"")[start:end]


def _number_texts(numbers: Floats) -> Texts:
    """The shortest text that reads back as the same number; empty for NaN."""
    return pa.array(numbers, mask=~np.isfinite(numbers)).cast(pa.string()).fill_null("")


def _lines(times: list[str], names: list[str], *columns: Any) -> Texts:
    rows, width = np.arange(len(times) + 1, dtype=np.int32), len(names)
    time = pa.array(times).take(np.repeat(rows[:-1], width))
    name = pa.array(names, pa.string()).take(np.tile(np.arange(width), len(times)))
    lines = pc.binary_join_element_wise(time, name, *columns, ",")
    return pc.binary_join(pa.ListArray.from_arrays(rows * width, lines), "")
