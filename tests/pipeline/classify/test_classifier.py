import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.tree import DecisionTreeClassifier

from benchmarks.classification import train
from pipeline.classify import kernels
from pipeline.classify.classifier import METHODS, VERSION, Classifier
from pipeline.classify.features import FEATURES, describe
from pipeline.classify.kernels import CLASSES, TRACE, begin, classify, record, watch
from pipeline.classify.settings import ClassifierSettings
from pipeline.errors import UserError
from pipeline.types import Fault

HEALTHY_ROWS = 300


def model(method="network"):
    return Classifier(ClassifierSettings(method=method)).model


def traced(readings, expected, sigma=1.0):
    trace = np.zeros(1, TRACE)[0]
    for row, pair in enumerate(zip(readings, expected, strict=True)):
        if row == HEALTHY_ROWS:
            begin(trace)
        (watch if row < HEALTHY_ROWS else record)(trace, *pair, sigma)
    return trace


def faulty(kind, rows, seed=0):
    """Readings and their expected values, with a fault after the healthy rows."""
    rng = np.random.default_rng(seed)
    expected = 100 + 8 * np.sin(np.arange(HEALTHY_ROWS + rows) / 30)
    readings = expected + rng.normal(size=len(expected))
    true = readings[HEALTHY_ROWS:]
    readings[HEALTHY_ROWS:] = {
        Fault.BIAS: true + 7,
        Fault.DRIFT: true - np.linspace(3, 15, rows),
        Fault.PRECISION_DEGRADATION: true + rng.normal(0, 5, rows),
        Fault.FAILURE_DEAD: true[0],
        Fault.FAILURE_RANDOM: rng.uniform(0, 200, rows),
    }[kind]
    return readings, expected


@pytest.mark.parametrize("method", ["network", "tree", "neighbour"])
@pytest.mark.parametrize("kind", CLASSES)
@pytest.mark.parametrize("rows", [25, 5000])
def test_names_each_fault(method, kind, rows):
    assert classify(model(method), traced(*faulty(kind, rows))) == kind


@pytest.mark.parametrize(
    ("mean", "spread", "kind"),
    [
        (2, 0.5, Fault.DRIFT),
        (6, 1.2, Fault.BIAS),
        (0, 2, Fault.PRECISION_DEGRADATION),
        (9, 9, Fault.FAILURE_RANDOM),
        (5, 0, Fault.FAILURE_DEAD),
    ],
)
def test_the_published_rule(mean, spread, kind):
    readings = mean + spread * (-1.0) ** np.arange(HEALTHY_ROWS + 30)
    assert classify(model("rule"), traced(readings, 0 * readings)) == kind


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rows", [1, 4])
def test_unclassified_until_it_knows(method, rows):
    assert classify(model(method), traced(*faulty(Fault.BIAS, rows))) == Fault.UNCLASSIFIED


def test_a_new_fault_starts_afresh():
    trace = traced(*faulty(Fault.FAILURE_RANDOM, 100))
    assert classify(model(), trace) == Fault.FAILURE_RANDOM
    begin(trace)
    assert classify(model(), trace) == Fault.UNCLASSIFIED
    readings, expected = faulty(Fault.BIAS, 30)
    for pair in zip(readings[HEALTHY_ROWS:], expected[HEALTHY_ROWS:], strict=True):
        record(trace, *pair, 1.0)
    assert classify(model(), trace) == Fault.BIAS


def test_a_biased_meter_that_dies_is_renamed():
    readings, expected = faulty(Fault.BIAS, 200)
    readings[-80:] = readings[-80]
    assert classify(model(), traced(readings, expected)) == Fault.FAILURE_DEAD


def test_a_dead_meter_that_starts_to_move_is_renamed():
    readings, expected = faulty(Fault.FAILURE_RANDOM, 600)
    readings[HEALTHY_ROWS:-30] = readings[HEALTHY_ROWS - 1]
    assert classify(model(), traced(readings, expected)) == Fault.FAILURE_RANDOM


@given(st.sampled_from(CLASSES), st.integers(-30, 30), st.sampled_from((-1, 1)), st.integers(5, 70))
def test_features_are_free_of_scale_offset_and_sign(kind, power, sign, rows):
    readings, expected = faulty(kind, rows)
    gain, features = sign * 2.0**power, np.zeros((2, FEATURES))
    describe(traced(readings, expected), features[0])
    describe(traced(gain * (readings - 64), gain * (expected - 64), abs(gain)), features[1])
    np.testing.assert_allclose(features[0], features[1], atol=1e-5)


@given(st.lists(st.tuples(st.floats(), st.floats(), st.floats()), max_size=40))
def test_any_numbers_give_a_class_or_none(rows):
    trace = np.zeros(1, TRACE)[0]
    for row in rows:
        record(trace, *row)
    assert classify(model(), trace) in (*CLASSES, Fault.UNCLASSIFIED)


def test_kernels_agree_with_scikit_learn():
    features, labels = train.examples(150, seed=1)
    x = (features - features.mean(axis=0)) / features.std(axis=0)
    seen, unseen, chances = slice(400), x[400:], np.zeros(len(CLASSES))
    network = MLPClassifier((8,), tol=0.1, random_state=0).fit(x[seen], labels[seen])
    tree = DecisionTreeClassifier(max_depth=4, random_state=0).fit(x[seen], labels[seen])
    for reference, kernel, table in (
        (network, kernels._network, train.network_table(network)),
        (tree, kernels._tree, train.tree_table(tree)),
    ):
        for row, wanted in zip(unseen, reference.predict_proba(unseen), strict=True):
            kernel(table, row, chances)
            np.testing.assert_allclose(chances, wanted, atol=1e-9)
    table = np.column_stack([x[seen], labels[seen]])
    wanted = KNeighborsClassifier(1).fit(x[seen], labels[seen]).predict(unseen)
    assert [kernels._neighbour(table, row) for row in unseen] == list(wanted)


def test_training_is_seeded_and_its_output_loads(tmp_path):
    first, second = (train.train(*train.examples(150, 3), 3, epochs=20) for _ in range(2))
    np.testing.assert_equal(first, second)
    np.savez(tmp_path / "mine.npz", **first)
    mine = Classifier(ClassifierSettings(method="tree"), tmp_path / "mine.npz").model
    assert classify(mine, traced(*faulty(Fault.FAILURE_DEAD, 40))) == Fault.FAILURE_DEAD


def test_refuses_a_newer_file(tmp_path):
    np.savez(tmp_path / "newer.npz", version=VERSION + 1)
    with pytest.raises(UserError, match="another version"):
        Classifier(ClassifierSettings(), tmp_path / "newer.npz")
