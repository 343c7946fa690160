"""What every simulated plant says about itself, and what drives it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Records = NDArray[Any]

DAY = 86_400.0
MOST_MACHINES = 2

# What the world asks of a plant during one step.
DEMAND = np.dtype(
    [
        ("load", "f8"),  # 1 is the usual throughput
        ("leak", "f8"),  # as a share of the usual flow through `place`
        ("place", "i8"),  # index into `Plant.places`
        ("mode", "i8"),  # index into `Plant.modes`
        ("tripped", "?"),
        ("wear", "f8", (MOST_MACHINES,)),  # the extra share of power for each of `Plant.machines`
    ],
    align=True,
)


class Tag(NamedTuple):
    name: str
    unit: str
    sigma: float  # measurement noise; 0 for what the control system computes
    low: float  # the instrument's range
    high: float
    description: str
    role: Literal["sensor", "setpoint", "output"] = "sensor"
    kind: Literal["total", "state"] | None = None  # these are counted, and so have no noise
    ignore_when: str = ""  # as it would be written in a config


class Process(Protocol):
    """A plant in motion."""

    @property
    def disturbances(self) -> int:
        """How many standard normal numbers each step takes."""

    def advance(self, demand: Records, chance: Floats, seconds: float, truth: Floats) -> None:
        """Take a step for each row of `demand`, and write the tags' true values to `truth`."""


@dataclass(frozen=True, kw_only=True)
class Plant:
    name: str
    title: str
    period: float  # the usual seconds between rows
    tags: tuple[Tag, ...]
    balances: tuple[str, ...]  # as they would be written in a config
    modes: tuple[str, ...]  # it starts in the first
    places: tuple[str, ...]  # where it can leak
    start: Callable[[], Process]
    model: str | None = None  # the pipeline's built-in physics for it
    equipment: str = ""  # a config's tables for its streams and heat balances
    machines: tuple[str, ...] = ()  # what can wear
    longest_step: float = 5.0  # seconds; control loops need at least this pace

    @property
    def tag_names(self) -> list[str]:
        return [tag.name for tag in self.tags]
