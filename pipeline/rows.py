"""The compiled loop that takes rows through screen, witnesses and arbiter."""

import math
from typing import Any, NamedTuple

import numpy as np

from pipeline.arbiter.judge import judge
from pipeline.arbiter.publish import RECONCILED, publish
from pipeline.arbiter.records import Court, Disturbance
from pipeline.arbiter.states import State
from pipeline.jit import kernel
from pipeline.screen import screen
from pipeline.types import Block, Codes, Floats, Mask, Records
from pipeline.witnesses.balances.kernels import reconcile
from pipeline.witnesses.interface import Step
from pipeline.witnesses.panel import Panel, teach

STUMBLE = 30.0  # periods; time that runs further back is taken for a long gap
LONG_GAP = 2000.0


class Recent(NamedTuple):
    """A ring of the last rows, with NaN for all that mustn't be learned from."""

    values: Floats
    follows: Mask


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
def _remember(court: Court, recent: Recent, step: Step) -> None:
    plant = court.plant[0]
    slot = plant.rows % len(recent.follows)
    recent.follows[slot] = step.periods < 1.5
    for tag in range(len(court.row)):
        verdict, reading = court.verdicts[tag], court.row[tag]
        leaking = verdict.involved and plant.disturbance == Disturbance.LEAK
        sound = reading.trusted and verdict.state != State.IMPLICATED and not leaking
        recent.values[slot, tag] = reading.value if sound else np.nan


@kernel
def screen_row(court: Court, block: Block, at: int) -> None:
    screen(court.limits, court.habits, block.values[at], block.quality[at], court.row)


@kernel
def run_rows(
    court: Court,
    panel: Panel,
    classifier: Any,
    recent: Recent,
    block: Block,
    output: Output,
    rows: tuple[int, int],
    screened: bool,
) -> tuple[int, bool]:
    """Run through the rows, or up to one with news; give the next row and whether it was so."""
    plant = court.plant[0]
    plant.news = False
    at, end = rows
    while at < end and not plant.news:
        time = block.time[at]
        step = step_to(court.plant, time)
        if not screened:
            screen_row(court, block, at)
        judge(court, panel, classifier, step, time)
        publish(court, panel, at, output.numbers, output.codes)
        reconciled = output.numbers[RECONCILED, at]
        reconcile(panel.balances, court.row, step, reconciled, output.imbalance[at])
        teach(panel, court.row, step)
        _remember(court, recent, step)
        _keep_time(plant, step, time)
        at += 1
    return at, plant.news
