"""The verdict on the plant as a whole: steered, upset, or shut down."""

from pipeline.arbiter.detect import is_balanced, maturity
from pipeline.arbiter.records import Arbiter, Cause, Shape, State
from pipeline.jit import kernel
from pipeline.signals.records import Role
from pipeline.statistics import cusum
from pipeline.witnesses.panel import PEERS, REFERENCE

IDLE_SHARE = 0.4  # of the tags: with more than this at zero, the asset is shut down
STEERING = 0.25  # of its known range: a setpoint's smaller moves are part of what was learned


@kernel
def follow_plant(arbiter: Arbiter, time: float) -> None:
    t, plant = arbiter.tuning[0], arbiter.plant[0]
    disturbed = new_setpoint = kicked = False
    steering = 0.0  # the largest recent move of a setpoint, against one that counts
    idle = moving = restless = frozen = 0
    for tag in range(len(arbiter.row)):
        verdict, each, reading = arbiter.verdicts[tag], arbiter.explanations[tag], arbiter.row[tag]
        if verdict.state == State.MOVED and each.cause >= Cause.LEAK:
            expected = plant.steered or (each.cause == Cause.NOVEL and each.process_margin == 0)
            # A flow that its balance bears out has only led or lagged a change of load.
            lagging = is_balanced(arbiter, tag)
            disturbed |= each.cause == Cause.LEAK or not (expected or lagging)
            moving += not expected and each.witness != REFERENCE
            reading.steered = plant.steered and plant.new_setpoint
            plant.changed |= each.cause != Cause.LEAK and (plant.upset or each.cause == Cause.NOVEL)
        if plant.steered and plant.new_setpoint and verdict.state < State.CONTESTED:
            reading.steered |= arbiter.conduct[tag].jolt > t.plain  # it went along, in its range
        reading.accepted |= verdict.settling > 0
        idle += abs(reading.value) < arbiter.norms[tag].idle
        error, own = arbiter.errors[tag], arbiter.norms[tag].original == tag
        sharp = error.shape == Shape.STEP or (error.stepped and error.shape == Shape.SLIDE)
        unsteady = not sharp and error.credit < t.jump and verdict.witness == PEERS
        restless += own and unsteady and State.CONTESTED <= verdict.state <= State.ACCUSED
        frozen += verdict.state == State.FROZEN
        if arbiter.signals[tag].role == Role.SETPOINT:
            norm, conduct = arbiter.norms[tag], arbiter.conduct[tag]
            large = max(STEERING * (norm.high - norm.low), 1e-3 * abs(reading.value))
            kicked |= abs(conduct.leap) > large
            # Moves that the history is full of have been learned with the relations.
            usual = max(norm.crossings / t.plain, 1.0) if conduct.novelty < t.quiet else 1.0
            share = abs(reading.value - conduct.level) / (large * usual)
            steering = share if share > steering else steering
            new_setpoint |= conduct.novelty > t.quiet
    plant.steered = steering > 1 or _is_exploring(arbiter)
    plant.new_setpoint, plant.kicked = new_setpoint, kicked
    disturbed |= moving * t.sensor > t.process
    # Sensors don't begin to swing or creep together, but tags that follow a setpoint do.
    disturbed |= restless >= 2 and steering < t.warning
    if plant.upset and 2 * frozen > len(arbiter.row):  # it has tripped, and logs no more
        disturbed, moving = True, frozen
    # The benefit of the doubt must not prolong itself: that takes more tags than sensors would.
    if moving * t.sensor > (t.process if plant.wary else 0):
        plant.wary = max(plant.wary, 2 * t.calm_rows if plant.upset else t.young_rows)
    plant.wary = max(plant.wary - 1, 0.0)
    _follow_upset(arbiter, disturbed, time)
    _follow_shutdown(arbiter, idle >= 2 and idle > IDLE_SHARE * len(arbiter.row))


@kernel
def _is_exploring(arbiter: Arbiter) -> bool:
    """Whether a new plant is at a load that it has not seen, as if by a setpoint that we lack."""
    outside = 0
    for conduct in arbiter.conduct:
        outside += conduct.beyond > 0.5
    return bool(maturity(arbiter) < 1 and outside > max(len(arbiter.row) / 2, 3))


@kernel
def _follow_upset(arbiter: Arbiter, disturbed: bool, time: float) -> None:
    t, plant = arbiter.tuning[0], arbiter.plant[0]
    if plant.unrest == 0:
        plant.onset = time
    ceiling = 2 * t.upset_rows
    plant.unrest = cusum(plant.unrest, 1.0 if disturbed else -ceiling / t.calm_rows, ceiling)
    if plant.upset and plant.unrest == 0:
        plant.upset, plant.news = 0, True
    elif disturbed and not plant.upset and plant.unrest >= t.upset_rows:
        plant.episodes += 1
        plant.upset, plant.news, plant.wary = plant.episodes, True, 2 * t.calm_rows


@kernel
def _follow_shutdown(arbiter: Arbiter, stopped: bool) -> None:
    plant = arbiter.plant[0]
    plant.idleness = plant.idleness + 1 if stopped != plant.shut_down else 0
    if plant.idleness >= arbiter.tuning[0].absent_rows:
        plant.shut_down, plant.idleness, plant.news = stopped, 0, True
