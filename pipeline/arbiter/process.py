"""Tell a change in the plant from a fault in a sensor."""

from pipeline.arbiter.isolation import most_at_once
from pipeline.arbiter.records import Court, Disturbance
from pipeline.arbiter.states import Event, State
from pipeline.jit import kernel
from pipeline.screen import Screened
from pipeline.witnesses.panel import PEERS

YOUNG = 30  # rows for which a verdict is given up when the process turns out to be disturbed
FAR = 0.5  # of a tag's known range, beyond it
UPSET_ROWS = 12.0  # of disturbance, before a process alarm
BRIEFLY_WARY = 20
LONG_WARY = 200
SETTLING_ROWS = 16
MOST_UNREST, CALMING = 24.0, 0.25
IDLE_SHARE, IDLE_ROWS = 0.4, 30


@kernel
def _unfamiliar(court: Court) -> bool:
    far = 0
    for tag in range(len(court.row)):
        norm, value = court.norms[tag], court.row[tag].value
        beyond = max(value - norm.high, norm.low - value) > FAR * (norm.high - norm.low) > 0
        if beyond and norm.original == tag and court.row[tag].trusted:
            court.verdicts[tag].involved = True
            far += 1
    court.plant[0].statistic, court.plant[0].limit = far, max(3, len(court.row) // 10)
    return bool(far >= court.plant[0].limit)


@kernel
def _newly_blamed(court: Court, tag: int) -> bool:
    verdict = court.verdicts[tag]
    if verdict.event == Event.SINGLED_OUT or verdict.event == Event.TIED:
        return bool(verdict.strikes < YOUNG)
    blamed = verdict.state == State.NAMED or verdict.state == State.CONTESTED
    return bool(blamed and verdict.strikes < YOUNG and verdict.event != Event.ABSOLVED)


@kernel
def _creeping(court: Court, tag: int) -> bool:
    verdict = court.verdicts[tag]
    slow = verdict.ramping if verdict.episode else not verdict.abrupt
    return bool(slow and _newly_blamed(court, tag))


@kernel
def _creeps_in_company(court: Court, tag: int) -> bool:
    """Sensors don't begin to drift together; nor is a ramp in an upset plant a sensor's doing."""
    if not _creeping(court, tag):
        return False
    if court.plant[0].wary and court.verdicts[tag].state == State.NAMED:
        return True
    for other in court.norms[tag].neighbours:
        distinct = other >= 0 and court.norms[other].original != court.norms[tag].original
        if distinct and _creeping(court, other):
            return True
    return False


@kernel
def weigh_process(court: Court) -> bool:
    """Drop the young verdicts if the plant itself is disturbed; say whether any were."""
    plant, verdicts = court.plant[0], court.verdicts
    blamed = creeping = 0
    for tag in range(len(verdicts)):
        if _newly_blamed(court, tag):
            blamed += court.norms[tag].original == tag and not verdicts[tag].doubtful
            creeping += _creeps_in_company(court, tag)
    most = most_at_once(len(verdicts))
    if plant.disturbance == Disturbance.NONE:
        if blamed > most or creeping:
            plant.disturbance = Disturbance.UNEXPLAINED
            plant.statistic, plant.limit = max(blamed, creeping), most if blamed > most else 1
        elif _unfamiliar(court):
            plant.disturbance = Disturbance.UNFAMILIAR
    revoked = False
    for tag in range(len(verdicts) if plant.disturbance != Disturbance.NONE else 0):
        # A step that came while the plant was already out of sorts has met a higher bar.
        # And declared relations hold outside the known range, where learned ones may not.
        firm = plant.wary or (
            plant.disturbance == Disturbance.UNFAMILIAR and verdicts[tag].witness != PEERS
        )
        excused = not firm or blamed > most or _creeping(court, tag)
        if excused and _newly_blamed(court, tag):
            verdicts[tag].event, verdicts[tag].involved, revoked = Event.ABSOLVED, True, True
            verdicts[tag].grace = BRIEFLY_WARY
            court.row[tag].trusted = court.habits[tag].screened == Screened.PASSED
    return revoked


@kernel
def follow_process(court: Court, time: float) -> None:
    """Open and close the process alarm, and notice shutdowns."""
    plant = court.plant[0]
    plant.settling = max(plant.settling - 1, 0)
    if plant.disturbance == Disturbance.UNFAMILIAR:
        plant.settling = max(plant.settling, 2)
    wary = BRIEFLY_WARY if plant.disturbance != Disturbance.NONE else 0
    for verdict in court.verdicts:
        if verdict.state == State.CONTESTED and verdict.could_leak and verdict.confirmed:
            wary = BRIEFLY_WARY
    plant.news = plant.news or (wary > 0 and not plant.wary)
    plant.wary = max(plant.wary - 1, LONG_WARY if plant.upset else wary)
    expected = plant.disturbance == Disturbance.UNFAMILIAR and not plant.mature
    if plant.disturbance == Disturbance.NONE or expected:
        plant.unrest = max(plant.unrest - CALMING, 0.0)
        if plant.unrest == 0 and plant.upset:
            plant.upset, plant.news = 0, True
    else:
        if plant.unrest == 0:
            plant.onset = time
        plant.unrest = min(plant.unrest + 1, MOST_UNREST)
        if plant.unrest >= UPSET_ROWS:
            plant.settling = SETTLING_ROWS
            if not plant.upset:
                plant.episodes += 1
                plant.upset, plant.cause, plant.news = plant.episodes, plant.disturbance, True

    idle = 0
    for tag in range(len(court.row)):
        idle += abs(court.row[tag].value) < court.norms[tag].idle
    stopped = idle >= 2 and idle > IDLE_SHARE * len(court.row)
    plant.idleness = plant.idleness + 1 if stopped != plant.shut_down else 0
    if plant.idleness >= IDLE_ROWS:
        plant.shut_down, plant.idleness, plant.news = stopped, 0, True
