"""Find some point where the equations hold, when there is no last solution to start from."""

from collections.abc import Iterator

import numpy as np

from pipeline.expressions.units import ARGUMENTS, unit_of
from pipeline.reconciliation.algebra import CHECK, TERM, is_closed
from pipeline.reconciliation.system import System
from pipeline.reconciliation.tape import LEFT, NAME, OPERATION, Tape
from pipeline.types import Floats

GUESSES = 12
MOST_STEPS = 40
USUAL = {"bar": 10.0, "degC": 100.0}
USUAL_STEAM = 400.0  # °C, which is superheated at any pressure


def usual_values(system: System, tape: Tape) -> Floats:
    """For each variable its `start`, or a value that suits its limits or use; else NaN."""
    usual = np.full(len(system.variables), np.nan)
    for node, step in enumerate(tape.steps):
        kinds = ARGUMENTS.get(step.operation, ())
        for operand, kind in zip(tape.code[node, LEFT:], kinds, strict=False):
            value = USUAL_STEAM if (step.operation, kind) == ("h_steam", "degC") else USUAL[kind]
            while tape.steps[operand].operation in ("+", "-", "*"):  # a conversion, or a loss
                operand = tape.code[operand, LEFT]
            if tape.code[operand, OPERATION] == NAME:
                unit = unit_of(system.units.get(tape.steps[operand].name, ""))
                value = (value - unit.offset) / unit.factor if unit else value
                usual[tape.code[operand, LEFT]] = value
    settings = system.spec.reconciliation
    for place, name in enumerate(system.variables):
        tag = system.spec.tags.get(name)
        if name in settings.constants:
            usual[place] = settings.constants[name].start
        elif name in settings.start:
            usual[place] = settings.start[name]
        elif tag and tag.min is not None and tag.max is not None and np.isnan(usual[place]):
            usual[place] = 0.6 * tag.min + 0.4 * tag.max
    return usual


def guesses(y: Floats, usual: Floats, last: Floats) -> Iterator[Floats]:
    """The readings, with guesses for the rest: the likeliest first, then scattered ever wider."""
    known = np.isfinite(y)
    if not known.all() and np.isfinite(last).all():
        yield np.where(known, y, last)
    middle = float(np.median(np.abs(y[known]))) if known.any() else 1.0
    chance = np.random.default_rng(0)
    for attempt in range(1 if known.all() else GUESSES):
        # Equal guesses would make differences vanish.
        scatter = np.exp(chance.standard_normal(len(y)) * (0.01 + 0.15 * attempt))
        guess = np.where(np.isnan(usual), middle or 1.0, usual)
        yield np.where(known, y, guess * np.where(np.isnan(usual) | (attempt > 0), scatter, 1.0))


def project(tape: Tape, equations: int, x: Floats, variance: Floats, near: bool) -> Floats | None:
    """None if it fails. Unless they are `near` already, the unmeasured names first move alone."""
    if tape.evaluate(x) < equations:
        return None
    if not near and np.isinf(variance).any():
        x = _descend(tape, equations, x, variance, hold_measured=True)
    x = _descend(tape, equations, x, variance, hold_measured=False)
    return x if is_closed(tape.matrix, x, variance, np.full(equations, CHECK), TERM) else None


def _descend(
    tape: Tape, equations: int, x: Floats, variance: Floats, hold_measured: bool
) -> Floats:
    """Levenberg-Marquardt. Its damping keeps nearly dependent equations from steering."""
    measured, roles, damping = variance < np.inf, np.full(equations, CHECK), 1e-2
    for _ in range(MOST_STEPS):
        if is_closed(tape.matrix, x, variance, roles, TERM):
            break
        slopes, residual = tape.matrix[:equations, :-1], tape.matrix[:equations, -1]
        scale = np.where(measured, np.sqrt(variance), 0.05 * np.abs(x) + 1e-6)
        size = np.linalg.norm(slopes * scale, axis=1) + 1e-100
        a, r = slopes / size[:, None], residual / size
        if hold_measured:
            scale = np.where(measured, 0.0, 1 / (np.linalg.norm(a, axis=0) + 1e-100))
        a *= scale
        gram, before = a @ a.T, r @ r
        while damping < 1e4:
            trial = x - scale * (np.linalg.solve(gram + damping * np.eye(equations), r) @ a)
            sound = tape.evaluate(trial) >= equations
            if sound and (after := np.sum((tape.matrix[:equations, -1] / size) ** 2)) < before:
                break
            damping *= 10
        else:
            tape.evaluate(x)
            break
        x, damping = trial, max(damping / 10, 1e-10)
        if hold_measured and after > 0.99 * before:
            break
    return x
