"""Learn from history: each meter's noise, the constants, and how the equations stand."""

from contextlib import suppress

import numpy as np

from pipeline.reconciliation.solver import Solution, Solver, Unsolved, is_search_due
from pipeline.statistics import quantiles
from pipeline.types import Arrays, Floats, Indices
from pipeline.witnesses.equations.meters import Meters, Readings
from pipeline.witnesses.equations.standing import Standing, averaged, learn_curve, learn_wander
from pipeline.witnesses.interface import History, Job, Step

FEWEST_ROWS = 30
MOST_VALUES = 150_000  # that are solved for, which bounds the time that a fit takes
STRETCHES = 8


def learn(solver: Solver, history: History, columns: Indices, as_written: bool) -> Job[Arrays]:
    """Gives only the noise if too few rows can be solved."""
    meters, values = Meters(solver.system), history.values[:, columns]
    meters.state.noise[:] = noise_of(values)
    present = np.isfinite(values).mean(axis=0) > 0.5
    complete = np.flatnonzero(np.isfinite(values[:, present]).all(axis=1))
    solved: list[tuple[Floats, Readings]] = []
    last, before = np.full(len(solver.system.variables), np.nan), -np.inf
    middle: Solution | None = None
    failures = 0
    rows = _thinned(complete, max(MOST_VALUES // len(last), 4 * FEWEST_ROWS))
    for row in rows if present.any() else ():
        periods = min(row - before, 1e4) if history.follows[row] else 1e4
        step, before = Step(min(periods, 10.0) * history.period, periods), row
        read = meters.read(values[row], step)
        usable = meters.usable(read, present)
        errors = meters.errors(np.where(usable, read.noise + read.lasting, np.inf), read.lasting)
        search, failures = is_search_due(failures), failures + 1
        with suppress(Unsolved):
            solution = solver.solve(np.where(usable, read.values, np.nan), errors, last, search)
            last, middle = solution.x, solution if 2 * len(solved) <= len(rows) else middle
            failures *= not solution.fits
            if usable[meters.rates].all() or not present.all():
                solved.append((solution.values[: len(last)], read))
            if len(meters.state.constants):
                meters.improve_constants(read, solution)
        meters.move_on(read, usable, step)
        yield
    learned: Arrays = {"noise": meters.state.noise}
    if middle is None or len(solved) < FEWEST_ROWS:
        return learned
    standing = yield from _standing(solver, meters, solved, middle, as_written)
    summary = {"point": middle.x, "variance": middle.spread.errors.variance}
    summary["solved"] = np.array([len(solved) / len(rows)])
    return learned | meters.state._asdict() | standing._asdict() | summary


def _standing(
    solver: Solver,
    meters: Meters,
    solved: list[tuple[Floats, Readings]],
    middle: Solution,
    as_written: bool,
) -> Job[Standing]:
    values = np.array([each for each, _ in solved])
    read = np.array([each.values for _, each in solved])
    # The first rows were solved before the constants were known; take those from later on.
    settled = min(FEWEST_ROWS, len(read) // 2)
    read[:settled, meters.constants] = read[settled, meters.constants]
    adjustments = np.nan_to_num(read - values)
    tags = np.arange(values.shape[1]) < meters.tags.stop
    standing = learn_curve(values, adjustments, tags)
    if as_written:
        standing.curve[:] = 0.0
    adjustments -= [standing.at(each)[0] for each in values]
    yield
    noise = np.median([each.noise for _, each in solved], axis=0)
    lasting = np.median([each.lasting for _, each in solved], axis=0)
    solver.tape.evaluate(middle.x)
    solver.relinearise(middle.x, meters.errors(noise + lasting, lasting))
    measured = noise < np.inf
    declared = averaged(np.where(measured, noise, 1.0), lasting, meters.rates)
    out = middle.spread.errors.variance == np.inf
    checks = solver.linearised.checks()
    if len(checks):
        standing.wander[:] = yield from learn_wander(adjustments, checks, declared, out)
    return standing


def noise_of(values: Floats) -> Floats:
    """From second differences, which take out ramps. NaN for a tag with too few readings."""
    bends = np.abs(np.diff(values, 2, axis=0))
    enough = np.isfinite(bends).sum(axis=0) >= FEWEST_ROWS
    noise = quantiles(np.where(bends > 0, bends, np.nan), (0.5,))[0] / 0.6745 / np.sqrt(6)
    still = 1e-4 * np.abs(quantiles(values, (0.5,))[0]) + 1e-9
    return np.where(enough, np.where(noise > 0, noise, still), np.nan)


def _thinned(rows: Indices, most: int) -> Indices:
    if len(rows) <= most:
        return rows
    length = most // STRETCHES
    starts = np.linspace(0, len(rows) - length, STRETCHES).astype(np.int64)
    thinned: Indices = rows[(starts[:, None] + np.arange(length)).ravel()]
    return thinned
