"""A small seeded scorecard, with nothing declared, so that a loss of accuracy fails a build."""

import numpy as np
import pytest

from pipeline.engine import Pipeline
from pipeline.fitting import fit
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block, Fault, Status
from sim_plant.simulation import Simulation

HISTORY, LENGTH, FAULTS = 10_000, 40, 40
ERRORS = {
    Fault.BIAS: lambda x, rng: 7.0,
    Fault.DRIFT: lambda x, rng: np.linspace(0, 14, LENGTH),
    Fault.PRECISION_DEGRADATION: lambda x, rng: rng.normal(0, 5, LENGTH),
    Fault.FAILURE_DEAD: lambda x, rng: x[0] - x,
    Fault.FAILURE_RANDOM: lambda x, rng: rng.uniform(-150, 150, LENGTH),
}


@pytest.mark.parametrize("plant", ["crude_unit", "well_field"])
def test_short_faults(plant):
    simulation, rng = Simulation(plant, seed=40), np.random.default_rng(40)
    spec = AssetSpec(tags=dict.fromkeys(simulation.plant.tag_names, TagSpec()))
    history, run = simulation.run(HISTORY), simulation.run(4 * LENGTH * (FAULTS + 1))
    model, survey = fit(spec, Block.of(history.time, history.readings))
    untouched = Pipeline(spec, model=model).process(Block.of(run.time, run.readings))
    assert not untouched.findings
    assert (untouched.status >= Status.SUSPECT).mean() < 0.003

    values, faults = run.readings.copy(), []
    for turn in range(FAULTS):
        kind, tag = list(ERRORS)[turn % len(ERRORS)], rng.integers(len(spec.tags))
        rows, unit = (
            np.arange(LENGTH) + 4 * LENGTH * (turn + 1),
            survey.capabilities[tag].substitute_error / 2,
        )
        values[rows, tag] += unit * ERRORS[kind](values[rows, tag] / unit, rng)
        if kind == Fault.FAILURE_DEAD:
            values[rows, tag] = values[rows[0], tag]
        faults.append((kind, tag, rows))
    results = Pipeline(spec, model=model).process(Block.of(run.time, values))
    flagged, left = results.status >= Status.SUSPECT, results.value - run.readings
    card = [
        (
            flagged[rows[LENGTH // 2 :], tag].mean() >= 0.5,
            results.fault[rows[-1], tag] == kind,
            not flagged[rows[-1] + LENGTH, tag],
            np.linalg.norm(left[rows, tag]) / np.linalg.norm((values - run.readings)[rows, tag]),
        )
        for kind, tag, rows in faults
    ]
    found, classed, released, error_left = np.transpose(card)
    assert found.mean() >= 0.9
    assert classed.mean() >= 0.8
    assert released.mean() >= 0.95
    assert np.median(error_left) < 0.6
