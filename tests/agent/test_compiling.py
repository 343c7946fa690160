"""A kernel that no specimen reaches would compile in mid-run, and stall the polls."""

import subprocess
import sys

SCRIPT = """
import gc
import numpy as np
from numba.extending import is_jitted
from agent import compiling
from pipeline.engine import Pipeline
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block
from sim_plant.plants import PLANTS
from sim_plant.simulation import simulate

def loaded():
    kernels = [each for each in gc.get_objects() if is_jitted(each)]
    ours = [each for each in kernels if each.__module__.startswith("pipeline")]
    return {(each.__module__, each.__name__, len(each.overloads)) for each in ours}

unit, readings = PLANTS["crude_unit"], simulate("crude_unit", 6000, seed=1).readings
compiling.load(["core"])
before = loaded()
tags = {tag.name: TagSpec(sigma=tag.sigma) for tag in unit.tags}
spec = AssetSpec(tags=tags, balances=unit.balances)
Pipeline(spec).process(Block.of(np.arange(6000.0), readings))
print(*sorted(loaded() - before), end="")
"""


def test_a_plant_needs_no_kernel_beyond_those_of_the_specimen():
    """In a process of its own, since other tests load kernels."""
    run = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True)
    assert run.stdout == ""
