"""The page's trends on disk, so that they outlast a restart, a reload and an upgrade."""

import logging
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from msgspec import Struct

from agent import storage
from agent.charts.samples import SAMPLE
from agent.web.watch import AssetWatch
from pipeline.types import Arrays, Notice

FORMAT = storage.Format("trends", 1)

log = logging.getLogger(__name__)


class Part(Struct):
    """One asset's share of the samples, which lie tier after tier, each as rows by columns."""

    asset: str
    columns: list[str]
    tiers: list[tuple[int, int]]  # rows ever written, and rows kept
    notices: list[Notice]


def snapshot(assets: Mapping[str, AssetWatch]) -> tuple[list[Part], Arrays]:
    """One array for all, since a header for each would take seconds with thousands of assets."""
    parts, pieces = [], [np.zeros(0, np.uint8)]
    for name, asset in assets.items():
        tiers = asset.history.snapshot()
        sizes = [(written, len(rows)) for written, rows in tiers]
        parts.append(Part(name, asset.names, sizes, list(asset.notices)))
        pieces += [rows.ravel().view(np.uint8) for _, rows in tiers]
    return parts, {"samples": np.concatenate(pieces)}


def restore(path: Path, assets: Mapping[str, AssetWatch]) -> None:
    """By name, so that tags may come and go. Raises `UserError` for a later version's file."""
    try:
        parts, arrays = storage.load(path, FORMAT, list[Part])
    except FileNotFoundError:
        return
    except (storage.DamagedFile, OSError) as error:
        log.warning("The trends start afresh: %s", error)
        return
    samples = arrays["samples"].view(SAMPLE)
    for part in parts:
        tiers = []
        for written, kept in part.tiers:
            rows, samples = np.split(samples, [kept * len(part.columns)])
            tiers.append((written, rows.reshape(kept, len(part.columns))))
        if asset := assets.get(part.asset):
            places = {name: at for at, name in enumerate(part.columns)}
            asset.history.restore(tiers, [places.get(name, -1) for name in asset.names])
            asset.notices.extend(part.notices)
