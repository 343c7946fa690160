import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from agent.charts.samples import SAMPLE, pack
from agent.web.history import BUCKET, TIERS, History, depth_within
from pipeline.types import Fault
from tests.support.results import spoil, steady


def fed(results, depth):
    samples = np.empty(results.raw.shape, SAMPLE)
    pack(results, samples)
    history = History(samples.shape[1], depth)
    for row in samples:
        history.vacant_row()[:] = row
        history.advance()
    return history


@given(rows=st.integers(1, 3000), buckets=st.integers(1, 3))
def test_recent_frames_are_whole_and_older_ones_in_order(rows, buckets):
    results, depth = steady(rows, 2), buckets * BUCKET
    trend = fed(results, depth).read(1, since=0)
    assert len(trend) <= TIERS * depth
    assert (np.diff(trend["time"]) > 0).all()
    assert (trend["raw"][-depth:] == results.raw[-depth:, 1].astype("f4")).all()


@given(row=st.integers(0, 2999))
def test_a_spike_outlives_every_thinning(row):
    results = steady(3000, 1)
    spoil(results, row, 0, 3, Fault.SPIKE)
    assert results.time[row] in fed(results, BUCKET).read(0, since=0)["time"]


@given(megabytes=st.integers(1, 1000), tags=st.integers(1, 60_000))
def test_memory_stays_within_the_setting_or_the_least_for_each_tag(megabytes, tags):
    size = TIERS * depth_within(megabytes, tags) * tags * SAMPLE.itemsize
    assert size <= max(megabytes * 1e6, 1800 * tags)
