"""Whether the process, as by a leak, explains an accusation as well as the sensor does."""

from pipeline.arbiter.charges import CONTENT, MARGIN, loudness
from pipeline.arbiter.conduct import TELLING
from pipeline.arbiter.records import Court
from pipeline.arbiter.states import State
from pipeline.jit import kernel
from pipeline.witnesses.panel import BALANCES, PAST, PEERS, PHYSICS, WITNESSES, Panel

# A long tie gives chance many tries at breaking it, so more is asked once the process is in doubt.
UNRIVALLED = 4  # accusations running
STARVED = 1000  # against a model, which learns nothing more of a leak once the reading is left out
UNMISTAKABLE = 25.0  # a jump, in squared scores
ACCOUNTS = 0.4  # of the squared error, which the jump must explain


@kernel
def rival_score(panel: Panel, tag: int) -> float:
    """The score of a process explanation that does about as well as a fault in this tag, or 0."""
    best = 0.0
    for witness in range(PEERS, WITNESSES):
        said = panel.testimony[witness, tag]
        if said.rival > CONTENT and said.rival**2 > loudness(said) ** 2 - MARGIN:
            best = max(best, said.rival)
    return best


@kernel
def has_jumped(court: Court, panel: Panel, tag: int, accuser: int, jump: float) -> bool:
    """Whether the tag's own jump, or its sticking, shows that the sensor is at fault."""
    if not (court.plant[0].wary or _standing_doubt(court, tag)) or court.habits[tag].repeats:
        return jump > TELLING
    error = court.row[tag].value - panel.testimony[accuser, tag].expected
    too_small = jump * panel.testimony[PAST, tag].variance < ACCOUNTS * error**2
    return jump > UNMISTAKABLE and not too_small


@kernel
def weigh_rival(
    court: Court, panel: Panel, tag: int, accuser: int, rival: float, jumped: bool
) -> None:
    """Note whether the process could be behind the accusation of this tag."""
    verdict = court.verdicts[tag]
    alarmed = verdict.could_be_process and verdict.confirmed
    if jumped:
        verdict.rivalry = 0
    elif rival > 0 and panel.testimony[PHYSICS, tag].mimicked:
        verdict.rivalry = STARVED
    elif rival > 0 or alarmed or _looks_like_leak(court, panel, tag, accuser):
        verdict.rivalry = max(UNRIVALLED, _standing_doubt(court, tag) - 1)
    else:
        verdict.rivalry = max(_standing_doubt(court, tag) - 1, 0)
    verdict.could_be_process = verdict.rivalry > 0


@kernel
def is_leak_after_all(court: Court, panel: Panel, tag: int) -> bool:
    """Whether a named meter now errs as a leak would make it, and not as it did when named."""
    verdict, said = court.verdicts[tag], panel.testimony[BALANCES, tag]
    steady = verdict.scatter < verdict.size**2
    outgrown = verdict.first_error * verdict.size < ACCOUNTS**2 * verdict.size**2
    leaking = said.lasting * said.mimicked > court.thresholds.accuse
    return bool(leaking and steady and outgrown and not _has_outside_peer(court, panel, tag))


@kernel
def _has_outside_peer(court: Court, panel: Panel, tag: int) -> bool:
    for other in court.norms[tag].neighbours:
        outside = other >= 0
        for stream in panel.balances.streams:
            outside = outside and stream.tag != other
        if outside:
            return True
    return False


@kernel
def _standing_doubt(court: Court, tag: int) -> int:
    """The rivalry in the open case of this tag or a neighbour."""
    most = 0
    for place in range(-1, len(court.norms[tag].neighbours)):
        other = tag if place < 0 else court.norms[tag].neighbours[place]
        if other >= 0 and court.verdicts[other].state == State.CONTESTED:
            most = max(most, court.verdicts[other].rivalry)
    return most


@kernel
def _looks_like_leak(court: Court, panel: Panel, tag: int, accuser: int) -> bool:
    """At the network's edge, only a peer outside the balances can tell an error from a leak."""
    verdict, said = court.verdicts[tag], panel.testimony[accuser, tag]
    if verdict.episode and verdict.scatter > max(4 * verdict.variance, verdict.size**2):
        return False  # a leak is steady
    tied = verdict.episode and verdict.could_be_process
    if accuser == PEERS and not tied and _has_outside_peer(court, panel, tag):
        return False
    error = said.sudden if abs(said.sudden) > abs(said.lasting) else said.lasting
    return bool(error * panel.testimony[BALANCES, tag].mimicked > 0)
