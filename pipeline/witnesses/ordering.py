"""An order of the tags that their readings fix, so that a tie never goes by their places."""

import numpy as np

from pipeline.statistics import known_means
from pipeline.types import Floats, Indices

TIED = 1e-9  # as a share: merits that are closer differ only by rounding, and the first wins


def by_readings(tags: Indices, values: Floats, low: Floats, high: Floats) -> Indices:
    """Sort by where each tag's mean lies in its range, which no unit changes.

    Of exact copies in different units, the smallest comes first.
    """
    mean, low, high = known_means(values)[tags], low[tags], high[tags]
    return tags[np.lexsort([np.abs(mean), np.round((mean - low) / (high - low) / TIED)])]
