"""The arrays that the balance kernels work on."""

from enum import IntEnum
from typing import NamedTuple, get_args

import numpy as np

from pipeline.types import Floats, Records
from pipeline.witnesses.balances.network import Network
from pipeline.witnesses.balances.settings import BalanceSettings, Test

# Evidence is a moving average of the imbalance at each scale. Scale 0 is the row alone.
RATES = (1.0, 1 / 4, 1 / 16, 1 / 64, 1 / 256)
SCALES = len(RATES)
TRUEST = 0.05  # of its noise: no meter is trusted to be truer, however long we average
CLOSING = SCALES  # one more problem of the same form: closing the balances as they are written
PROBLEMS = SCALES + 1

# A view is a node's model for when some sides are in doubt: bit 0 the inflows, bit 1 the outflows.
VIEWS = 4
STATIC = 3
TAPS = 7
CLEANED, AS_READ = range(2)
SMOOTHING = (1.0, 1 / 2, 1 / 3, 1 / 6, 1 / 15, 1 / 40, 1 / 100)
# A side's movement is a newer tap minus an older one, less what its noise could make: steps, ramps
# and slow ramps each show best in one band. The last is for a level loop that refills its vessel
# long after the move, and counts for a small share.
BANDS = ((0, 3, 1.7, 1.0), (1, 4, 1.1, 1.0), (3, 5, 0.45, 1.0), (4, 6, 0.3, 0.2))
KNOTS = 96

COVARIANCE, INVERSE, WEIGHT, PROBES = range(4)


class Leak(IntEnum):
    """The way in which a leak can open a node."""

    OUTWARD = 0  # the inflow exceeds the outflow
    EITHER = 1
    NEVER = 2


MODEL = np.dtype(
    [
        ("known", "?"),  # its noise is given or learned
        ("dynamic", "?"),  # some tap isn't zero
        ("gain", "f8", (VIEWS, 2)),  # on the inflow and the outflow of this row
        ("offset", "f8", (VIEWS,)),
        ("taps", "f8", (VIEWS, 2, TAPS)),  # on the memory of each side
        ("signature", "f8", (VIEWS, SCALES, 2)),  # how much of a side's error each scale sees
        ("smoothing", "f8", (TAPS,)),
        ("feedback", "f8", (TAPS,)),
        ("extra", "f8", (VIEWS, SCALES)),  # variance beyond that of view 0
        ("looseness", "f8", (VIEWS, SCALES)),  # standard deviation per unit of load movement
        ("calm", "f8", (2,)),  # the noise of each side
        ("loads", "f8", (2,)),  # the range of throughput that it has seen
        ("reach", "f8"),  # standard deviation per unit of throughput outside that range
        ("period", "f8"),
        ("rows", "i8"),  # of history behind it
    ],
    align=True,
)

NODE = np.dtype(
    [
        ("model", MODEL),
        ("constant", "f8"),
        ("leaks", "u1"),
        ("level_noise", "f8"),  # variance of a change of inventory
        ("slosh", "f8"),  # the recent variance of a tank's residual from row to row
        ("last", "f8"),  # residual
        ("memory", "f8", (2, 2, TAPS)),  # of each side: cleaned, and as it was read
        ("split", "i8"),  # rows for which the two memories may still differ
        ("echo", "i8"),  # rows for which one side's memory still holds estimates from the other
        ("age", "i8"),  # of the memory, in rows
        ("evidence", "f8", (VIEWS, SCALES)),
        ("stir", "f8", (SCALES,)),  # recent doubt about the model, from load movement
        ("joint_stir", "f8", (SCALES,)),  # the same, from movement that both sides showed
        ("held", "f8"),  # noise variance of readings that have lately been repeats
        ("excursion", "f8", (SCALES,)),  # has the sign of the evidence since it last crossed zero
        ("called_for", "f8", (SCALES,)),  # the allowance for that; -1 if it may be a fault
        ("allowance", "f8", (SCALES,)),  # variance added for past excursions
        # Scratch, for the current row and mask.
        ("sides", "f8", (3,)),
        ("withheld", "f8", (2,)),  # readings minus the estimates in their place
        ("doubted", "i8"),
        ("in_use", "i8"),  # the view
        ("repeats", "f8"),
        ("vague", "f8"),  # variance of the gap that its meters' accuracy allows
        ("moved", "f8", (2,)),
        ("swings", "f8", (len(BANDS),)),  # by band: how far the side that has moved most has moved
        ("both", "f8", (len(BANDS),)),  # how surely both sides have, from 0 to 1
        ("both_nearby", "f8", (len(BANDS),)),  # or those of a neighbour
        ("restored", "f8", (2, SCALES)),  # by side: evidence of streams that are on trial
        ("stirred", "f8", (SCALES,)),
        ("jointly_stirred", "f8", (SCALES,)),
        ("slack", "f8", (PROBLEMS,)),
        ("residual", "f8", (PROBLEMS,)),
        ("pull", "f8", (PROBLEMS,)),
        ("leak", "f8"),
        ("work", "f8"),
    ],
    align=True,
)

STREAM = np.dtype(
    [
        ("tag", "i8"),
        ("first", "i8"),  # its terms
        ("stop", "i8"),
        ("inventory", "?"),
        ("sigma", "f8"),  # NaN until given, guessed or learned
        ("anchor", "f8"),  # its last trusted reading, or the estimate in its place
        ("adrift", "f8"),  # rows for which an inventory's anchor has been an estimate
        ("own", "f8", (SCALES,)),  # evidence gathered while it is distrusted
        ("distrusted", "i8"),  # rows on end
        ("gone", "f8"),  # CUSUM of twice the log odds that its error has ended
        ("ended", "?"),  # its recent readings refute the evidence against it
        # Scratch, for the current row and mask.
        ("used", "f8"),  # the flow, or the inventory's rate, that went into the sums
        ("out", "u1", (PROBLEMS,)),
        ("probe", "i8", (PROBLEMS,)),
        ("size", "f8", (PROBLEMS,)),  # the estimated error of `used`
        ("variance", "f8", (PROBLEMS,)),  # of `size`; infinite if the others can't tell
        ("adjustment", "f8"),
        ("accuracy", "f8"),  # as the closing problem was set up for
        ("pinned", "?"),  # held at its limit while the balances are closed
    ],
    align=True,
)

TERM = np.dtype(
    [("node", "i8"), ("side", "i8"), ("coefficient", "f8"), ("weight", "f8", (PROBLEMS,))],
    align=True,
)
WRITTEN = np.dtype([("balance", "i8"), ("stream", "i8"), ("coefficient", "f8")], align=True)
PAIR = np.dtype([("first", "i8"), ("second", "i8"), ("correlation", "f8")], align=True)

CURRENT, MASK_CHANGED, NOISE_CHANGED = range(3)
SOLVER = np.dtype(
    [
        ("test", "i8"),
        ("accumulate", "?"),
        ("accuracy", "f8"),  # deviation, as a share of the reading, for a meter that declares none
        ("selection", "f8", (5,)),  # each detector's least surprise to join the ensemble
        ("surprises", "f8", (KNOTS,)),  # the test's statistic ...
        ("scores", "f8", (KNOTS,)),  # ... and the score that it is worth
        ("stale", "i8", (PROBLEMS,)),
        ("rank", "i8", (PROBLEMS,)),
        ("seconds", "f8"),  # the time step that the closing problem was set up for
        ("unfilled", "f8", (SCALES,)),  # the share of its variance that a young average still lacks
        ("solved", "?"),
        ("emphasis", "f8"),
        ("detectors", "f8", (5,)),
    ],
    align=True,
)


class BalanceState(NamedTuple):
    streams: Records
    nodes: Records
    terms: Records  # of the nodes, by stream
    written: Records  # the declared terms; stream -1 is the constant, NaN if a stream is unmeasured
    pairs: Records
    matrices: Floats  # problems by (covariance, its inverse, weight, probes) by nodes by nodes
    axes: Floats  # principal components of the residual, scaled to unit variance
    solver: Records  # one record
    limits: Records  # by tag; not saved


def blank_state(network: Network, settings: BalanceSettings) -> BalanceState:
    """The structure alone, with no model in it."""
    count = len(network.matrix)
    owners, members = np.nonzero(network.matrix.T)
    terms = np.zeros(len(owners), TERM)
    terms["node"] = members
    terms["side"] = network.side[members, owners]
    terms["coefficient"] = network.matrix[members, owners]

    streams = np.zeros(len(network.names), STREAM)
    streams["tag"] = network.tags
    streams["first"] = np.searchsorted(owners, np.arange(len(streams)))
    streams["stop"] = np.searchsorted(owners, np.arange(len(streams)), side="right")
    streams["inventory"] = network.inventory
    streams["anchor"] = np.nan

    nodes = np.zeros(count, NODE)
    nodes["constant"] = network.constant

    solver = np.zeros(1, SOLVER)
    solver["test"] = get_args(Test).index(settings.test)
    solver["accumulate"] = settings.accumulate
    solver["unfilled"] = (1 - np.array(RATES)) ** 2
    return BalanceState(
        streams,
        nodes,
        terms,
        _written(network),
        np.array(network.pairs, PAIR),
        np.zeros((PROBLEMS, 4, count, count)),
        np.zeros((count, count)),
        solver,
        network.limits,
    )


def _written(network: Network) -> Records:
    entries = [
        (row, column, network.declared[row, column])
        for row, column in np.argwhere(network.declared)
    ]
    entries += [
        (row, -1, np.nan if network.hidden[row].any() else balance.constant)
        for row, balance in enumerate(network.balances)
    ]
    return np.array(entries, WRITTEN)
