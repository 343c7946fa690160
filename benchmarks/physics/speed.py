"""A step on the drum boiler, beside FilterPy's: python -m benchmarks.physics.speed"""

import time
from collections.abc import Callable

import numpy as np
from filterpy.kalman import CubatureKalmanFilter

from benchmarks.physics.printed import PrintedFilter, filter_inputs
from benchmarks.simulated import spec_of
from pipeline.equations.drum_boiler import COEFFICIENTS, advance, level
from pipeline.types import Floats
from pipeline.witnesses.interface import READING, TESTIMONY, Step
from pipeline.witnesses.physics.settings import PhysicsSettings
from pipeline.witnesses.physics.witness import PhysicsWitness
from sim_plant.plants.drum_boiler import DRUM_BOILER
from sim_plant.simulation import simulate

ROWS, ROUNDS = 1000, 5
Pass = Callable[[], None]


def filterpy_pass(readings: Floats, parameters: int) -> Pass:
    """FilterPy is given the same compiled equations, so only the filters differ."""

    def constants(z: Floats) -> Floats:
        return COEFFICIENTS * z[3:] if parameters else COEFFICIENTS

    def fx(z: Floats, seconds: float, u: tuple[float, float, float]) -> Floats:
        moved = z.copy()
        moved[:3] = advance((z[0], z[1], z[2]), u, constants(z), seconds)
        return moved

    def hx(z: Floats, u: tuple[float, float, float]) -> tuple[float, float, float]:
        return z[0], z[1], level((z[0], z[1], z[2]), u, constants(z))

    rows = [((tuple(u[0]),), y[:, None], (tuple(u[1]),)) for u, y in filter_inputs(readings)]

    def run() -> None:
        ours = PrintedFilter("stckf")
        theirs = CubatureKalmanFilter(3 + parameters, 3, DRUM_BOILER.period, hx, fx)
        theirs.x = np.r_[ours.x, np.ones(parameters)][:, None]
        theirs.P = np.diag(np.r_[np.ones(3), np.full(parameters, 1e-4)])
        theirs.Q = np.diag(np.r_[ours.q * DRUM_BOILER.period, np.full(parameters, 1e-9)])
        theirs.R = np.diag(ours.r)
        for old, y, new in rows:
            theirs.predict(fx_args=old)
            theirs.update(y, hx_args=new)

    return run


def filter_pass(readings: Floats) -> Pass:
    rows = filter_inputs(readings)

    def run() -> None:
        printed = PrintedFilter("stckf")
        for inputs, y in rows:
            printed.step(inputs, y)

    return run


def witness_pass(readings: Floats, parameter_error: float) -> Pass:
    physics = PhysicsSettings(model="drum_boiler", parameter_error=parameter_error)
    rows = np.zeros(readings.shape, READING)
    rows["value"], rows["fresh"], rows["trusted"] = readings, True, True
    testimony, step = np.zeros(readings.shape[1], TESTIMONY), Step(DRUM_BOILER.period, 1.0)

    def run() -> None:
        witness = PhysicsWitness(spec_of(DRUM_BOILER, physics=physics))
        for row in rows:
            witness.score(row, step, testimony)
            witness.learn(row, step)

    return run


def microseconds(run: Pass) -> float:
    began = time.process_time()
    run()
    return (time.process_time() - began) / ROWS * 1e6


def main() -> None:
    readings = simulate(DRUM_BOILER, ROWS).readings
    small, large = filterpy_pass(readings, 0), filterpy_pass(readings, len(COEFFICIENTS))
    pairs = {
        "The filter's step, 3 states": (filter_pass(readings), small),
        "The whole witness, 3 states": (witness_pass(readings, 0.0), small),
        "The whole witness, 3 states and 11 parameters": (witness_pass(readings, 0.05), large),
    }
    print("| | Ours, µs | FilterPy's cubature filter, µs | Times faster |\n|---|---|---|---|")
    for name, pair in pairs.items():
        ours, theirs = np.min([[microseconds(run) for run in pair] for _ in range(ROUNDS)], axis=0)
        print(f"| {name} | {ours:.1f} | {theirs:.0f} | {theirs / ours:.1f} |")


if __name__ == "__main__":
    main()
