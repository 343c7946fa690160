"""What the equations let us know: which names are observable, and which meters redundant."""

from collections import deque
from collections.abc import Iterator
from itertools import islice

import numpy as np

from pipeline.expressions.linear import as_sum
from pipeline.reconciliation import start
from pipeline.reconciliation.linearised import Errors, Spread
from pipeline.reconciliation.solver import Solver
from pipeline.reconciliation.system import System
from pipeline.types import Floats
from pipeline.witnesses.balances.network import Structure

MOST_NEARBY = 16
TRIED_POINTS = 20
NEW_METER = 0.01  # the noise of a meter that is added, as a share of its reading
MOST_TRIALS = 30  # of meters on unobservable names, each of which needs its own analysis


def nearby_tags(system: System) -> list[list[int]]:
    """For each tag, the others that share an equation with it, directly or through few names."""
    members = [list(dict.fromkeys(s.name for s in each if s.name)) for each in system.equations]
    places = {name: place for place, name in enumerate(system.tags)}
    neighbours: dict[str, list[str]] = {}
    for names in members:
        for name in names:
            neighbours.setdefault(name, []).extend(names)

    def around(tag: str) -> Iterator[int]:
        seen, queue = {tag}, deque([tag])
        while queue:
            for name in neighbours.get(queue.popleft(), ()):
                if name not in seen:
                    seen.add(name)
                    if name in places:
                        queue.append(name)
                        yield places[name]
                    else:
                        queue.appendleft(name)

    return [list(islice(around(tag), MOST_NEARBY)) for tag in system.tags]


def without_readings(system: System) -> Structure:
    """At a made-up point where the equations hold, or failing that, from their pattern alone."""
    solver, chance, count = Solver(system), np.random.default_rng(0), len(system.variables)
    out = {*system.unmeasured, *(n for n, tag in system.spec.tags.items() if not tag.in_service)}
    measured = np.array([name not in out for name in system.variables])
    usual = np.where(np.isnan(solver.usual), 1.0, solver.usual)
    with np.errstate(all="ignore"):
        for _ in range(TRIED_POINTS if count < 200 else 1):
            guess = usual * np.exp(0.2 * chance.standard_normal(count))
            variance = (0.05 * guess) ** 2 + 1e-12
            x = start.project(solver.tape, len(system.equations), guess, variance, near=True)
            if x is not None and (np.abs(x) >= 1e-3 * np.abs(guess)).all():
                break
        else:
            x = guess
            _fill_pattern(solver, x, chance)
        errors = Errors(np.where(measured, variance, np.inf))
        solver.relinearise(x, errors)
        return classify(system, solver.linearised.spread(errors))


def _fill_pattern(solver: Solver, x: Floats, chance: np.random.Generator) -> None:
    system = solver.system
    solver.tape.evaluate(x)
    every = [*system.equations, *system.terms.values()]
    for row, steps in zip(solver.tape.matrix, every, strict=True):
        if as_sum(steps) is None:
            row[:] = np.where(row != 0, chance.uniform(0.5, 1.5, len(row)), 0.0)


def classify(system: System, spread: Spread) -> Structure:
    names, tags = np.array(system.names), np.arange(len(system.tags))
    measured, redundant = spread.errors.variance[tags] < np.inf, spread.redundant()[tags]
    observable = ~np.isnan(spread.t[:, 0])
    signatures = spread.h[:, tags[redundant]]
    directions = signatures / np.linalg.norm(signatures, axis=0)
    parallel = np.abs(directions.T @ directions) > 1 - 1e-9
    groups = dict.fromkeys(tuple(names[tags[redundant]][row].tolist()) for row in parallel)
    return Structure(
        redundant=names[tags[redundant]].tolist(),
        unchecked=names[tags[measured & ~redundant]].tolist(),
        observable=names[spread.derived[observable]].tolist(),
        unobservable=names[spread.derived[~observable]].tolist(),
        alike=[list(group) for group in groups if len(group) > 1],
    )


def best_new_meter(solver: Solver, x: Floats, variance: Floats) -> str:
    """In words. First what becomes observable, then what becomes checked, then what is surer."""
    system, count = solver.system, len(solver.system.names)
    solver.tape.evaluate(x)
    spread = _spread(solver, x, variance)
    gains = spread.following()
    hidden = np.isnan(gains[:, 0])
    gains = np.nan_to_num(gains)
    weighed = spread.errors.weigh(gains)
    checked = weighed @ spread.h.T
    covariance = weighed @ gains.T - checked @ checked.T
    own = np.diag(covariance)
    uncertain = own > 1e-20 * np.append(x, np.ones(count - len(x))) ** 2
    unchecked = (variance < np.inf) & ~spread.redundant() & (np.arange(len(x)) < len(system.tags))
    merits = {}
    for place, name in enumerate(system.variables):
        if name.endswith((".duty", ")/dt")) or name in system.constants or hidden[place]:
            continue
        added = min(variance[place], (NEW_METER * x[place]) ** 2) + 1e-300
        lost = covariance[uncertain, place] ** 2 / (own[place] + added) / own[uncertain]
        surer = np.sum(1 - np.sqrt(np.clip(1 - lost, 0, 1))) / max(len(lost), 1)
        # A meter is checked if a shift of a few deviations in it would show in the new one.
        shown = gains[place, unchecked] ** 2 * variance[unchecked] > 0.01 * (own[place] + added)
        merits[name] = (0, int(shown.sum()), float(surer))
    for place in hidden[: len(x)].nonzero()[0][:MOST_TRIALS]:
        trial = variance.copy()
        trial[place] = (NEW_METER * x[place]) ** 2 + 1e-12
        found = hidden.sum() - np.isnan(_spread(solver, x, trial).t[:, 0]).sum()
        merits[system.variables[place]] = (int(found), 0, 0.0)
    if not merits:
        return ""
    name = max(merits, key=merits.__getitem__)
    found, checks, surer = merits[name]
    effects = [f"make {found} more names observable"] * (found > 0)
    effects += [f"check {checks} of the meters that nothing checks now"] * (checks > 0)
    effects += [f"narrow the uncertainties by {surer:.0%} on average"] * (not found)
    which = "a second meter" if name in system.tags else "a meter"
    return f"Adding {which} on {name} would help most: it would {' and '.join(effects)}."


def _spread(solver: Solver, x: Floats, variance: Floats) -> Spread:
    solver.relinearise(x, errors := Errors(variance))
    return solver.linearised.spread(errors)
