import numpy as np
import pytest

from pipeline.order_statistics import median, quantile, select_quantile


@pytest.mark.parametrize("count", [1, 2, 3, 20, 127, 2048])
@pytest.mark.parametrize("first", [0.5, np.nan])
def test_they_equal_numpys_to_the_bit(count, first):
    values = np.random.default_rng(count).normal(size=count)
    values[0] = first
    np.testing.assert_equal(median(values), np.median(values))
    for share in (0, 0.02, 0.5, 0.9, 0.96875, 0.999, 1):
        np.testing.assert_equal(quantile(values, share), np.quantile(values, share))


@pytest.mark.parametrize("count", [1, 2, 3, 20, 127])
@pytest.mark.parametrize("decimals", [0, 9])
def test_selection_gives_numpys_quantile_of_the_first_values(count, decimals):
    values = np.random.default_rng(count).normal(size=count + 5).round(decimals)
    for share in (0.0, 0.02, 0.5, 0.9, 0.999, 1.0):
        found = select_quantile(values.copy(), count, share)
        assert found == pytest.approx(np.quantile(values[:count], share), abs=1e-12)
