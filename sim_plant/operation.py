"""What is asked of a plant as time passes: routine load changes, and process events."""

from bisect import insort
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim_plant.plant import DAY, DEMAND, Floats, Plant, Records
from sim_plant.scenario import EVENT_KINDS, ProcessEvent, rows_of

_USUAL_SIZE = 0.1
_LOADS = (0.85, 1.1)
_HOLD_SECONDS = (600, 2400)
_RAMP_SECONDS = (120, 400)
_WEAR_SECONDS, _MOST_WEAR = 30 * DAY, 1.0
_SETTLING_SECONDS = 120  # for which a load step or a mode change is labelled


class _Planned(NamedTuple):
    first: int
    end: float
    event: ProcessEvent


class Operation:
    def __init__(
        self, plant: Plant, period: float, seed: np.random.SeedSequence, load_changes: bool
    ) -> None:
        self._plant = plant
        self._period = period
        self._rng = np.random.default_rng(seed)
        self._load_changes = load_changes
        self._corners = [(0.0, 1.0)]  # of the routine load, as (seconds, load)
        self._events: list[_Planned] = []

    def add(self, event: ProcessEvent, now: int) -> None:
        planned = _Planned(*rows_of(event, self._period, now), event)
        insort(self._events, planned, key=lambda each: each.first)

    def standing(self, now: int) -> list[ProcessEvent]:
        return [each.event for each in self._events if each.first <= now]

    def clear(self, now: int) -> None:
        self._events = [each for each in self._events if each.first > now]

    def demand(self, now: int, rows: int) -> tuple[Records, NDArray[np.uint8]]:
        """The demand in each row from row `now`, and the row's event label."""
        demand, labels = np.zeros(rows, DEMAND), np.zeros(rows, np.uint8)
        demand["load"] = self._routine_load(
            np.arange(now, now + rows, dtype=np.float64) * self._period
        )
        for first, end, event in self._events:
            if first >= now + rows:
                break
            low, high = max(first - now, 0), int(min(end - now, rows))
            self._apply(event, demand[low:high], now + low - first)
            if event.kind in ("load_step", "mode_change"):
                settled = first + int(np.ceil(_SETTLING_SECONDS / self._period))
                high = min(high, max(settled - now, 0))
            labels[low:high] = 1 + EVENT_KINDS.index(event.kind)
        self._events = [each for each in self._events if each.end > now + rows]
        demand["load"] = demand["load"].clip(0.05, 1.5)
        demand["wear"] = demand["wear"].clip(max=_MOST_WEAR)
        return demand, labels

    def _apply(self, event: ProcessEvent, demand: Records, age: int) -> None:
        """`age` is the number of rows for which the event has already stood."""
        size = _USUAL_SIZE if event.size is None else event.size
        modes, places = self._plant.modes, self._plant.places
        match event.kind:
            case "leak":
                demand["leak"], demand["place"] = size, places.index(event.place or places[0])
            case "load_step":
                demand["load"] += size
            case "mode_change":
                following = (demand["mode"] + 1) % len(modes)
                demand["mode"] = modes.index(event.mode) if event.mode else following
            case "trip":
                demand["tripped"] = True
            case "wear":
                seconds = (age + 1 + np.arange(len(demand))) * self._period
                machine = self._plant.machines.index(event.place) if event.place else 0
                demand["wear"][:, machine] += size * seconds / (event.duration or _WEAR_SECONDS)

    def _routine_load(self, seconds: Floats) -> Floats:
        while self._load_changes and self._corners[-1][0] < seconds[-1]:
            time, load = self._corners[-1]
            leaves = time + self._rng.uniform(*_HOLD_SECONDS)
            arrives = leaves + self._rng.uniform(*_RAMP_SECONDS)
            self._corners += [(leaves, load), (arrives, self._rng.uniform(*_LOADS))]
        times, loads = zip(*self._corners, strict=True)
        del self._corners[:-3]
        return np.asarray(np.interp(seconds, times, loads))
