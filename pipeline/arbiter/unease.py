"""Doubt a tag that its peers disagree with, though not enough to accuse it.

This is a control chart's warning limit. It changes the tag's status and nothing else: the reading
is passed on and learned from, and there is no alarm.
"""

import math
from typing import Any

from pipeline.arbiter.charges import loudness
from pipeline.arbiter.records import Court
from pipeline.classify import kernels as classifier
from pipeline.jit import kernel
from pipeline.types import Fault
from pipeline.witnesses.panel import BALANCES, PEERS, WITNESSES, Panel

# As shares of the score that accuses.
WARNING = 0.6
STARTLING = 0.65  # for one reading
EASED = 0.75  # of the warning limit

UNEASE_ROWS = 4.0
FOREMOST = 0.6  # of a neighbour's unease: with less, this tag's is only an echo


@kernel
def note_unease(court: Court, panel: Panel, tag: int) -> None:
    verdict, score = court.verdicts[tag], loudness(panel.testimony[PEERS, tag])
    # A declared witness has known limits, and in an upset the peers are no guide.
    heard = not (court.plant[0].upset or verdict.episode)
    for witness in range(BALANCES, WITNESSES):
        heard = heard and math.isnan(panel.testimony[witness, tag].expected)
    square = min(score / court.thresholds.accuse, 1.0) ** 2
    verdict.unease = verdict.unease + (square - verdict.unease) / UNEASE_ROWS if heard else 0.0


@kernel
def warn(court: Court, panel: Panel, model: Any, tag: int) -> None:
    """Set the fault that the tag may have, or none."""
    verdict, said, trace = court.verdicts[tag], panel.testimony[PEERS, tag], court.traces[tag]
    lasting = verdict.warning > Fault.SPIKE
    uneasy = verdict.unease > (WARNING * (EASED if lasting else 1.0)) ** 2
    startled = verdict.unease > 0 and abs(said.sudden) > STARTLING * court.thresholds.accuse
    if not ((uneasy or startled) and _is_foremost(court, tag)):
        verdict.warning = Fault.NONE
    elif not uneasy:
        verdict.warning = Fault.SPIKE
    else:
        if not lasting:
            classifier.begin(trace)
        # The expected value follows a trusted tag, so only the score still shows its error.
        value, sigma = court.row[tag].value, math.sqrt(verdict.variance)
        classifier.record(trace, value, value - said.lasting * sigma, sigma)
        verdict.warning = classifier.classify(model, trace)


@kernel
def _is_foremost(court: Court, tag: int) -> bool:
    for other in court.norms[tag].neighbours:
        if other >= 0 and court.verdicts[tag].unease < FOREMOST * court.verdicts[other].unease:
            return False
    return True
