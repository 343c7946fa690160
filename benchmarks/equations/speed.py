"""A warm row against SLSQP, and at 1,000 variables: python -m benchmarks.equations.speed DATA

Both start each noisy row from their own last solution, and evaluate the same compiled equations.
SLSQP works on variables scaled to their uncertainty, once with its own finite differences and once
with our exact derivatives. It gives no uncertainties; our time includes them.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np
from msgspec.structs import replace
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from benchmarks.equations.cases import Case, published, spec_of, water_network
from pipeline.engine import Pipeline
from pipeline.reconciliation.linearised import Errors
from pipeline.reconciliation.solver import Solver
from pipeline.reconciliation.system import System
from pipeline.spec import AssetSpec
from pipeline.types import Block, Floats


class Race:
    def __init__(self, case: Case, rows: int, seed: int = 0) -> None:
        self.spec = spec_of(case)
        self.solver = Solver(system := System(self.spec))
        meters = [case["measured"].get(name, {}) for name in system.variables]
        y = np.array([each.get("value", np.nan) for each in meters])
        sigma = np.array([each.get("sigma", np.inf) for each in meters])
        self.errors, self.measured = Errors(sigma**2), np.isfinite(y)
        self.first = self.solver.solve(y, self.errors, y * np.nan).x
        noise = sigma * np.random.default_rng(seed).standard_normal((rows, len(y)))
        self.rows = np.where(self.measured, self.first + noise, np.nan)
        self._scale = np.where(self.measured, sigma, 0.01 * np.abs(self.first) + 1e-6)
        low = np.array([each.get("min", -np.inf) for each in meters]) / self._scale
        high = np.array([each.get("max", np.inf) for each in meters]) / self._scale
        self._bounds = list(zip(low, high, strict=True))
        self.solver.tape.evaluate(self.first)
        self._size = np.linalg.norm(self.solver.tape.matrix[:, :-1] * self._scale, axis=1)

    def ours(self) -> tuple[float, Floats]:
        x, found, began = self.first, [], time.process_time()
        for y in self.rows:
            solution = self.solver.solve(y, self.errors, x)
            x = solution.x
            found.append(solution.chi2)
        return (time.process_time() - began) / len(self.rows), np.array(found)

    def slsqp(self, exact: bool) -> tuple[float, Floats]:
        constraint = {"type": "eq", "fun": self._gaps} | ({"jac": self._slopes} if exact else {})
        z, found, began = self.first / self._scale, [], time.process_time()
        for y in self.rows / self._scale:
            result = minimize(
                partial(self._cost, y, exact),
                z,
                jac=exact or None,
                method="SLSQP",
                bounds=self._bounds,
                constraints=constraint,
            )
            z = result.x if result.success else z
            found.append(result.fun if result.success else np.nan)
        return (time.process_time() - began) / len(self.rows), np.array(found)

    def _cost(self, y: Floats, exact: bool, z: Floats) -> float | tuple[float, Floats]:
        gap = np.where(self.measured, z - y, 0.0)
        return (float(gap @ gap), 2 * gap) if exact else float(gap @ gap)

    def _gaps(self, z: Floats) -> Floats:
        self.solver.tape.evaluate(z * self._scale)
        gaps: Floats = self.solver.tape.matrix[:, -1] / self._size
        return gaps

    def _slopes(self, z: Floats) -> Floats:
        self.solver.tape.evaluate(z * self._scale)
        slopes: Floats = self.solver.tape.matrix[:, :-1] * self._scale / self._size[:, None]
        return slopes


def through_pipeline(spec: AssetSpec, rows: Floats) -> float:
    """Seconds for each row after the first."""
    pipeline = Pipeline(spec)
    pipeline.process(Block.of(np.zeros(1), rows[:1]))
    began = time.process_time()
    pipeline.process(Block.of(np.arange(1.0, len(rows)), rows[1:]))
    return (time.process_time() - began) / (len(rows) - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--rows", type=int, default=100)
    args = parser.parse_args()
    print("| Case | Ours, µs | SLSQP, times longer | With our derivatives | Rows it agrees on |")
    print("|---|---|---|---|---|")
    for case in published(args.data):
        race = Race(case, args.rows)
        Race(case, args.rows, seed=1).ours()  # other rows, lest the steam tables remember these
        (ours, chi2), (plain, theirs), (exact, _) = race.ours(), race.slsqp(False), race.slsqp(True)
        agreed = np.mean(np.abs(theirs - chi2) < 0.01 * (1 + chi2))
        cells = f"{1e6 * ours:.0f} | {plain / ours:.0f} | {exact / ours:.0f} | {agreed:.0%}"
        print(f"| {case['name']} | {cells} |")
    race = Race(water_network(167), 30)
    rated = {name: replace(tag, accuracy=0.2) for name, tag in race.spec.tags.items()}
    print(f"\n| {len(race.first):,} variables, {len(race.spec.balances)} equations | ms a row |")
    print(f"|---|---|\n| The solver alone | {1e3 * race.ours()[0]:.0f} |")
    specs = {"The pipeline": race.spec, "With `accuracy` too": replace(race.spec, tags=rated)}
    for label, spec in specs.items():
        print(f"| {label} | {1e3 * through_pipeline(spec, race.rows[:, race.measured]):.0f} |")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
