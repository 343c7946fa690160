"""Notice when the plant settles in another operating mode, and know the mode again.

A mode's model is each tag's centre and spread, free to scale with throughput. As in Khodabakhsh
et al. (2018), a change is a rise in that model's RMSE which DBSCAN confirms.
"""

from typing import NamedTuple

import numpy as np

from pipeline.modes.dbscan import NOISE, dbscan
from pipeline.spec import AssetSpec
from pipeline.types import Floats, Records
from pipeline.witnesses.interface import Job

_PARTS = 3  # a window is judged by its last third: where the plant is now
_POINTS = 7  # rows of each third that are kept for DBSCAN
_TRAIL = 3 * _PARTS * _POINTS  # three windows' worth
_RMSE_LIMIT = 2.5  # in spreads
_MOVED = 4.0  # spreads
_CAP = 10.0  # spreads; no tag counts for more
_RADIUS = 0.1  # of the distance travelled
_SETTLING = 2 * _PARTS  # thirds for which a mode just entered is not left again
_PATIENCE = 3 * _PARTS  # thirds after which an unconfirmed misfit is learned as wander
_MEMORY = 300  # thirds

_PROGRESS = np.dtype([(name, "i8") for name in ("slot", "named", "clock", "entered", "strange")])
_SLOT = np.dtype([(name, "i8") for name in ("mode", "looks", "last_seen")])


class ModeChange(NamedTuple):
    mode: int
    known: bool


class ModeState(NamedTuple):
    progress: Records  # one record
    slots: Records  # one for each mode remembered
    centres: Floats  # slots by tags; NaN until the tag is seen in that mode
    variances: Floats
    trail: Records  # recent rows, thinned, oldest first


class _Misfit(NamedTuple):
    rmse: float
    residuals: Floats  # in the tags' units; NaN where unknown


class SystemModeTracker:
    def __init__(self, spec: AssetSpec) -> None:
        self._settings = settings = spec.modes
        self.window = settings.window
        self.hop = self.window // _PARTS if settings.sliding else self.window
        shape = (settings.most, len(spec.tags))
        self.state = ModeState(
            np.zeros(1, _PROGRESS),
            np.zeros(settings.most, _SLOT),
            np.full(shape, np.nan),
            np.full(shape, np.nan),
            np.full((_TRAIL, len(spec.tags)), np.nan, np.float32),
        )

    @property
    def mode(self) -> int:
        """Modes are numbered from 0 as they first appear; a forgotten number is not used again."""
        return int(self.state.slots["mode"][self.state.progress["slot"][0]])

    def observe(self, values: Floats) -> Job[ModeChange | None]:
        """Take the last `window` rows, every `hop` rows, with NaN for what isn't trusted."""
        if self._settings.most == 1 or len(values) < self.window // _PARTS:
            return None
        now = self.state.progress[0]
        parts = 1 if self._settings.sliding else _PARTS
        now["clock"] += parts
        self._extend_trail(values[-self.hop :], parts * _POINTS)
        centre, variance = _summarise(values[-(self.window // _PARTS) :])
        misfit = self._misfit(now["slot"], centre)
        if misfit.rmse <= _RMSE_LIMIT or now["clock"] - now["entered"] <= _SETTLING:
            now["strange"] = 0
            self._learn(centre, variance, misfit)
            return None

        yield
        now["strange"] += parts
        change = self._change(centre, variance, misfit)
        if change is None and now["strange"] > _PATIENCE:
            self._learn(centre, variance, misfit)
        return change

    def _extend_trail(self, rows: Floats, points: int) -> None:
        trail = self.state.trail
        trail[:-points] = trail[points:]
        picked = rows[(np.arange(1, points + 1) * len(rows) - 1) // points]
        trail[-points:] = picked.clip(-1e30, 1e30)

    def _misfit(self, slot: int, centre: Floats) -> _Misfit:
        """How far the tags are from a mode, if each either stays or scales with throughput."""
        usual, variance = self.state.centres[slot], self.state.variances[slot]
        shift = centre - usual
        moved = (np.abs(shift) > 0.01 * np.abs(usual)) & (usual**2 > 25 * variance)
        shares = np.sort(shift[moved] / usual[moved])
        swing = self._settings.load_swing
        load = min(max(shares[len(shares) // 2], -swing), swing) if len(shares) else 0.0
        scaled = shift - load * usual
        residuals = np.where(np.abs(scaled) < np.abs(shift), scaled, shift)
        # Few tags are exactly in proportion to throughput, or exactly free of it.
        tolerance = variance + ((0.2 * load) ** 2 + 0.002**2) * usual**2 + 1e-200
        squares = np.minimum(residuals**2, _CAP**2 * tolerance) / tolerance
        squares = squares[squares >= 0]
        return _Misfit(float(squares.sum() / max(len(squares), 1)) ** 0.5, residuals)

    def _change(self, centre: Floats, variance: Floats, misfit: _Misfit) -> ModeChange | None:
        now, slots = self.state.progress[0], self.state.slots
        if not self._has_settled_elsewhere(centre):
            return None
        others = [slot for slot in np.flatnonzero(slots["looks"]) if slot != now["slot"]]
        rmse, slot = min(
            ((self._misfit(slot, centre).rmse, slot) for slot in others), default=(np.inf, 0)
        )
        known = rmse <= _RMSE_LIMIT
        if not known:
            slot = self._open_slot(centre, variance)
        now["slot"], now["entered"], now["strange"] = slot, now["clock"], 0
        slots["last_seen"][slot] = now["clock"]
        return ModeChange(self.mode, bool(known))

    def _has_settled_elsewhere(self, centre: Floats) -> bool:
        """Whether the newest rows form a cluster, with a gap between it and the mode's rows."""
        slot = self.state.progress["slot"][0]
        shift = centre - self.state.centres[slot]
        moved = shift**2 > _MOVED**2 * self.state.variances[slot]
        if moved.sum() < min(2, len(moved)):
            return False  # one tag alone is more likely a fault that nobody has named yet
        # Each tag that moved runs from 0, in the mode, to 1, where it is now.
        points = (self.state.trail[:, moved] - self.state.centres[slot, moved]) / shift[moved]
        points[-_POINTS:] = np.nan_to_num(points[-_POINTS:], nan=1.0)
        points = points[~np.isnan(points).all(axis=1)]
        points = np.where(np.isnan(points), np.nanmean(points, axis=1, keepdims=True), points)
        progress = np.median(points, axis=1)
        labels = dbscan(progress[:, None], _RADIUS, _POINTS)
        newest = labels[-_POINTS:]
        if newest[-1] == NOISE or (newest != newest[-1]).any():
            return False
        return bool(progress[labels == newest[-1]].min() > 0.5)

    def _open_slot(self, centre: Floats, variance: Floats) -> int:
        """Start a new mode, in place of the one seen longest ago if need be."""
        now, slots = self.state.progress[0], self.state.slots
        slot = int(np.argmin(slots["last_seen"]))
        now["named"] += 1
        slots[slot] = (now["named"], 1, now["clock"])
        self.state.centres[slot] = centre
        self.state.variances[slot] = np.fmax(self.state.variances[now["slot"]], variance)
        return slot

    def _learn(self, centre: Floats, variance: Floats, misfit: _Misfit) -> None:
        now = self.state.progress[0]
        slot = self.state.slots[now["slot"]]
        slot["looks"] += 1
        slot["last_seen"] = now["clock"]
        weight = 1 / min(slot["looks"], _MEMORY)
        _blend(self.state.centres[now["slot"]], centre, weight)
        squares = variance + np.fmax(misfit.residuals**2, 0.0)
        _blend(self.state.variances[now["slot"]], squares, weight)


def _summarise(rows: Floats) -> tuple[Floats, Floats]:
    """Each tag's mean and variance; NaN for a tag that is mostly absent."""
    present = np.abs(rows) < 1e100
    count = present.sum(axis=0)
    count = np.where(count > len(rows) // 5, count, np.nan)
    mean = np.where(present, rows, 0.0).sum(axis=0) / count
    deviations = np.where(present, rows - mean, 0.0)
    return mean, np.einsum("ij,ij->j", deviations, deviations) / count


def _blend(old: Floats, new: Floats, weight: float) -> None:
    """Move `old` toward `new` in place; where one is NaN, keep the other."""
    blended = old + weight * (new - old)
    old[:] = np.where(np.isnan(blended), np.fmax(old, new), blended)
