"""Reconciliation problems of one row: those of a data folder, and a made-up one of any size."""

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
