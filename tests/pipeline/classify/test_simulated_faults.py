import numpy as np
from sklearn.metrics import f1_score

from benchmarks.classification.__main__ import LOOKS, SPACING, learn, plan, verdicts
from pipeline.classify.kernels import CLASSES
from pipeline.engine import Pipeline
from pipeline.types import Block
from sim_plant.plants import PLANTS
from sim_plant.simulation import simulate


def test_each_class_is_right_25_readings_after_the_first_flag():
    plant, count = PLANTS["cooling_water"], 200
    spec, model, units = learn(plant, seed=200)
    faults = plan(plant, units, count, np.random.default_rng(200))
    run = simulate(plant, (count + 1) * SPACING, *faults, seed=201)
    results = Pipeline(spec, model=model).process(Block.of(run.time, run.readings))
    judged = np.array(list(verdicts(run, results)))
    assert len(judged) > 0.95 * count
    said = judged[:, 1 + LOOKS.index(25)]
    assert f1_score(judged[:, 0], said, labels=CLASSES, average=None).min() >= 0.97
