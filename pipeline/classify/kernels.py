"""Name a fault from its trace, by any of the four methods."""

import math
from typing import NamedTuple

from pipeline.classify.features import FEATURES, describe
from pipeline.classify.trace import TRACE, Trace, begin, record, watch
from pipeline.jit import kernel
from pipeline.types import Fault, Floats

__all__ = ["TRACE", "Model", "begin", "classify", "record", "watch"]

NETWORK, TREE, NEIGHBOUR, RULE = range(4)
CLASSES = (
    Fault.BIAS,
    Fault.DRIFT,
    Fault.PRECISION_DEGRADATION,
    Fault.FAILURE_DEAD,
    Fault.FAILURE_RANDOM,
)
BIAS, DRIFT, PRECISION, DEAD, RANDOM = range(len(CLASSES))
FIRST_CODE, CLASS_COUNT, UNCLASSIFIED = int(CLASSES[0]), len(CLASSES), int(Fault.UNCLASSIFIED)
FEWEST = 5  # readings before anything is said
ENOUGH = 12  # from here on, more likely than not will do
CHANGE_OF_MIND = 0.2  # the lead that a new class needs over the one already given

INPUTS, CHANCES = range(2)  # rows of the scratch array
FEATURE, THRESHOLD, LEFT, RIGHT, SHARES = range(5)  # columns of a tree's nodes


class Model(NamedTuple):
    """`table` has a row for each hidden unit, tree node or neighbour:

    - network: input weights, bias, then a weight for each class; the last row has class biases
    - tree: feature (negative in a leaf), threshold, left child, right child, each class's share
    - neighbour: features, then the class
    """

    method: int
    centre: Floats  # of the features in training
    scale: Floats
    table: Floats
    scratch: Floats


@kernel
def _network(table: Floats, x: Floats, chances: Floats) -> None:
    """One layer of rectified units, then softmax."""
    for k in range(CLASS_COUNT):
        chances[k] = table[-1, FEATURES + 1 + k]
    for unit in range(len(table) - 1):
        activity = table[unit, FEATURES]
        for i in range(FEATURES):
            activity += table[unit, i] * x[i]
        for k in range(CLASS_COUNT):
            chances[k] += max(activity, 0.0) * table[unit, FEATURES + 1 + k]
    top, total = -math.inf, 0.0
    for k in range(CLASS_COUNT):
        top = max(top, chances[k])
    for k in range(CLASS_COUNT):
        chances[k] = math.exp(chances[k] - top)
        total += chances[k]
    for k in range(CLASS_COUNT):
        chances[k] /= total


@kernel
def _tree(table: Floats, x: Floats, chances: Floats) -> None:
    node = 0
    while table[node, FEATURE] >= 0:
        below = x[int(table[node, FEATURE])] <= table[node, THRESHOLD]
        node = int(table[node, LEFT] if below else table[node, RIGHT])
    for k in range(CLASS_COUNT):
        chances[k] = table[node, SHARES + k]


@kernel
def _neighbour(table: Floats, x: Floats) -> int:
    nearest, label = math.inf, 0
    for row in range(len(table)):
        distance = 0.0
        for i in range(FEATURES):
            distance += (table[row, i] - x[i]) ** 2
        if distance < nearest:
            nearest, label = distance, int(table[row, FEATURES])
    return label


@kernel
def _rule(trace: Trace) -> int:
    """Khodabakhsh et al. (2018), figure 5: by the error's mean and spread, in sigmas."""
    mean = abs(trace.errors) / trace.count
    spread = math.sqrt(max(trace.error_squares / trace.count - mean * mean, 0.0))
    if trace.repeats == trace.count - 1:
        return DEAD
    if spread >= 3:
        return RANDOM
    if mean < 3 and spread < 1:
        return DRIFT
    return BIAS if mean > 1.5 else PRECISION


@kernel
def weigh(model: Model, trace: Trace) -> int:
    """Leave each class's chance in the scratch array, and give the likeliest."""
    x, chances = model.scratch[INPUTS], model.scratch[CHANCES]
    describe(trace, x)
    for i in range(FEATURES):
        x[i] = (x[i] - model.centre[i]) / model.scale[i]
    if model.method == NETWORK:
        _network(model.table, x, chances)
    elif model.method == TREE:
        _tree(model.table, x, chances)
    else:
        label = _neighbour(model.table, x) if model.method == NEIGHBOUR else _rule(trace)
        for k in range(CLASS_COUNT):
            chances[k] = k == label and trace.count >= ENOUGH
    best = 0
    for k in range(CLASS_COUNT):
        if chances[k] > chances[best]:
            best = k
    return best


@kernel
def classify(model: Model, trace: Trace) -> int:
    """The fault's code. Once given, it stands until another class is clearly likelier."""
    if trace.count >= FEWEST:
        best, chances = weigh(model, trace), model.scratch[CHANCES]
        needed = 0.5 + 0.45 * max(ENOUGH - trace.count, 0.0) / (ENOUGH - FEWEST)
        if trace.verdict:
            needed = max(needed, chances[int(trace.verdict) - FIRST_CODE] + CHANGE_OF_MIND)
        if chances[best] >= needed:
            trace.verdict = FIRST_CODE + best
    return int(trace.verdict) if trace.verdict else UNCLASSIFIED
