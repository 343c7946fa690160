import numpy as np
import pytest
from scipy.spatial.distance import cdist

from pipeline.reservoir import NEWEST_KEPT, RUN_ROWS, RUNS, Reservoir


@pytest.mark.parametrize("seed", range(3))
def test_a_full_reservoir_drops_the_old_run_most_like_another(seed):
    random, reservoir = np.random.default_rng(seed), Reservoir(4)
    runs = reservoir.state
    for count in range(3 * RUNS):
        order, centres = runs.order.copy(), runs.centres[:, :3].astype(float)
        level = random.normal(size=4) * [1, 1e-4, 1e6, 0]
        reservoir.add(np.tile(level, (RUN_ROWS, 1)), np.ones(RUN_ROWS, bool))
        if count >= RUNS:
            distances = cdist(centres, centres, "seuclidean") + np.diag([np.inf] * RUNS)
            old = order.argsort()[:-NEWEST_KEPT]
            assert runs.order.argmax() == old[distances[old].min(axis=1).argmin()]
