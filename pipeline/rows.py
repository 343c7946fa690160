"""The compiled loop that takes rows through screen, witnesses and arbiter."""

import math
from typing import Any, NamedTuple

import numpy as np

from pipeline.arbiter.conduct import remember
from pipeline.arbiter.estimate import combine
from pipeline.arbiter.explain import explain, set_out
from pipeline.arbiter.lifecycle import advance
from pipeline.arbiter.records import Arbiter, Cause, State
from pipeline.arbiter.results import RECONCILED, publish
from pipeline.arbiter.upsets import follow_plant
from pipeline.jit import kernel
from pipeline.reservoir import RUN_ROWS
from pipeline.screen import screen
from pipeline.signals.forms import take_form
from pipeline.types import Block, Codes, Floats, Mask, Records
from pipeline.witnesses.balances.kernels import reconcile
from pipeline.witnesses.balances.state import BalanceState
from pipeline.witnesses.interface import Step
from pipeline.witnesses.panel import Panel, teach

STUMBLE = 30.0  # periods; time that runs further back is taken for a long gap
LONG_GAP = 2000.0


class Recent(NamedTuple):
    """A ring of the last rows, with NaN for all that mustn't be learned from."""

    values: Floats
    follows: Mask


class Parts(NamedTuple):
    """All that the row loop works on."""

    arbiter: Arbiter
    panel: Panel
    balances: BalanceState
    classifier: Any
    recent: Recent


class Output(NamedTuple):
    numbers: Floats  # fields by rows by tags
    codes: Codes
    imbalance: Floats


@kernel
def step_to(plant: Records, time: float) -> Step:
    """The step to a row. Time that stands still or stumbles back counts as one period."""
    seconds, period = time - plant[0].time, plant[0].period
    if seconds < -STUMBLE * period:
        return Step(LONG_GAP * period, LONG_GAP)
    if not seconds > 0:
        return Step(period, 1.0)
    return Step(seconds, seconds / period if plant[0].rows > 1 else 1.0)


@kernel
def _keep_time(plant: Any, step: Step, time: float) -> None:
    """Track the median step, quickly at first."""
    if plant.rows == 1:
        plant.period = step.seconds
    elif plant.rows > 1:
        most = 0.02 + 2 / plant.rows
        plant.period *= math.exp(min(max(math.log(step.periods), -most), most))
    # One row dated wrongly must not make a gap of the next. Two running mean that the clock moved.
    plant.stumbled = not plant.stumbled and 0 <= plant.time - time <= STUMBLE * plant.period
    plant.time = plant.time + step.seconds if plant.stumbled else time
    plant.rows += 1


@kernel
def _keep_row(arbiter: Arbiter, recent: Recent, step: Step) -> None:
    """Keep for the next refit only what is vouched for: no tie, open balance or lone leap."""
    slot = arbiter.plant[0].rows % len(recent.follows)
    recent.follows[slot] = step.periods < 1.5
    for tag in range(len(arbiter.row)):
        reading, state = arbiter.row[tag], arbiter.verdicts[tag].state
        cause, age = arbiter.explanations[tag].cause, arbiter.verdicts[tag].age
        alone = cause == Cause.NOVEL and arbiter.plant[0].novel == 1 and age < RUN_ROWS
        doubted = state == State.IMPLICATED or cause == Cause.LEAK or alone
        recent.values[slot, tag] = reading.value if reading.trusted and not doubted else np.nan


@kernel
def take_row(arbiter: Arbiter, block: Block, at: int, step: Step) -> None:
    """Make a row ready for the witnesses: screened, in its form, and without the known faults."""
    row = arbiter.row
    screen(
        arbiter.limits, arbiter.signals, arbiter.habits, block.values[at], block.quality[at], row
    )
    take_form(arbiter.signals, row, step.seconds)
    set_out(arbiter)


@kernel
def run_rows(
    parts: Parts,
    times: Floats,
    values: Floats,
    quality: Codes,
    numbers: Floats,
    codes: Codes,
    imbalance: Floats,
    at: int,
    end: int,
    taken: bool,
) -> tuple[int, bool]:
    """Run through the rows, or up to one with news; give the next row and whether it was so.

    The arrays come one by one, since Numba is slow to tell the type of a tuple.
    """
    arbiter, panel, balances = parts.arbiter, parts.panel, parts.balances
    classifier, recent = parts.classifier, parts.recent
    block, output = Block(times, values, quality), Output(numbers, codes, imbalance)
    plant, row = arbiter.plant[0], arbiter.row
    plant.news = False
    while at < end and not plant.news:
        time = block.time[at]
        step = step_to(arbiter.plant, time)
        if not taken:
            take_row(arbiter, block, at, step)
        explain(arbiter, panel, step)
        for tag in range(len(row)):
            combine(arbiter, tag)
        advance(arbiter, classifier, time)
        follow_plant(arbiter, time)
        publish(arbiter, step.seconds, output.numbers[:, at], output.codes[:, at])
        reconciled = output.numbers[RECONCILED, at]
        reconcile(balances, row, step, reconciled, output.imbalance[at])
        for tag in range(len(row)):
            if row[tag].fresh:
                remember(arbiter, tag)
        teach(panel, row, step)
        _keep_row(arbiter, recent, step)
        _keep_time(plant, step, time)
        at += 1
    return at, plant.news
