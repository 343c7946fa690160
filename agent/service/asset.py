"""One asset while the service runs: its pipeline, its KPIs, and what of them is saved."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from msgspec import Struct, structs

from agent.kpis.calculator import Kpis
from agent.kpis.settings import KpiSettings
from agent.worklist.recent import Recent
from pipeline import snapshots
from pipeline.engine import Pipeline
from pipeline.errors import UserError
from pipeline.spec import AssetSpec
from pipeline.types import Arrays, Block, Fault, Finding, Quality, Results, Status

# What numerics and users' own models raise. One asset's trouble must not stop thousands.
BREAKDOWNS = (ArithmeticError, LookupError, TypeError, ValueError, UserError)
_WORKLIST = "worklist/"  # starts the names of its arrays

log = logging.getLogger(__name__)


class Recipe(NamedTuple):
    """All that an asset is built from. While it stays the same, a reload keeps the asset."""

    spec: AssetSpec
    order: tuple[str, ...]  # of the tags, which a spec's equality ignores
    kpis: Mapping[str, KpiSettings]
    model: str | None  # a fingerprint


class Saved(Struct, frozen=True):
    """The document in an asset's state file, beside the pipeline's arrays."""

    asset: str
    model: str | None
    kpis: str


class LiveAsset:
    def __init__(self, name: str, recipe: Recipe, model: Arrays | None) -> None:
        self.name, self.recipe, self.spec = name, recipe, recipe.spec
        self.pipeline = Pipeline(recipe.spec, name, model)
        self.kpis = Kpis(recipe.kpis, self.pipeline.tags, recipe.spec)
        self.recent = Recent(len(self.pipeline.tags))
        self.kpi_units = {kpi: settings.unit for kpi, settings in recipe.kpis.items()}
        self.failure: str | None = None  # why its pipeline has stopped

    def judge(self, block: Block, shift: float) -> Results:
        """Validate in steady time, and date the results `shift` seconds later."""
        try:
            results = self._passed_on(block) if self.failure else self.pipeline.process(block)
        except BREAKDOWNS as error:
            self._break_down(error)
            results = self._passed_on(block)
        if shift:
            results = results._replace(
                time=results.time + shift,
                findings=[_shifted(finding, shift) for finding in results.findings],
                notices=[structs.replace(each, time=each.time + shift) for each in results.notices],
            )
        self.recent.add(results)
        return results

    def work(self) -> bool:
        try:
            return not self.failure and self.pipeline.work()
        except BREAKDOWNS as error:
            self._break_down(error)
            return False

    def standing(self) -> list[Finding]:
        return self.pipeline.standing() + self.kpis.standing()

    def snapshot(self) -> tuple[Saved, Arrays]:
        saved = Saved(self.name, self.recipe.model, self.kpis.snapshot().decode())
        recent = {_WORKLIST + name: array for name, array in self.recent.snapshot().items()}
        return saved, self.pipeline.snapshot() | recent

    def restore(self, saved: Saved, arrays: Arrays) -> None:
        """A newly fitted model takes the place of what was learned since the old one."""
        self.kpis.restore(saved.kpis.encode())
        if self.recipe.model in (None, saved.model):
            self.pipeline.restore(arrays)
        if recent := snapshots.under(_WORKLIST, arrays):
            places = {tag: at for at, tag in enumerate(snapshots.heading_of(arrays).tags)}
            self.recent.restore(recent, [places.get(tag, -1) for tag in self.pipeline.tags])

    def revert(self, arrays: Arrays) -> None:
        """Go back to an earlier snapshot of the pipeline."""
        self.pipeline = Pipeline(self.spec, self.name, arrays)

    def _break_down(self, error: Exception) -> None:
        self.failure = f"{type(error).__name__}: {error}"
        log.error("The pipeline of %s has failed.", self.name, exc_info=error)

    def _passed_on(self, block: Block) -> Results:
        usable = np.isfinite(block.values) & (block.quality < Quality.BAD)
        raw, null = np.where(usable, block.values, np.nan), np.full(usable.shape, np.nan)
        doubt = np.where(block.quality == Quality.UNCERTAIN, Status.SUSPECT, Status.UNCHECKED)
        status = np.where(usable, doubt, Status.BAD).astype(np.uint8)
        fault = np.where(usable, Fault.NONE, Fault.MISSING).astype(np.uint8)
        imbalance = np.full((len(block.time), len(self.spec.balances)), np.nan)
        return Results(
            block.time, raw, raw, null, null, null, null, status, fault, imbalance, [], []
        )


def _shifted(finding: Finding, shift: float) -> Finding:
    evidence = structs.replace(finding.evidence, onset=finding.evidence.onset + shift)
    return structs.replace(finding, time=finding.time + shift, evidence=evidence)
