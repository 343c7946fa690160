import doctest

import msgspec
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from pipeline import engine, snapshots
from pipeline.engine import Pipeline
from pipeline.errors import UserError
from pipeline.spec import TagSpec
from pipeline.types import Block, Quality, Status
from tests.support.synthetic import HISTORY, block, fitted, raised, readings, replaced, spec_for


def faulty():
    values = readings(0)[:1500]
    values[900:1200, 1] += 5
    return values


def test_the_docstring_example_runs():
    outcome = doctest.testmod(engine)
    assert outcome.attempted
    assert not outcome.failed


def test_with_no_history_it_says_unchecked_until_it_has_learned():
    results = Pipeline(spec_for(faulty())).process(block(faulty()))
    assert (results.status[:20] == Status.UNCHECKED).all()
    assert not (results.status[300:] == Status.UNCHECKED).any()
    assert [notice.kind for notice in results.notices].count("learned") == 1
    assert [alarm.tags for alarm in raised(results)] == [("t1",)]
    assert replaced(results)[905:1200, 1].all()


def test_results_do_not_depend_on_when_a_refit_is_worked_on():
    values = faulty()
    whole = Pipeline(spec_for(values), "a").process(block(values))
    pipeline, rows = Pipeline(spec_for(values), "a"), []
    for at in range(len(values)):
        rows.append(pipeline.process(block(values[at : at + 1], at)).expected)
        pipeline.work()
    assert np.array_equal(np.vstack(rows), whole.expected, equal_nan=True)


@pytest.mark.parametrize("cut", [140, 1030, 1100])  # during refits and during the fault
def test_a_restart_changes_nothing(cut):
    values = faulty()
    whole = Pipeline(spec_for(values)).process(block(values))
    first = Pipeline(spec_for(values))
    before = first.process(block(values[:cut]))
    after = Pipeline(spec_for(values), model=first.snapshot()).process(block(values[cut:], cut))
    assert np.array_equal(after.value, whole.value[cut:])
    assert before.findings + after.findings == whole.findings


def test_what_was_learned_survives_a_change_of_tags():
    values = readings(300)
    values[HISTORY + 100 :, 2] += 5
    spec = spec_for(values)
    tags = {"new": TagSpec()} | {name: spec.tags[name] for name in ("t5", "t4", "t2", "t1")}
    pipeline = Pipeline(msgspec.structs.replace(spec, tags=tags), model=fitted(values).snapshot())
    results = pipeline.process(block(values[HISTORY:, [0, 5, 4, 2, 1]], HISTORY))
    assert [alarm.tags for alarm in raised(results)] == [("t2",)]


def test_a_snapshot_from_a_newer_release_is_refused():
    spec = spec_for(faulty())
    saved = Pipeline(spec).snapshot()
    newer = msgspec.structs.replace(snapshots.heading_of(saved), version=snapshots.VERSION + 1)
    with pytest.raises(UserError, match="newer"):
        Pipeline(spec, model=saved | {"heading": snapshots.encode_heading(newer)})


def test_a_block_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="6 tags"):
        Pipeline(spec_for(faulty())).process(block(np.zeros((3, 2))))


@pytest.fixture(scope="module")
def learned():
    values = readings(200)
    return fitted(values).snapshot(), values[HISTORY:]


@given(
    wild=arrays(float, (12, 6), elements=st.floats() | st.floats(90, 110)),
    quality=arrays(np.uint8, (12, 6), elements=st.integers(0, 4)),
)
@example(wild=8e10 * np.eye(12, 6, -9), quality=np.zeros((12, 6), np.uint8))
@example(wild=np.full((12, 6), -5.0), quality=np.full((12, 6), Quality.HELD, np.uint8))
def test_any_input_gives_coherent_results(learned, wild, quality):
    model, healthy = learned
    values = np.vstack([wild, healthy])
    rows = Block(HISTORY + np.arange(212.0), values, np.pad(quality, ((0, 200), (0, 0))))
    results = Pipeline(spec_for(values), model=model).process(rows)
    passed, bad = results.status <= Status.SUSPECT, results.status == Status.BAD
    assert np.array_equal(results.value[passed], values[passed])
    assert np.array_equal(np.isfinite(results.value), ~bad)
    assert np.isfinite(results.uncertainty[~bad]).all()
    assert (results.status[-50:] == Status.GOOD).mean() > 0.97
