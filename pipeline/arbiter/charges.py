"""Turn testimony into one charge against each tag."""

from typing import Any

from pipeline.arbiter.records import Court
from pipeline.jit import kernel
from pipeline.witnesses.panel import BALANCES, PEERS, WITNESSES, Panel

CONTENT = 2.0  # a score that says nothing is wrong
AT_FIRST = 0.8  # of the usual limit
MARGIN = 9.0  # in squared scores, which are twice a log likelihood ratio: a smaller lead is a tie
# Between these, a tag's sudden scores come to count double. Chance alone often reaches 15.
NOISY, NOISIEST = 20.0, 36.0


@kernel
def loudness(said: Any) -> float:
    return float(max(abs(said.sudden), abs(said.lasting)))


@kernel
def acquitted(panel: Panel, tag: int, value: float) -> bool:
    """Whether a declared witness, sharp enough to see what the learned peers see, is content."""
    learned = panel.testimony[PEERS, tag]
    for witness in range(BALANCES, WITNESSES):
        said = panel.testimony[witness, tag]
        sharp = said.variance <= max(learned.variance, (value - learned.expected) ** 2 / 16)
        if sharp and abs(said.lasting) < CONTENT and abs(said.sudden) < 2 * CONTENT:
            return True
    return False


@kernel
def press_charges(court: Court, panel: Panel) -> float:
    """Set each trusted tag's charge, and give the total against them all in squared scores."""
    total = 0.0
    for tag in range(len(court.row)):
        verdict, reading = court.verdicts[tag], court.row[tag]
        verdict.charge = 0.0
        if not (reading.trusted and reading.fresh and court.limits[tag].sensor):
            continue
        doubt = 1 + min(max((verdict.noisiness - NOISY) / (NOISIEST - NOISY), 0.0), 1.0)
        excused = verdict.grace > 0 or court.plant[0].settling > 0
        for witness in range(PEERS, WITNESSES):
            said = panel.testimony[witness, tag]
            charge = max(abs(said.sudden) * doubt, abs(said.lasting))
            charge /= 1 + verdict.leniency if witness == PEERS else 1.0
            disputed = witness == PEERS and charge > CONTENT
            if disputed and (excused or acquitted(panel, tag, reading.value)):
                continue
            if charge > verdict.charge:
                verdict.charge, verdict.accuser = charge, witness
        total += max(verdict.charge**2 - CONTENT**2, 0.0)
    return total


@kernel
def limit_of(court: Court, witness: int) -> float:
    """The score from which a witness accuses.

    The usual limit must last through millions of rows. The few before the first fit can bear a
    lower one, and they are the likeliest to show a fault: one that was there all along.
    """
    early = witness == BALANCES and not court.plant[0].learned
    return court.thresholds.accuse * (AT_FIRST if early else 1.0)


@kernel
def most_charged(court: Court) -> int:
    """The tag with most to answer for, or -1 if all are within the limit."""
    top, most = -1, 0.0
    for tag in range(len(court.row)):
        verdict = court.verdicts[tag]
        if verdict.charge > max(most, limit_of(court, int(verdict.accuser))):
            top, most = tag, verdict.charge
    return top
