"""How each tag has behaved by itself. Mostly this only settles ties."""

from pipeline.arbiter.charges import CONTENT, NOISIEST
from pipeline.arbiter.records import Court
from pipeline.arbiter.states import State
from pipeline.jit import kernel
from pipeline.screen import stuck_evidence
from pipeline.witnesses.panel import PAST, PEERS, WITNESSES, Panel

# All in squared scores.
JUMP = 16.0
TELLING = 12.0  # guilt that can settle a tie, if it is also several times the other's
SLIDING = 6.0  # the jolt of a tag that is moving fast
COMPANY = 25.0  # a neighbour's startle that counts as a jump of its own
MOST_STARTLE = 400.0  # so that only jumps of the last few rows are company
USUAL_NOISE = 2.5  # what a reading may add to a tag's noisiness for free

JOLT_FADE, STARTLE_FADE, STRIDE_FADE = 0.85, 0.6, 0.95  # a row
COMMENSURATE = 0.15  # of the squared error to be explained: a smaller move is beside the point
SHEER = 0.45  # of the error, made in one step
STUCK = 3  # repeats: in a long tie, fewer would come by chance and settle it wrongly
ERRATIC, ERRATIC_ROWS = 0.35, 24.0
LENIENCY_ROWS = 50000.0
LEVEL_ROWS, SWING_ROWS = 32.0, 512.0


@kernel
def note_jolts(court: Court, panel: Panel) -> bool:
    """Remember how hard each tag jumped, and say whether many did so in this row."""
    jumped = 0
    for tag in range(len(court.row)):
        verdict, habit, said = court.verdicts[tag], court.habits[tag], panel.testimony[PAST, tag]
        if not court.row[tag].fresh:
            continue
        surprise = (court.row[tag].value - said.expected) ** 2 / said.variance
        if verdict.state >= State.SPIKED:
            # Its past has stopped following it, so a ramp would look like one jump after another.
            change = habit.change if habit.repeats == 0 else 0.0
            surprise = min(surprise, change**2 / (2 * said.variance))
        jump = min(surprise - CONTENT**2, 1e6) if surprise > CONTENT**2 else 0.0
        verdict.jolt = JOLT_FADE * verdict.jolt + jump
        verdict.startle = min(STARTLE_FADE * verdict.startle + jump, MOST_STARTLE)
        step = abs(habit.change) if habit.repeats == 0 else 0.0
        verdict.stride = max(STRIDE_FADE * verdict.stride, step)
        counts = court.norms[tag].original == tag and court.row[tag].trusted
        jumped += counts and surprise > JUMP and abs(said.sudden) > 3
    return jumped >= max(3, len(court.row) // 16)


@kernel
def note_conduct(court: Court, panel: Panel, tag: int) -> None:
    verdict, reading = court.verdicts[tag], court.row[tag]
    loudest = 0.0
    for witness in range(PEERS, WITNESSES):
        loudest = max(loudest, panel.testimony[witness, tag].sudden ** 2)
    noisiness = verdict.noisiness + min(loudest, JUMP) - USUAL_NOISE
    verdict.noisiness = min(max(noisiness, 0.0), NOISIEST)
    verdict.leniency *= 1 - 1 / LENIENCY_ROWS
    habit, norm = court.habits[tag], court.norms[tag]
    leapt = habit.repeats == 0 and abs(habit.change) > norm.high - norm.low > 0
    verdict.erratic += (leapt - verdict.erratic) / ERRATIC_ROWS
    if reading.trusted or verdict.state == State.CONTESTED:
        if verdict.level != verdict.level:
            verdict.level = reading.value
        strayed = reading.value - verdict.level
        verdict.level += strayed / LEVEL_ROWS
        verdict.swing += (strayed**2 - verdict.swing) / min(court.plant[0].rows + 1, SWING_ROWS)


@kernel
def guilt(court: Court, panel: Panel, tag: int, accuser: int) -> tuple[float, float]:
    """The evidence that a tag stuck or jumped, and that it did so or strayed, by its error."""
    verdict, value = court.verdicts[tag], court.row[tag].value
    error = value - panel.testimony[accuser, tag].expected
    too_small = COMMENSURATE * error**2
    habit = court.habits[tag]
    sudden = 3 * stuck_evidence(habit) if habit.repeats >= STUCK else 0.0
    if verdict.grace == 0 and not verdict.jolt * panel.testimony[PAST, tag].variance < too_small:
        sudden = max(sudden, verdict.jolt)
    strayed = value - verdict.level
    if verdict.swing > 0 and not (strayed**2 < too_small or strayed * error < 0):
        return sudden, max(sudden, strayed**2 / verdict.swing)
    return sudden, sudden


@kernel
def is_sliding(court: Court, panel: Panel, tag: int, accuser: int) -> bool:
    """Whether the tag is moving fast, and took more than one step to get this far out."""
    error = court.row[tag].value - panel.testimony[accuser, tag].expected
    sheer = court.verdicts[tag].stride > SHEER * abs(error)
    return bool(court.verdicts[tag].jolt > SLIDING and not sheer)


@kernel
def is_erratic(court: Court, tag: int) -> bool:
    """Whether a tag leaps about as no process does. It needs no other witness for that."""
    limit = ERRATIC / 2 if court.verdicts[tag].episode else ERRATIC
    known = court.plant[0].mature and court.limits[tag].sensor
    return bool(known and court.verdicts[tag].erratic > limit)


@kernel
def is_other(court: Court, tag: int, neighbour: int) -> bool:
    """Whether a place in a list of neighbours holds a tag, and not a mere copy of this one."""
    return bool(neighbour >= 0 and court.norms[neighbour].original != court.norms[tag].original)


@kernel
def in_company(court: Court, tag: int, accuser: int) -> bool:
    """A faulty sensor jumps alone. Say whether its closest peer, or two neighbours, did too."""
    company, neighbours = 0, court.norms[tag].neighbours
    for other in neighbours:
        if is_other(court, tag, other) and court.verdicts[other].startle > COMPANY:
            closest = other == neighbours[0] and accuser == PEERS
            company += 2 if closest else 1 if court.row[other].trusted else 0
    return company >= 2
