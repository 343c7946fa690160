"""What `check` and `fit` say of an asset's equations."""

import numpy as np

from pipeline.reconciliation.system import System, is_linear
from pipeline.spec import AssetSpec
from pipeline.types import Arrays, Floats
from pipeline.witnesses.balances.network import Network, Structure, structure

MOST_LISTED = 40


def before_readings(spec: AssetSpec) -> list[str]:
    """For `check`. A linear asset needs no kernel for it."""
    if not is_linear(spec):
        from pipeline.reconciliation.structure import without_readings

        system = System(spec)
        return _sentences(without_readings(system)) if system.variables else []
    if not spec.balances:
        return []
    idle = frozenset(name for name, tag in spec.tags.items() if not tag.in_service)
    known = structure(Network(spec), idle)
    unpublished = {*known.observable} - idle and not spec.reconciliation.publish
    hint = ["Set reconciliation.publish = true to publish the unmeasured values."]
    return _sentences(known) + (hint if unpublished else [])


def idle_balances(spec: AssetSpec) -> list[str]:
    """For `validate`: a sentence for each linear balance that tests no meter."""
    if not (spec.reconciliation.unmeasured and is_linear(spec)):
        return []
    network = Network(spec)
    idle = network.hidden.any(axis=1) & ~network.merge.any(axis=0)
    return [
        f'"{spec.balances[place]}" can check nothing, since it has an unmeasured stream.'
        for place in np.flatnonzero(idle)[:MOST_LISTED]
    ]


def after_fit(spec: AssetSpec, learned: Arrays | None, values: Floats) -> list[str]:
    """`learned` is the equations witness's, and `values` the history, rows by tags."""
    if is_linear(spec):
        return _linear_advice(spec, values) if spec.balances else []
    if not learned or "point" not in learned:
        return ["The equations could be solved for too few rows. Check their units, and `start`."]
    from pipeline.reconciliation.linearised import Errors
    from pipeline.reconciliation.solver import Solver
    from pipeline.reconciliation.structure import best_new_meter, classify

    solver, x = Solver(system := System(spec)), learned["point"]
    solver.tape.evaluate(x)
    solver.relinearise(x, errors := Errors(learned["variance"]))
    said = [f"The equations were solved for {learned['solved'][0]:.1%} of the complete rows."]
    said += _sentences(classify(system, solver.linearised.spread(errors)))
    said += _standing(system, learned)
    estimates = zip(system.constants, learned["constants"], strict=True)
    said += [f"{name} is estimated at {value:.5g}." for name, value in estimates]
    return [*said, *filter(None, [best_new_meter(solver, x, errors.variance)])]


def _linear_advice(spec: AssetSpec, values: Floats) -> list[str]:
    from pipeline.reconciliation.solver import Solver, Unsolved
    from pipeline.reconciliation.structure import best_new_meter
    from pipeline.statistics import quantiles
    from pipeline.witnesses.equations.fitting import noise_of
    from pipeline.witnesses.equations.meters import Meters
    from pipeline.witnesses.interface import Step

    solver, meters = Solver(system := System(spec)), Meters(system)
    values = values[:, [name in system.used for name in spec.tags]]
    meters.state.noise[:], usual = noise_of(values), quantiles(values, (0.5,))[0]
    meters.state.previous[:] = [usual[system.tags.index(name)] for name in system.rates]
    read = meters.read(usual, Step(60.0, 1.0))
    variance = np.where(np.isfinite(read.values), read.noise + read.lasting, np.inf)
    try:
        x = solver.solve(read.values, meters.errors(variance, read.lasting), read.values * np.nan).x
    except Unsolved:
        return []
    return list(filter(None, [best_new_meter(solver, x, variance)]))


def _standing(system: System, learned: Arrays) -> list[str]:
    """The meters that are adjusted by more than their own error, at either end of the load."""
    ends = np.vander(learned["loads"], 3, increasing=True) @ learned["curve"]
    if learned["direction"].sum() < 0:
        ends = ends[::-1]
    return [
        f"{name} reads {low:+.3g} to {high:+.3g}{f' {system.units[name]}'.rstrip()} from its "
        "reconciled value, from one end of the operating range to the other."
        for name, low, high, variance in zip(system.tags, *ends, learned["variance"], strict=False)
        if max(low**2, high**2) > variance
    ]


def _sentences(known: Structure) -> list[str]:
    lists = {
        "Redundant": known.redundant,
        "Not checked by any balance": known.unchecked,
        "Unmeasured but observable": known.observable,
        "Unobservable": known.unobservable,
    }
    said = [f"{label}: {_listed(names)}." for label, names in lists.items() if names]
    return said + [
        f"The balances can't tell apart errors on {_listed(group[:-1])} and {group[-1]}."
        for group in known.alike[:MOST_LISTED]
    ]


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - MOST_LISTED:,} more" if len(names) > MOST_LISTED else ""
    return ", ".join(names[:MOST_LISTED]) + more
