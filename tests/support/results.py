"""Made-up results, for testing what shows them."""

import numpy as np

from pipeline.types import Evidence, Fault, Finding, Results, Status

START = 1_767_225_600.0  # 2026-01-01


def steady(rows, tags, balances=0, start=START, seed=0):
    """Good readings of a slow wave, one a second."""
    time = start + np.arange(rows, dtype=float)
    expected = 100 + 10 * np.arange(tags) + 5 * np.sin(time[:, None] / 300)
    raw = expected + np.random.default_rng(seed).normal(0, 0.5, (rows, tags))
    codes = np.zeros((rows, tags), np.uint8)
    return Results(
        time=time,
        raw=raw,
        value=raw.copy(),
        reconciled=np.full((rows, tags), np.nan),
        uncertainty=np.ones((rows, tags)),
        expected=expected,
        band=np.ones((rows, tags)),
        status=codes,
        fault=codes.copy(),
        imbalance=(raw - expected)[:, :balances],
        findings=[],
        notices=[],
    )


def spoil(results, rows, column, size, fault=Fault.BIAS):
    results.raw[rows, column] += size
    results.value[rows, column] = results.expected[rows, column]
    results.status[rows, column] = Status.SUBSTITUTED
    results.fault[rows, column] = fault


def finding(tags, onset, change="raised", time=None, kind="sensor", key=None):
    return Finding(
        key=key or f"episode-{onset:.0f}",
        change=change,
        kind=kind,
        time=onset + 5 if time is None else time,
        tags=tuple(tags),
        fault="bias" if kind == "sensor" else None,
        severity="medium",
        message=f"{tags[0]} reads 8 high.",
        action="Recalibrate the transmitter.",
        evidence=Evidence(test="peers", statistic=9.5, limit=4.0, size=8.0, onset=onset),
    )
