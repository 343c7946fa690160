"""Results and findings as a pipeline would give them, for the parts that come after it."""

import numpy as np

from pipeline.types import Evidence, Finding, Results

START = 1_700_000_000.0


def results(values=((1.0,),), time=None, findings=(), notices=(), **arrays):
    value = np.array(values, dtype=float)
    fields = {
        "raw": value,
        "reconciled": np.full_like(value, np.nan),
        "uncertainty": np.full_like(value, 0.5),
        "expected": value,
        "band": np.ones_like(value),
        "status": np.zeros(value.shape, np.uint8),
        "fault": np.zeros(value.shape, np.uint8),
    }
    fields |= {name: np.array(given, dtype=fields[name].dtype) for name, given in arrays.items()}
    return Results(
        time=START + np.array(np.arange(len(value)) if time is None else time, dtype=float),
        value=value,
        imbalance=np.empty((len(value), 0)),
        findings=list(findings),
        notices=list(notices),
        **fields,
    )


def finding(change, time, tag="water", **fields):
    defaults = {
        "key": f"{tag}-1",
        "kind": "sensor",
        "tags": (tag,),
        "fault": "bias",
        "severity": "medium",
        "message": f"{tag} reads 8 too high.",
        "action": "Recalibrate.",
        "evidence": Evidence(test="balance", statistic=9.0, limit=4.0, size=8.0, onset=START),
    }
    return Finding(change=change, time=START + time, **defaults | fields)
