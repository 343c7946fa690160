"""Notice when the plant settles in another operating mode, and know the mode again.

A mode's model is each tag's centre and spread, free to scale with throughput. As in Khodabakhsh
et al. (2018), a change is a rise in that model's RMSE which DBSCAN confirms.
"""

from typing import NamedTuple

import numpy as np

from pipeline.modes.dbscan import NOISE, dbscan
from pipeline.modes.kernels import extend, learn, misfit, summarise
from pipeline.spec import AssetSpec
from pipeline.types import Floats, Records
from pipeline.witnesses.interface import Job

_PARTS = 3  # a window is judged a third at a time; each third is one look
_POINTS = 7  # rows of each look that are kept for DBSCAN
_TRAIL = 3 * _PARTS * _POINTS
_RADIUS = 0.1  # of the distance travelled

# In spreads:
_STRANGE = 2.0  # an RMSE that no longer fits the present mode
_KNOWN, _SURELY_KNOWN = 1.5, 1.0  # RMSEs that fit another
_MOVED = 4.0

_OVERSHOOT = 0.1  # of a tag's move from the mode that it has just left: added to its spread
_LOADS = np.outer([1, -1], 0.75 ** np.arange(8)).ravel()  # tried, as shares of `load_swing`

# In looks:
_SETTLING = _PARTS  # a mode just entered is neither learned nor left
_ESTABLISHED = 2 * _PARTS  # a new mode must hold before another is named
_PATIENCE = 3 * _PARTS  # after which a misfit that DBSCAN won't confirm is learned as wander
_AHEAD = (0.0, 0.5, 1.0)  # for which a plant still on its way is taken to go on
_MEMORY = 300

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
        self._picked = (np.arange(1, _POINTS + 1) * (self.window // _PARTS) - 1) // _POINTS
        self._loads = settings.load_swing * _LOADS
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

    @property
    def count(self) -> int:
        """How many modes have been given a number."""
        return int(self.state.progress["named"][0]) + 1

    def observe(self, values: Floats) -> Job[ModeChange | None]:
        """Take at least the last `hop` rows, every `hop` rows, with NaN for what isn't trusted."""
        third, before, count = self.window // _PARTS, self.mode, self.count
        if self._settings.most == 1:
            return None
        for end in range(len(values) - self.hop + third, len(values) + 1, third):
            if end >= third and self._look(values[end - third : end]):
                yield
        return None if self.mode == before else ModeChange(self.mode, self.mode < count)

    def _look(self, rows: Floats) -> bool:
        """Judge a third of a window. True if it was strange, and so took longer."""
        now, trail = self.state.progress[0], self.state.trail
        now["clock"] += 1
        rows = np.ascontiguousarray(rows, np.float64)
        extend(trail, rows, self._picked)
        centre, variance = _summarise(rows)
        if now["named"] and now["clock"] - now["entered"] <= _SETTLING:
            if self.state.slots["looks"][now["slot"]] == 1:  # a new mode is wherever it ends up
                self.state.centres[now["slot"]] = centre
                if now["clock"] - now["entered"] == _SETTLING:
                    self._merge_if_known(centre)
            return False
        fit = self._misfit(now["slot"], centre)
        usual = fit.rmse <= _STRANGE or now["clock"] <= _PARTS
        now["strange"] = 0 if usual else now["strange"] + 1
        if not usual and (self._was_mistaken() or self._has_settled_elsewhere(centre)):
            self._change_mode(centre)
        if usual or now["strange"] > _PATIENCE:
            self._learn(centre, variance, fit)
        return not usual

    def _misfit(self, slot: int, centre: Floats, slack: Floats | None = None) -> _Misfit:
        variances, residuals = self.state.variances[slot], np.empty(len(centre))
        if slack is not None:
            variances = variances + slack**2
        rmse = misfit(self.state.centres[slot], variances, centre, self._loads, residuals)
        return _Misfit(rmse, residuals)

    def _change_mode(self, centre: Floats) -> None:
        """Enter a known mode that fits well. Failing that, let the loops settle before deciding."""
        now, slots = self.state.progress[0], self.state.slots
        last = _summarise(self.state.trail[-2 * _POINTS : -_POINTS])[0]
        travelled, pace = np.nan_to_num(centre - (self.state.centres[now["slot"]], last))
        ahead = [centre + looks * pace for looks in _AHEAD]
        rmse, slot = min(self._closest_other(each, _OVERSHOOT * travelled) for each in ahead)
        wait = _PARTS if self._settings.sliding else _PARTS - 1  # tumbling is late as it is
        if rmse > _SURELY_KNOWN and now["strange"] <= wait:
            return
        if rmse > _KNOWN:
            if now["named"] and slots["looks"][now["slot"]] < _ESTABLISHED:
                now["strange"] += _PATIENCE  # a plant that never stays put has one wide mode
                return
            slot = self._open_slot(centre)
        now["slot"], now["entered"], now["strange"] = slot, now["clock"], 0
        slots["last_seen"][slot] = now["clock"]

    def _closest_other(self, centre: Floats, slack: Floats | None = None) -> tuple[float, int]:
        """The RMSE and the slot of the best fit among the other modes."""
        used = np.flatnonzero(self.state.slots["looks"]).tolist()
        others = [slot for slot in used if slot != self.state.progress["slot"][0]]
        fits = [(self._misfit(slot, centre, slack).rmse, slot) for slot in others]
        return min(fits, default=(np.inf, 0))

    def _merge_if_known(self, centre: Floats) -> None:
        """A mode that was named on the way may prove to be an old one, once the plant is there."""
        now, slots = self.state.progress[0], self.state.slots
        rmse, slot = self._closest_other(centre)
        if rmse <= _KNOWN:
            slots[now["slot"]] = (0, 0, 0)
            now["slot"], slots["last_seen"][slot] = slot, now["clock"]

    def _was_mistaken(self) -> bool:
        """Whether the plant was taken to return to a mode that it has not fitted since."""
        now = self.state.progress[0]
        returned = now["named"] and self.state.slots["looks"][now["slot"]] > 1
        return bool(returned and now["strange"] == now["clock"] - now["entered"] - _SETTLING)

    def _has_settled_elsewhere(self, centre: Floats) -> bool:
        """Whether the newest rows form a cluster, with a gap between it and the mode's rows."""
        now = self.state.progress[0]
        trail = self.state.trail[-(now["strange"] + _PARTS) * _POINTS :].astype(np.float64)
        origin = _summarise(trail[:_POINTS])[0]
        origin = np.where(np.isnan(origin), self.state.centres[now["slot"]], origin)
        shift = centre - origin
        moved = shift**2 > _MOVED**2 * self.state.variances[now["slot"]] + 1e-100
        if moved.sum() < min(2, len(moved)):
            return False  # one tag alone is more likely a fault that nobody has named yet
        # Each tag that moved runs from 0, a window before the misfit began, to 1, where it is now.
        points = (trail[:, moved] - origin[moved]) / shift[moved]
        points[-_POINTS:] = np.nan_to_num(points[-_POINTS:], nan=1.0)
        points = points[~np.isnan(points).all(axis=1)]
        points = np.where(np.isnan(points), np.nanmean(points, axis=1, keepdims=True), points)
        progress = np.median(points, axis=1)
        features = points if self._settings.cluster_on == "tags" else progress[:, None]
        labels = dbscan(features, _RADIUS * features.shape[1] ** 0.5, _POINTS)
        newest = labels[-_POINTS:]
        if newest[-1] == NOISE or (newest != newest[-1]).any():
            return False
        began_in_mode = progress[labels != NOISE].min() < 2 * _RADIUS
        return bool(began_in_mode and progress[labels == newest[-1]].min() > 0.5)

    def _open_slot(self, centre: Floats) -> int:
        """Start a new mode, in place of the one seen longest ago if need be."""
        now, slots = self.state.progress[0], self.state.slots
        slot = int(np.argmin(slots["last_seen"]))
        now["named"] += 1
        slots[slot] = (now["named"], 1, now["clock"])
        self.state.centres[slot] = centre
        self.state.variances[slot] = self.state.variances[now["slot"]]
        return slot

    def _learn(self, centre: Floats, variance: Floats, fit: _Misfit) -> None:
        now = self.state.progress[0]
        place, slots = now["slot"], self.state.slots
        looks = slots["looks"][place] = int(slots["looks"][place]) + 1
        slots["last_seen"][place] = now["clock"]
        # The start of a change must not widen the mode that it leaves.
        wary, weight = not now["strange"] and looks > _PARTS, 1 / min(looks, _MEMORY)
        mode = self.state.centres[place], self.state.variances[place]
        learn(*mode, centre, variance, fit.residuals, weight, wary)


def _summarise(rows: Floats) -> tuple[Floats, Floats]:
    """Each tag's mean and variance; NaN for a tag that is mostly absent."""
    means, variances = np.empty(rows.shape[1]), np.empty(rows.shape[1])
    summarise(np.ascontiguousarray(rows, np.float64), means, variances)
    return means, variances
