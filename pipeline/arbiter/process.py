"""Tell a change in the plant from a fault in a sensor."""

from pipeline.arbiter.isolation import most_at_once
from pipeline.arbiter.records import Court, Disturbance
from pipeline.arbiter.states import Event, State
from pipeline.jit import kernel

YOUNG = 30  # rows for which a verdict is given up when the process turns out to be disturbed
FAR = 0.5  # of a tag's known range, beyond it
UPSET_ROWS = 12.0  # of disturbance, before a process alarm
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
def weigh_process(court: Court) -> bool:
    """Drop the young verdicts if the plant itself is disturbed; say whether any were."""
    plant, verdicts = court.plant[0], court.verdicts
    blamed = 0
    for tag in range(len(verdicts)):
        sure = court.norms[tag].original == tag and not verdicts[tag].doubtful
        blamed += sure and _newly_blamed(court, tag)
    if plant.disturbance == Disturbance.NONE:
        if blamed > most_at_once(len(verdicts)):
            plant.disturbance = Disturbance.UNEXPLAINED
            plant.statistic, plant.limit = blamed, most_at_once(len(verdicts))
        elif _unfamiliar(court):
            plant.disturbance = Disturbance.UNFAMILIAR
    if plant.disturbance == Disturbance.NONE or blamed == 0:
        return False
    for tag in range(len(verdicts)):
        # A fault that began in a disturbed plant has already had to meet a higher bar.
        if _newly_blamed(court, tag) and not plant.wary:
            verdicts[tag].event, verdicts[tag].involved = Event.ABSOLVED, True
            court.row[tag].trusted = court.row[tag].fresh
    return True


@kernel
def follow_process(court: Court, time: float) -> None:
    """Open and close the process alarm, and notice shutdowns."""
    plant = court.plant[0]
    plant.settling = max(plant.settling - 1, 0)
    if plant.disturbance == Disturbance.UNFAMILIAR:
        plant.settling = max(plant.settling, 2)
    wary = plant.upset > 0 or plant.disturbance == Disturbance.UNFAMILIAR
    for verdict in court.verdicts:
        wary = wary or (
            verdict.state == State.CONTESTED and verdict.could_leak and verdict.confirmed
        )
    plant.news = plant.news or (wary and not plant.wary)
    plant.wary = wary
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
