import numpy as np
from msgspec.structs import replace

from benchmarks.equations.simulated import described
from pipeline.engine import Pipeline
from pipeline.types import Block
from sim_plant.plants.boiler_heat import HEATED_BOILER_HOUSE
from sim_plant.simulation import simulate


def test_its_truth_closes_its_heat_balances():
    run = simulate(HEATED_BOILER_HOUSE, 200, seed=1)
    np.testing.assert_array_equal(
        run.truth[:, :6], simulate("boiler_house", 200, seed=1).truth[:, :6]
    )
    heat_alone = replace(described(HEATED_BOILER_HOUSE), balances=())
    book = Pipeline(heat_alone).process(Block.of(run.time[-1:], run.truth[-1:])).reconciliation
    assert book.dof[0] == 3
    assert book.chi2[0] < 0.05
