"""Tell a change in the plant from a fault in a sensor."""

from pipeline.arbiter.conduct import is_other
from pipeline.arbiter.isolation import most_at_once
from pipeline.arbiter.records import Court, Disturbance
from pipeline.arbiter.states import Event, State
from pipeline.jit import kernel
from pipeline.screen import Screened
from pipeline.witnesses.panel import PEERS

FAR = 0.5  # of a tag's known range, beyond it
IDLE_SHARE = 0.4  # of the tags: with more than this at zero, the asset is shut down

# All in rows.
YOUNG = 30  # a verdict is given up if the process turns out to be disturbed within this
UPSET = 12  # of disturbance, before a process alarm
CALM = 100  # at most, with no disturbance, before that alarm clears
BRIEFLY_WARY, LONG_WARY = 20, 200  # after a disturbance, and after a process alarm
SETTLING = 16
IDLE = 30


@kernel
def weigh_process(court: Court) -> bool:
    """Drop the young verdicts if the plant itself is disturbed; say whether any were."""
    plant, verdicts = court.plant[0], court.verdicts
    blamed = creeping = 0
    for tag in range(len(verdicts)):
        if _newly_blamed(court, tag):
            blamed += court.norms[tag].original == tag and not verdicts[tag].in_company
            creeping += _creeps_in_company(court, tag) or _in_a_crowd(court, tag)
    most = most_at_once(len(verdicts))
    if plant.disturbance == Disturbance.NONE:
        if blamed > most or creeping:
            plant.disturbance = Disturbance.UNEXPLAINED
            plant.statistic, plant.limit = (blamed, most) if blamed > most else (creeping, 0)
        elif _out_of_known_range(court):
            plant.disturbance = Disturbance.UNFAMILIAR if plant.mature else Disturbance.NOVEL
    revoked = False
    for tag in range(len(verdicts) if plant.disturbance != Disturbance.NONE or plant.wary else 0):
        if _newly_blamed(court, tag) and (blamed > most or not _stands_firm(court, tag)):
            verdict, revoked = verdicts[tag], True
            verdict.event, verdict.involved, verdict.grace = Event.ABSOLVED, True, BRIEFLY_WARY
            if verdict.confirmed and plant.disturbance > Disturbance.NOVEL:
                plant.unrest = max(plant.unrest, UPSET)  # its alarm passes to the process
            court.row[tag].trusted = court.habits[tag].screened == Screened.PASSED
    return revoked


@kernel
def _stands_firm(court: Court, tag: int) -> bool:
    """Declared relations hold beyond the known range; and a step in a wary plant met a high bar."""
    plant, declared = court.plant[0], court.verdicts[tag].witness != PEERS
    if declared and plant.disturbance == Disturbance.NOVEL:
        return True
    declared = declared and plant.disturbance == Disturbance.UNFAMILIAR
    if court.verdicts[tag].could_be_process and plant.disturbance == Disturbance.NONE:
        return True
    return bool((declared or court.verdicts[tag].vetted) and not _creeping(court, tag))


@kernel
def _out_of_known_range(court: Court) -> bool:
    plant, far = court.plant[0], 0
    for tag in range(len(court.row)):
        norm, value = court.norms[tag], court.row[tag].value
        beyond = max(value - norm.high, norm.low - value) > FAR * (norm.high - norm.low) > 0
        if beyond and norm.original == tag and court.row[tag].trusted:
            court.verdicts[tag].involved = True
            far += 1
    plant.statistic, plant.limit = far, max(2, len(court.row) // 10 - 1)
    return bool(far > plant.limit)


@kernel
def _newly_blamed(court: Court, tag: int) -> bool:
    verdict = court.verdicts[tag]
    now = verdict.event == Event.SINGLED_OUT or verdict.event == Event.TIED
    before = verdict.state == State.NAMED or verdict.state == State.CONTESTED
    return bool((now or (before and verdict.event != Event.ABSOLVED)) and verdict.strikes < YOUNG)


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
    together = court.plant[0].wary > 0 and court.verdicts[tag].state == State.NAMED
    for other in court.norms[tag].neighbours:
        together = together or (is_other(court, tag, other) and _creeping(court, other))
    return bool(together)


@kernel
def _in_a_crowd(court: Court, tag: int) -> bool:
    """Whether two of its neighbours have gone wrong with it, as when a control loop swings."""
    others = 0
    for other in court.norms[tag].neighbours:
        others += is_other(court, tag, other) and _newly_blamed(court, other)
    return others >= 2


@kernel
def follow_process(court: Court, time: float) -> None:
    """Open and close the process alarm, and say for how long to go carefully."""
    plant = court.plant[0]
    disturbed = plant.disturbance > Disturbance.NOVEL
    if plant.unrest == 0:
        plant.onset = time
    plant.unrest += 1 if disturbed else -2 * UPSET / CALM
    plant.unrest = min(max(plant.unrest, 0.0), 2 * UPSET)
    if plant.upset and plant.unrest == 0:
        plant.upset, plant.news = 0, True
    elif not plant.upset and plant.unrest >= UPSET:
        plant.episodes += 1
        plant.upset, plant.cause, plant.news = plant.episodes, plant.disturbance, True

    settling = max(plant.settling - 1, 0)
    if disturbed and plant.upset:
        settling = SETTLING
    elif plant.disturbance == Disturbance.NOVEL or plant.disturbance == Disturbance.UNFAMILIAR:
        settling = max(settling, 2)
    plant.news = plant.news or (settling > 0 and plant.settling == 0)
    plant.settling = settling

    for verdict in court.verdicts:
        open_case = verdict.state == State.CONTESTED and verdict.confirmed
        disturbed = disturbed or (open_case and verdict.could_be_process)
    plant.wary = max(plant.wary - 1, LONG_WARY if plant.upset else BRIEFLY_WARY * disturbed)


@kernel
def notice_shutdown(court: Court) -> None:
    plant, idle = court.plant[0], 0
    for tag in range(len(court.row)):
        idle += abs(court.row[tag].value) < court.norms[tag].idle
    stopped = idle >= 2 and idle > IDLE_SHARE * len(court.row)
    plant.idleness = plant.idleness + 1 if stopped != plant.shut_down else 0
    if plant.idleness >= IDLE:
        plant.shut_down, plant.idleness, plant.news = stopped, 0, True
