"""Train a classifier from examples, as tables for the kernels."""

import warnings
from typing import NamedTuple

import numpy as np

from pipeline.classify.features import FEATURES, describe
from pipeline.classify.kernels import CLASSES, FEWEST
from pipeline.classify.trace import TRACE, begin, record, watch
from pipeline.errors import UserError
from pipeline.types import Arrays, Fault, Floats, Indices

HIDDEN_UNITS, LEAVES, NEIGHBOURS = 64, 400, 3000
LOOKS = 24  # at each fault, as it goes on
HEALTHY_ROWS, LONGEST_FAULT = 200, 2000


class Labelled(NamedTuple):
    """A fault that the plant's people have named."""

    tag: str
    start: float
    end: float
    fault: Fault


def looks_at(reading: Floats, expected: Floats, sigma: Floats, onset: int) -> Floats:
    """The features of one fault, which lasts from `onset` to the end, at several ages."""
    trace, looks = np.zeros(1, TRACE)[0], []
    for row in range(max(onset - HEALTHY_ROWS, 0), onset):
        if np.isfinite(reading[row]):
            watch(trace, reading[row], expected[row], sigma[row])
    begin(trace)
    rows = min(len(reading) - onset, LONGEST_FAULT)
    ages = set(np.geomspace(FEWEST, max(rows, FEWEST), LOOKS).round().tolist())
    for age, row in enumerate(range(onset, onset + rows), 1):
        record(trace, reading[row], expected[row], sigma[row])
        if age in ages and trace["count"] >= FEWEST:
            looks.append(np.zeros(FEATURES))
            describe(trace, looks[-1])
    return np.array(looks).reshape(-1, FEATURES)


def train(method: str, features: Floats, labels: Indices) -> Arrays:
    """`labels` are places in `CLASSES`. A class with no example is never given."""
    if method == "rule":
        raise UserError(
            'The rule is not trained. Set classifier.method = "tree", or omit --faults.'
        )
    if len(classes := np.unique(labels)) < 2:
        raise UserError(
            f"The labelled faults that last {FEWEST} readings are of {len(classes)} classes. "
            "Label faults of at least two."
        )
    centre, scale = features.mean(axis=0), np.maximum(features.std(axis=0), 0.05)
    table = _TRAINERS[method]((features - centre) / scale, labels, np.eye(len(CLASSES))[classes])
    return {"centre": centre, "scale": scale, method: np.ascontiguousarray(table)}


def _network(x: Floats, labels: Indices, spread: Floats) -> Floats:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.neural_network import MLPClassifier

    network = MLPClassifier((HIDDEN_UNITS,), alpha=0.1, learning_rate_init=0.003, random_state=0)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        network.fit(x, labels)
    (inner, outer), (inner_bias, outer_bias) = network.coefs_, network.intercepts_
    onto = spread[1:] if len(spread) == 2 else spread  # of two classes, one output gives the odds
    biases = outer_bias @ onto - 1e6 * (1 - spread.sum(axis=0))
    units = np.column_stack([inner.T, inner_bias, outer @ onto])
    return np.vstack([units, np.concatenate([np.zeros(FEATURES + 1), biases])])


def _tree(x: Floats, labels: Indices, spread: Floats) -> Floats:
    from sklearn.tree import DecisionTreeClassifier

    tree = DecisionTreeClassifier(max_leaf_nodes=LEAVES, min_samples_leaf=3, random_state=0)
    nodes = tree.fit(x, labels).tree_
    links = nodes.feature, nodes.threshold, nodes.children_left, nodes.children_right
    return np.column_stack([*links, nodes.value[:, 0] @ spread])


def _neighbour(x: Floats, labels: Indices, spread: Floats) -> Floats:
    kept = np.random.default_rng(0).permutation(len(x))[:NEIGHBOURS]
    return np.column_stack([x[kept], labels[kept]])


_TRAINERS = {"network": _network, "tree": _tree, "neighbour": _neighbour}
