"""One small record for each step of the arbiter. Only that step writes it."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from pipeline.classify.kernels import TRACE
from pipeline.norms import NEIGHBOURS, blank_norms
from pipeline.screen import declared_limits, new_habits
from pipeline.signals.records import new_signals
from pipeline.spec import AssetSpec
from pipeline.tuning import tuned
from pipeline.types import Records
from pipeline.witnesses.interface import READING
from pipeline.witnesses.panel import blank_testimony


class Shape(IntEnum):
    """How an error came on."""

    STEP = 0  # at a stroke, as only a sensor's does
    SLIDE = 1  # over a few readings, as a true move may, with the plant still to follow
    CREEP = 2
    NOISE = 3


class Cause(IntEnum):
    """The best explanation of a tag's reading."""

    NOTHING = 0
    STALE = 1  # there is no new reading
    ABSENT = 2
    STUCK = 3
    PARDONED = 4  # by the operator
    SPIKE = 5
    WEAK = 6  # its peers disagree, but not enough to call for an explanation
    STRAY = 7  # it is far from all that is known, and nothing vouches for it
    SENSOR = 8
    SHARED = 9  # it would explain the evidence about as well as the sensor that leads
    CLEARED = 10  # another sensor explains it better
    RETURNED = 11  # it has stepped back to its reference
    LEAK = 12
    PROCESS = 13
    NOVEL = 14  # with other tags, it is where it has never been


class State(IntEnum):
    TRUSTED = 0
    WARNED = 1
    MOVED = 2  # by the process
    IMPLICATED = 3  # tied with a contested tag
    # From here on, no witness uses the tag's readings.
    SPIKED = 4
    STRAY = 5
    CONTESTED = 6  # the likeliest of several explanations that the evidence can't tell apart
    ACCUSED = 7  # singled out, and still heard again
    FAULTY = 8  # proven: only its return or a person ends this
    FROZEN = 9
    ABSENT = 10


def _record(**fields: str) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


# detect: how the tag has behaved by itself.
CONDUCT = _record(
    last="f8",
    jolt="f8",  # fading cost of its own jumps
    startle="f8",  # the same, by how seldom the tag truly jumps
    leap="f8",  # fading size of the largest
    burst="f8",  # fading peak of its witnesses' sudden scores
    stayed="f8",  # fading score of its peers' having moved without it
    level="f8",  # EWMA of its readings
    mean="f8",  # EWMA of its readings, in bands from its centre
    beyond="f8",  # EWMA of its score for being outside its known range
    novelty="f8",  # the score of either, now
    novel_for="f8",  # rows
    lean="f8",  # EWMA of its witnesses' sudden score
    noisiness="f8",  # CUSUM of its witnesses' squared sudden scores
    unease="f8",  # EWMA of its peers' squared score, as a share of the limit's
    offset="f8",  # long EWMA of its witnesses' offset
)

# detect: the error of a tag that is under suspicion, as reading minus estimate.
ERROR = _record(
    count="f8",
    line="2f8",  # offset, and gain for each spread of the tag from `origin`
    covariance="3f8",
    origin="f8",
    predicted="f8",  # for this row, before it was seen
    size="f8",  # EWMA
    scatter="f8",  # variance about the line
    jitter="f8",  # half the mean square of its change from one reading to the next
    flips="f8",  # EWMA of its changes of sign: a half, for noise
    first="f8",
    level="f8",  # of the readings before it
    load="f8",  # EWMA of the estimate, while the error showed
    last="f8",
    peak="f8",
    peak_level="f8",
    shape="u1",
    stepped="?",
    gradual="?",  # it had been growing for long
    amid_upset="?",  # it began during a process alarm
    noisy="?",  # it was noise when it was proven
    credit="f8",  # what its own jump earned at the onset
    proof="f8",  # 1 is enough for an alarm
    recovery="f8",  # SPRT: log odds that it is over
    mended="f8",  # rows for which it has seemed so
    quiet="f8",  # looks for which no witness has spoken against it
)

# explain
EXPLANATION = _record(
    cause="u1",
    lead="i8",  # the tag that explains this one's evidence best
    behind="f8",  # this sensor's cost above the best explanation's
    process_behind="f8",  # and that of the process
    margin="f8",  # over the next sensor
    process_margin="f8",
    credit="f8",
    size="f8",
    witness="u1",
    statistic="f8",
    limit="f8",
    aside="?",  # scratch: left out for one hearing
)
TRIAL = _record(tag="i8", cost="f8", leak="f8", credit="f8", size="f8", second="i8", alike="?")

# lifecycle
VERDICT = _record(
    state="u1",
    reason="u1",  # the row of the table that gave the state
    age="i8",  # rows in this state
    in_service="?",
    pardoned="?",  # as of the next row
    settling="i8",  # rows left in which its tracker follows it
    episode="i8",  # one fault, from the first doubt to the end of probation; 0 for none
    alarmed="?",
    earned="?",  # its state is sure enough to raise an alarm, or to change one
    onset="f8",
    fault="u1",
    announced="u1",  # the fault that the alarm names
    unannounced="i8",  # rows for which it has been another
    witness="u1",
    statistic="f8",
    limit="f8",
    span="f8",  # rows in one of that witness's looks
)

# estimate
ESTIMATE = _record(expected="f8", variance="f8", basis="u1", offset="f8", checked="?", replaced="?")

PLANT = _record(
    rows="i8",
    time="f8",
    period="f8",
    stumbled="?",  # the last row's time stood still or ran back
    learned="?",
    acquainted="?",  # a tag that has no peers by now is taken to be alone
    mature="?",  # it has been seen for long enough for a new range to be news
    episodes="i8",
    news="?",  # an alarm or notice may have changed in this row
    changed="?",  # it has moved to where a refit would help
    wary="f8",  # rows left in which the process is the likelier explanation
    novel="i8",  # tags that are where they have never been
    jolted="?",  # several tags have jumped in this row
    steered="?",  # a setpoint has just made a large move
    kicked="?",  # one has just stepped
    new_setpoint="?",  # one is where it has never been
    unrest="f8",  # CUSUM of disturbed rows
    upset="i8",  # the episode of the standing process alarm, or 0
    onset="f8",
    idleness="i8",
    shut_down="?",
)


class Arbiter(NamedTuple):
    tuning: Records  # one record
    plant: Records  # one record
    row: Records
    testimony: Records  # witnesses by tags
    signals: Records
    limits: Records
    habits: Records
    norms: Records
    conduct: Records
    errors: Records
    explanations: Records
    trials: Records  # scratch: the candidates of one ranking
    verdicts: Records
    estimates: Records
    traces: Records


def new_arbiter(spec: AssetSpec) -> Arbiter:
    count = len(spec.tags)
    verdicts, plant = np.zeros(count, VERDICT), np.zeros(1, PLANT)
    verdicts["in_service"] = [tag.in_service for tag in spec.tags.values()]
    plant["time"], plant["period"] = np.nan, 1.0
    return Arbiter(
        tuning=tuned(spec),
        plant=plant,
        row=np.zeros(count, READING),
        testimony=blank_testimony(spec),
        signals=new_signals(spec),
        limits=declared_limits(spec),
        habits=new_habits(count),
        norms=blank_norms(count),
        conduct=np.zeros(count, CONDUCT),
        errors=np.zeros(count, ERROR),
        explanations=np.zeros(count, EXPLANATION),
        trials=np.zeros(NEIGHBOURS + 1, TRIAL),
        verdicts=verdicts,
        estimates=np.zeros(count, ESTIMATE),
        traces=np.zeros(count, TRACE),
    )
