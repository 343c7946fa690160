"""An asset whose kernels or refits come late ends up just as one that had them in time."""

import numpy as np
import pytest

from agent.service import arrears
from agent.service.asset import LiveAsset, Recipe
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block, Fault, Quality, Status

SPEC = AssetSpec(
    tags=dict.fromkeys("abcd", TagSpec(sigma=1, max=500)), balances=("a = b", "b = c", "c = d")
)
VALUES = np.random.default_rng(0).normal(100, 1, (400, 4))
VALUES[100:, 1] += 20


def new_asset(compiled=True):
    asset = LiveAsset("line", Recipe(SPEC, tuple(SPEC.tags), {}, None), None)
    asset.compiled = compiled
    return asset


def feed(asset, rows, hurried=False):
    blocks = (Block.of(np.array([float(at)]), VALUES[at : at + 1]) for at in rows)
    return [asset.judge(block, 0, hurried) for block in blocks]


def findings(frames):
    return [finding for results in frames for finding in results.findings]


@pytest.mark.parametrize("idle_time", [False, True])
def test_no_row_and_no_finding_is_lost_even_over_a_restart(idle_time):
    wanted = feed(new_asset(), range(400))
    stopped, late = new_asset(compiled=False), new_asset(compiled=False)
    frames = feed(stopped, range(120))
    late.restore(*stopped.snapshot())
    frames += feed(late, range(120, 170))
    assert {status for each in frames for status in each.status[0]} == {Status.UNCHECKED}
    assert late.work_due is None
    late.compiled = True
    while idle_time and late.work():
        pass
    frames += feed(late, range(170, 400))
    assert findings(frames) == findings(wanted) != []
    first = 170 if idle_time else 340
    for ours, theirs in zip(frames[first:], wanted[first:], strict=True):
        np.testing.assert_array_equal(ours[1:7], theirs[1:7])


def test_a_hurried_asset_puts_off_only_its_refit_and_then_catches_up():
    wanted, late = feed(new_asset(), range(400)), new_asset()
    frames = feed(late, range(200), hurried=True)
    assert [at for at, each in enumerate(frames) if each.checked is None] == [*range(127, 200)]
    assert late.behind
    while late.work():
        pass
    assert not late.behind
    frames += feed(late, range(200, 400))
    assert findings(frames) == findings(wanted) != []
    for ours, theirs in zip(frames[200:], wanted[200:], strict=True):
        np.testing.assert_array_equal(ours[1:7], theirs[1:7])


def test_a_refit_is_not_put_off_for_ever(monkeypatch):
    monkeypatch.setattr("agent.service.asset.MOST_PUT_OFF", 10)
    late = new_asset()
    feed(late, range(210), hurried=True)
    assert late.pipeline.arbiter.plant["learned"][0]


def test_the_screen_passes_no_known_fault_and_no_bad_reading_as_unchecked():
    before, after = new_asset(), new_asset(compiled=False)
    feed(before, range(400))
    after.restore(*before.snapshot())
    quality = np.array([[0, 0, 0, Quality.BAD]], np.uint8)
    results = after.judge(Block(np.array([400.0]), np.array([[99, 120, 501, 99.0]]), quality), 0)
    assert results.status[0].tolist() == [Status.UNCHECKED, Status.SUSPECT, Status.BAD, Status.BAD]
    assert results.fault[0].tolist() == [Fault.NONE, Fault.BIAS, Fault.OUT_OF_RANGE, Fault.MISSING]
    np.testing.assert_array_equal(results.value[0], [99, 120, np.nan, np.nan])


def test_past_the_limit_the_oldest_rows_are_dropped_and_counted(monkeypatch):
    monkeypatch.setattr(arrears, "MOST_ROWS", 3)
    waiting = arrears.Arrears(4)
    waiting.add(Block.of(np.arange(5.0), VALUES[:5]))
    assert (waiting.dropped, waiting.take(9).time.tolist()) == (2, [2, 3, 4])
