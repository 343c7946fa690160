"""Flow networks: feeds pass through vessels that hold some up and split the rest."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pipeline.jit import kernel
from sim_plant.plant import Floats, Plant, Records, Tag
from sim_plant.plants.blocks import lag, wander

_OUTSIDE = -1
_STREAM = np.dtype(
    [
        ("source", "i8"),
        ("target", "i8"),
        ("weight", "f8"),  # a feed's flow, or a product's claim on its vessel's outflow
        ("swing", "f8"),  # in standard deviations
        ("flow", "f8"),
    ]
)
_VESSEL = np.dtype([("hold_up", "f8"), ("usual", "f8"), ("outflow", "f8")])


class Stream(NamedTuple):
    name: str
    description: str
    sigma: float
    flows: tuple[float, ...]  # the usual flow in each mode


class Vessel(NamedTuple):
    name: str
    inlets: tuple[str, ...]
    outlets: tuple[str, ...]
    hold_up: float = 0.0  # seconds by which the outflow lags the inflow


@dataclass(frozen=True, kw_only=True)
class Network:
    streams: tuple[Stream, ...]
    vessels: tuple[Vessel, ...]  # upstream first
    swing: float  # each feed and each split wanders by this share

    def plant(self, name: str, title: str, unit: str, modes: tuple[str, ...]) -> Plant:
        tags = tuple(
            Tag(s.name, unit, s.sigma, -10 * s.sigma, 2.0 * max(s.flows), s.description)
            for s in self.streams
        )
        return Plant(
            name=name,
            title=title,
            period=1.0,
            tags=tags,
            balances=tuple(
                f"{' + '.join(v.inlets)} = {' + '.join(v.outlets)}" for v in self.vessels
            ),
            modes=modes,
            places=tuple(vessel.name for vessel in self.vessels),
            start=lambda: _Flowing(self),
        )


class _Flowing:
    def __init__(self, network: Network) -> None:
        column = {stream.name: j for j, stream in enumerate(network.streams)}
        self.disturbances = len(column)
        self._swing = network.swing
        self._flows = np.array([stream.flows for stream in network.streams], float)
        self._streams = np.array(
            [(_OUTSIDE, _OUTSIDE, flow, 0, flow) for flow in self._flows[:, 0]], _STREAM
        )
        self._vessels = np.zeros(len(network.vessels), _VESSEL)
        for v, vessel in enumerate(network.vessels):
            inlets = [column[name] for name in vessel.inlets]
            self._streams["target"][inlets] = v
            self._streams["source"][[column[name] for name in vessel.outlets]] = v
            usual = self._flows[inlets, 0].sum()
            self._vessels[v] = (vessel.hold_up, usual, usual)

    def advance(self, demand: Records, chance: Floats, seconds: float, truth: Floats) -> None:
        _run(self._streams, self._vessels, self._flows, self._swing, demand, chance, seconds, truth)


@kernel
def _pass_through(
    streams: Records, vessels: Records, v: int, leak: float, swing: float, seconds: float
) -> None:
    vessel = vessels[v]
    inflow = claims = 0.0
    for stream in streams:
        if stream.target == v:
            inflow += stream.flow
        if stream.source == v:
            claims += stream.weight * (1 + swing * stream.swing)
    kept = max(inflow - leak * vessel.usual, 0.0)
    vessel.outflow = lag(vessel.outflow, kept, vessel.hold_up, seconds)
    for stream in streams:
        if stream.source == v:
            stream.flow = vessel.outflow * stream.weight * (1 + swing * stream.swing) / claims


@kernel
def _run(
    streams: Records,
    vessels: Records,
    flows: Floats,
    swing: float,
    demand: Records,
    chance: Floats,
    seconds: float,
    truth: Floats,
) -> None:
    for k in range(len(demand)):
        now = demand[k]
        for j in range(len(streams)):
            stream = streams[j]
            stream.weight = lag(stream.weight, flows[j, now.mode], 30.0, seconds)
            stream.swing = wander(stream.swing, chance[k, j], 600.0, seconds)
            if stream.source == _OUTSIDE:
                wanted = stream.weight * now.load * (1 + swing * stream.swing)
                stream.flow = lag(stream.flow, 0.0 if now.tripped else wanted, 5.0, seconds)
        for v in range(len(vessels)):
            _pass_through(streams, vessels, v, now.leak if now.place == v else 0.0, swing, seconds)
        for j in range(len(streams)):
            truth[k, j] = streams[j].flow
