"""Write a simulation as CSV: the readings in one file, and the truth and labels in another."""

from typing import BinaryIO

import numpy as np
import pyarrow as pa
from pyarrow import csv

from sim_plant.scenario import EVENT_KINDS
from sim_plant.sensors import LABELS
from sim_plant.simulation import Simulation

_START = np.datetime64("2025-01-01T00:00:00", "ms")
_ROWS_AT_ONCE = 20_000
_DECIMALS = 6
_FAULT_NAMES = [dict(LABELS.values()).get(code) for code in range(256)]


def write_csv(simulation: Simulation, rows: int, readings: BinaryIO, truth: BinaryIO) -> None:
    """Readings have a column for each tag. Truth has a row for each, like `validate`'s output."""
    plant = simulation.plant
    count = len(plant.tags)
    readings.write(",".join(["time", *plant.tag_names]).encode() + b"\n")
    truth.write(b"time,tag,truth,fault,event,mode\n")
    for done in range(0, rows, _ROWS_AT_ONCE):
        run = simulation.run(min(_ROWS_AT_ONCE, rows - done))
        moments = _START + np.rint(run.time * 1000).astype("timedelta64[ms]")
        whole = simulation.period.is_integer()
        times = pa.array(np.datetime_as_string(moments, "s" if whole else "ms", "UTC"))
        values = run.readings.round(_DECIMALS).T
        _append(readings, [times, *(pa.array(column, from_pandas=True) for column in values)])
        row, column = np.divmod(np.arange(run.truth.size), count)
        labelled = [
            times.take(row),
            pa.array(plant.tag_names).take(column),
            pa.array(run.truth.round(_DECIMALS).ravel()),
            pa.array(_FAULT_NAMES).take(run.faults.ravel()),
            pa.array([None, *EVENT_KINDS]).take(run.events[row]),
            pa.array(plant.modes).take(run.mode[row]),
        ]
        _append(truth, labelled)


def _append(file: BinaryIO, columns: list[pa.Array]) -> None:
    table = pa.table(columns, names=[str(number) for number in range(len(columns))])
    csv.write_csv(table, file, csv.WriteOptions(include_header=False, quoting_style="none"))
