"""The verdict on the plant as a whole: steered, upset, or shut down."""

from pipeline.arbiter import regimes
from pipeline.arbiter.conduct import maturity
from pipeline.arbiter.detect import is_balanced
from pipeline.arbiter.errors import is_sharp
from pipeline.arbiter.records import Arbiter, Cause, State
from pipeline.jit import kernel
from pipeline.signals.records import Role
from pipeline.statistics import cusum
from pipeline.witnesses.panel import PEERS, REFERENCE

IDLE_SHARE = 0.4  # of the tags: with more than this at zero, the asset is shut down
OUT_OF_RANGE = 0.5  # score for being outside the known range, which noise alone does not reach
STEERING = 0.25  # of its known range: a setpoint's smaller moves are part of what was learned


@kernel
def follow_plant(arbiter: Arbiter, time: float) -> None:
    t, plant = arbiter.tuning[0], arbiter.plant[0]
    disturbed, moving = _follow_moved_tags(arbiter)
    steering = _follow_setpoints(arbiter)
    plant.steered = steering > 1 or _is_exploring(arbiter)
    idle = restless = frozen = 0
    for tag in range(len(arbiter.row)):
        idle += abs(arbiter.row[tag].value) < arbiter.norms[tag].idle
        restless += _is_restless(arbiter, tag)
        frozen += arbiter.verdicts[tag].state == State.FROZEN
    disturbed |= moving * t.sensor > t.process
    # Sensors don't begin to swing or creep together, but tags that follow a setpoint do.
    disturbed |= restless >= 2 and steering < t.warning
    if plant.upset and 2 * frozen > len(arbiter.row):  # it has tripped, and logs no more
        disturbed, moving = True, frozen
    if plant.upset:  # it has not faded while the plant is still where it has never been
        moving = max(moving, plant.novel)
    # The benefit of the doubt must not prolong itself: that takes more tags than sensors would.
    if moving * t.sensor > (t.process if plant.wary else 0):
        plant.wary = max(plant.wary, 2 * t.calm_rows if plant.upset else t.young_rows)
    plant.wary = max(plant.wary - 1, 0.0)
    _follow_upset(arbiter, disturbed, time)
    _follow_shutdown(arbiter, idle >= 2 and idle > IDLE_SHARE * len(arbiter.row))
    if regimes.has_changed(arbiter, time):
        regimes.enter(arbiter)


@kernel
def _follow_moved_tags(arbiter: Arbiter) -> tuple[bool, int]:
    """Let the witnesses follow them. Give whether one is a disturbance, and how many are news."""
    plant, leaking, unexplained, moving = arbiter.plant[0], False, 0, 0
    at_new_setpoint = plant.steered and plant.new_setpoint
    for tag in range(len(arbiter.row)):
        verdict, each, reading = arbiter.verdicts[tag], arbiter.explanations[tag], arbiter.row[tag]
        if verdict.state == State.MOVED and each.cause >= Cause.LEAK:
            expected = plant.steered or (each.cause == Cause.NOVEL and each.process_margin == 0)
            # A flow that its balance bears out has only led or lagged a change of load.
            unexplained += not (expected or is_balanced(arbiter, tag))
            leaking |= each.cause == Cause.LEAK
            moving += not expected and each.witness != REFERENCE
            reading.steered = at_new_setpoint
            plant.changed |= each.cause != Cause.LEAK and (plant.upset or each.cause == Cause.NOVEL)
        if at_new_setpoint and verdict.state < State.CONTESTED:  # it may go along, in its range
            reading.steered |= arbiter.conduct[tag].jolt > arbiter.tuning[0].plain
        reading.accepted |= verdict.settling > 0
    # One tag can keep an upset going, but begins none while the rest are where they should be.
    alone = not (plant.upset or (plant.mature and plant.novel > 1))
    return leaking or unexplained > alone, moving


@kernel
def _follow_setpoints(arbiter: Arbiter) -> float:
    """Give the largest recent move of a setpoint, against one that counts."""
    t, plant, steering = arbiter.tuning[0], arbiter.plant[0], 0.0
    plant.new_setpoint = plant.kicked = False
    for tag in range(len(arbiter.row)):
        if arbiter.signals[tag].role == Role.SETPOINT:
            norm, conduct, value = arbiter.norms[tag], arbiter.conduct[tag], arbiter.row[tag].value
            large = max(STEERING * (norm.high - norm.low), 1e-3 * abs(value))
            plant.kicked |= abs(conduct.leap) > large
            plant.new_setpoint |= conduct.novelty > t.quiet
            # Moves that the history is full of have been learned with the relations.
            usual = max(norm.crossings / t.plain, 1.0) if conduct.novelty < t.quiet else 1.0
            share = abs(value - conduct.level) / (large * usual)
            steering = share if share > steering else steering
    return steering


@kernel
def _is_exploring(arbiter: Arbiter) -> bool:
    """Whether a new plant is at a load that it has not seen, as if by a setpoint that we lack."""
    outside = 0
    for conduct in arbiter.conduct:
        outside += conduct.beyond > OUT_OF_RANGE
    return bool(maturity(arbiter) < 1 and outside > max(len(arbiter.row) / 2, 3))


@kernel
def _is_restless(arbiter: Arbiter, tag: int) -> bool:
    """Whether the tag has left its tracker, or all that is known of it, and not by a jump."""
    verdict = arbiter.verdicts[tag]
    tracked = State.CONTESTED <= verdict.state <= State.ACCUSED and verdict.witness == PEERS
    left = tracked or (verdict.state == State.STRAY and not verdict.alarmed)
    return bool(left and not is_sharp(arbiter, tag) and arbiter.norms[tag].original == tag)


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
        if stopped:
            regimes.enter(arbiter)
