"""Make the shipped classifier: python -m benchmarks.classification.train"""

import argparse
import warnings
from pathlib import Path

import numba
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier
from sklearn.tree import DecisionTreeClassifier

from benchmarks.classification.episodes import Episode, episode
from pipeline.classify.classifier import SHIPPED, VERSION
from pipeline.classify.features import FEATURES, describe
from pipeline.classify.kernels import CLASSES, FEWEST
from pipeline.classify.trace import TRACE, begin, record, watch
from pipeline.types import Arrays, Floats, Indices, Records

LOOKS = 4  # at each fault
HIDDEN_UNITS, LEAVES, NEIGHBOURS = 64, 400, 3000


@numba.njit  # type: ignore[untyped-decorator]
def follow(fault: Episode, traces: Records, counts: Indices, features: Floats) -> None:
    """Describe the fault after each of these numbers of readings."""
    trace = traces[0]
    for row in range(fault.onset):
        watch(trace, fault.reading[row], fault.expected[row], fault.sigma[row])
    begin(trace)
    for row in range(fault.onset, fault.onset + counts[-1]):
        record(trace, fault.reading[row], fault.expected[row], fault.sigma[row])
        for look in range(len(counts)):
            if counts[look] == trace.count:
                describe(trace, features[look])


def examples(faults: int, seed: int) -> tuple[Floats, Indices]:
    """Features and classes, for as many faults of each class."""
    rng = np.random.default_rng(seed)
    features = np.zeros((faults, LOOKS, FEATURES))
    labels = np.arange(faults) % len(CLASSES)
    for label, looks in zip(labels, features, strict=True):
        fault = None
        while fault is None or len(fault.reading) - fault.onset < FEWEST:
            fault = episode(rng, CLASSES[label])
        rows = len(fault.reading) - fault.onset
        counts = np.maximum(rows * np.sort(rng.random(LOOKS)) ** 0.7, FEWEST).astype(np.int64)
        follow(fault, np.zeros(1, TRACE), counts, looks)
    return features.reshape(-1, FEATURES), labels.repeat(LOOKS)


def network_table(network: MLPClassifier) -> Floats:
    (inner, outer), (inner_bias, outer_bias) = network.coefs_, network.intercepts_
    units = np.column_stack([inner.T, inner_bias, outer])
    return np.vstack([units, np.concatenate([np.zeros(FEATURES + 1), outer_bias])])


def tree_table(tree: DecisionTreeClassifier) -> Floats:
    nodes = tree.tree_
    links = nodes.feature, nodes.threshold, nodes.children_left, nodes.children_right
    return np.column_stack([*links, nodes.value[:, 0]])


def train(features: Floats, labels: Indices, seed: int, epochs: int = 30) -> Arrays:
    centre, scale = features.mean(axis=0), features.std(axis=0)
    x = (features - centre) / scale
    network = MLPClassifier(
        (HIDDEN_UNITS,),
        alpha=0.01,
        batch_size=512,
        learning_rate_init=0.003,
        max_iter=epochs,
        random_state=seed,
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        network.fit(x, labels)
    tree = DecisionTreeClassifier(max_leaf_nodes=LEAVES, min_samples_leaf=20, random_state=seed)
    kept = np.random.default_rng(seed).permutation(len(x))[:NEIGHBOURS]
    return {
        "version": np.array(VERSION),
        "centre": centre,
        "scale": scale,
        "network": network_table(network).astype(np.float32),
        "tree": tree_table(tree.fit(x, labels)).astype(np.float32),
        "neighbour": np.column_stack([x[kept], labels[kept]]).astype(np.float16),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--faults", type=int, default=40_000)
    parser.add_argument("--output", type=Path, default=SHIPPED)
    args = parser.parse_args()
    trained = train(*examples(args.faults, args.seed), args.seed)
    np.savez_compressed(args.output, allow_pickle=False, **trained)


if __name__ == "__main__":
    main()
