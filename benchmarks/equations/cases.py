"""Reconciliation problems of one row: those of a data folder, and made-up ones."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.expressions.steam import h_water
from pipeline.spec import AssetSpec, TagSpec
from pipeline.witnesses.balances.settings import BalanceSettings

Case = dict[str, Any]


def published(data: Path) -> list[Case]:
    cases: list[Case] = json.loads((data / "reconciliation" / "nonlinear.json").read_text())
    return cases


def spec_of(case: Case) -> AssetSpec:
    tags = {
        name: TagSpec(sigma=each["sigma"], min=each.get("min"), max=each.get("max"))
        for name, each in case["measured"].items()
    }
    guesses = case["unmeasured"]
    settings = BalanceSettings(unmeasured=tuple(guesses), start=guesses, publish=True)
    return AssetSpec(tags=tags, balances=tuple(case["equations"]), reconciliation=settings)


def water_network(mixers: int, seed: int = 0) -> Case:
    """A header that takes in a side stream at each mixer, with mass, heat and salt balances.

    Each mixer adds six variables, of which one, the header's flow, has no meter.
    """
    rng = np.random.default_rng(seed)
    flow, heat, salt = 50.0, 50.0 * h_water(10, 80)[0], 50.0 * 2
    truth, equations, unmeasured = {"F0": flow, "T0": 80.0, "C0": 2.0}, [], {}
    for k in range(1, mixers + 1):
        f, t, c = rng.uniform(5, 15), rng.uniform(30, 150), rng.uniform(1, 5)
        flow, heat, salt, mixed = flow + f, heat + f * h_water(10, t)[0], salt + f * c, 90.0
        for _ in range(5):
            h, _, cp = h_water(10, mixed)
            mixed += (heat / flow - h) / cp
        truth |= {f"f{k}": f, f"t{k}": t, f"c{k}": c, f"T{k}": mixed, f"C{k}": salt / flow}
        unmeasured[f"F{k}"] = flow
        equations += [
            f"F{k - 1} + f{k} = F{k}",
            f"F{k - 1}*h_water(10, T{k - 1}) + f{k}*h_water(10, t{k}) = F{k}*h_water(10, T{k})",
            f"F{k - 1}*C{k - 1} + f{k}*c{k} = F{k}*C{k}",
        ]
    measured = {
        name: {"value": value, "sigma": 0.5 if name[0] in "tT" else 0.01 * value}
        for name, value in truth.items()
    }
    return {"equations": equations, "measured": measured, "unmeasured": unmeasured}


def made_up() -> list[Case]:
    """Plants whose equations bend a good deal within a few deviations of the readings."""
    return [
        case_of(
            "pipe_network",
            [
                "q1 = q2 + q3",
                "q1 = 20 * sqrt(p0 - p1)",
                "q2 = 9 * sqrt(p1 - p2)",
                "q3 = 6 * sqrt(p1 - p3)",
                "q2 = 12 * sqrt(p2 - 1)",
                "q3 = 10 * sqrt(p3 - 1)",
            ],
            q1=(30, 1.2), q2=(18, 0.8), q3=(12, 0.6), p0=(9, 0.2), p1=(7, 0.2), p2=(3, 0.15),
            p3=(2.5, 0.15),
        ),
        case_of(
            "reactor",
            [
                "rate = 5 * exp(9000 * (1/350 - 1/t)) * a**2",
                "q * (a0 - a) = rate",
                "q * b = rate",
                "q * (t - t0) + cooling = 30 * rate",
                "cooling = 8 * (t - tw)",
                "cooling = w * (tw - 300)",
            ],
            {"rate": 20, "cooling": 200},
            q=(10, 0.4), a0=(4, 0.12), a=(2, 0.1), b=(2, 0.08), t=(350, 1.5), t0=(310, 1.5),
            tw=(325, 1), w=(8, 0.4),
        ),
        case_of(
            "close_exchanger",
            [
                "duty = 2 * hot * (h1 - h2)",
                "duty = 4 * cold * (c2 - c1)",
                "duty = 75 * ((h1 - c2) - (h2 - c1)) / log((h1 - c2) / (h2 - c1))",
                "dp = 0.02 * cold**2",
                "hot = 3 * sqrt(head)",
            ],
            {"duty": 1200},
            hot=(10, 0.4), cold=(8, 0.3), h1=(90, 1), h2=(30, 0.7), c1=(22, 0.7), c2=(60, 1),
            dp=(1.3, 0.08), head=(11, 0.7),
        ),
        case_of(
            "flash",
            [
                "feed = vapour + liquid",
                "feed * z = vapour * y + liquid * x",
                "y * p = x * exp(10.5 - 3300 / t)",
                "(1 - y) * p = (1 - x) * exp(10.8 - 3900 / t)",
                "heat = 30 * vapour + 0.15 * feed * (t - 300)",
            ],
            feed=(100, 3), vapour=(45, 2), liquid=(55, 2), z=(0.5, 0.02), y=(0.68, 0.02),
            x=(0.35, 0.02), p=(2, 0.08), t=(360, 1.5), heat=(2250, 80),
        ),
        case_of(
            "pump",
            [
                "head = 60 * speed**2 - 0.002 * flow**2",
                "head = 15 + 0.001 * flow**2 / opening**2",
                "power = 12 * speed**3 + 0.09 * flow * speed**2",
                "dp = 0.001 * flow**2",
            ],
            head=(34, 1.5), speed=(0.9, 0.02), flow=(85, 5), opening=(0.6, 0.03), power=(15, 0.7),
            dp=(7.2, 0.6),
        ),
    ]  # fmt: skip


def case_of(
    name: str,
    equations: list[str],
    unmeasured: dict[str, float] | None = None,
    **meters: tuple[float, float],
) -> Case:
    """Each meter is a reading and its sigma."""
    measured = {tag: {"value": value, "sigma": sigma} for tag, (value, sigma) in meters.items()}
    case = {"name": name, "equations": equations, "measured": measured}
    return case | {"unmeasured": unmeasured or {}}
