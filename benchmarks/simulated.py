"""Run a simulated plant through the whole pipeline."""

from typing import Any

from pipeline.engine import Pipeline
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block, Results
from pipeline.witnesses.physics.settings import PhysicsSettings
from sim_plant.plant import Plant
from sim_plant.simulation import Run


def spec_of(plant: Plant, **settings: Any) -> AssetSpec:
    """The asset as `tagwarden sim` describes it, with any other settings."""
    tags = {t.name: TagSpec(unit=t.unit, sigma=t.sigma or None, role=t.role) for t in plant.tags}
    physics = PhysicsSettings(model="drum_boiler") if plant.model else None
    declared: dict[str, Any] = {"balances": plant.balances, "physics": physics}
    return AssetSpec(tags=tags, **declared | settings)


def validate(spec: AssetSpec, run: Run) -> Results:
    return Pipeline(spec).process(Block.of(run.time, run.readings))
