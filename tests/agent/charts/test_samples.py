import msgspec
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from agent.charts import figures
from agent.charts.samples import SAMPLE, pack, thin
from pipeline.types import Fault
from tests.support.results import spoil, steady


def column_of(results):
    samples = np.empty(results.raw.shape, SAMPLE)
    pack(results, samples)
    return samples[:, 0]


@given(rows=st.integers(1, 5000), most=st.integers(3, 600), seed=st.integers(0, 99))
def test_thinning_keeps_the_peaks_in_order_and_within_the_limit(rows, most, seed):
    samples = column_of(steady(rows, 1, seed=seed))
    kept = thin(samples, most)
    assert 0 < len(kept) <= most
    assert (np.diff(kept["time"]) > 0).all()
    assert kept["raw"].max() == samples["raw"].max()
    assert kept["raw"].min() == samples["raw"].min()


def test_a_small_spike_inside_a_large_swing_is_kept():
    results = steady(50_000, 1)
    spoil(results, 18_850, 0, 3, Fault.SPIKE)
    assert results.time[18_850] in thin(column_of(results), 30)["time"]


def test_gaps_and_wild_readings_become_null():
    results = steady(3, 1)
    results.raw[:, 0] = [np.nan, 1e300, 0.1]
    panel = figures.reading("flow", "", column_of(results))
    assert msgspec.json.decode(msgspec.json.encode(panel))["raw"] == [None, None, 0.1]
