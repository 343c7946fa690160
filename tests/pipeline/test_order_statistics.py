import numpy as np
import pytest

from pipeline.order_statistics import median, quantile


@pytest.mark.parametrize("count", [1, 2, 3, 20, 127, 2048])
@pytest.mark.parametrize("first", [0.5, np.nan])
def test_they_equal_numpys_to_the_bit(count, first):
    values = np.random.default_rng(count).normal(size=count)
    values[0] = first
    np.testing.assert_equal(median(values), np.median(values))
    for share in (0, 0.02, 0.5, 0.9, 0.96875, 0.999, 1):
        np.testing.assert_equal(quantile(values, share), np.quantile(values, share))
