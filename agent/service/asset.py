"""One asset while the service runs: its pipeline, its KPIs, and what of them is saved."""

import hashlib
from collections.abc import Mapping

from msgspec import Struct, structs

from agent.kpis.calculator import Kpis
from agent.kpis.settings import KpiSettings
from pipeline.engine import Pipeline
from pipeline.spec import AssetSpec
from pipeline.types import Arrays, Block, Finding, Results


class Saved(Struct, frozen=True):
    """The document in an asset's state file, beside the pipeline's arrays."""

    asset: str
    model: str | None  # the fingerprint of the model that it started from
    kpis: str


class LiveAsset:
    def __init__(
        self, name: str, spec: AssetSpec, kpis: Mapping[str, KpiSettings], model: Arrays | None
    ) -> None:
        self.name = name
        self.spec = spec
        self.pipeline = Pipeline(spec, name, model)
        self.kpis = Kpis(kpis, self.pipeline.tags)
        self.kpi_units = {kpi: settings.unit for kpi, settings in kpis.items()}
        self.model = _fingerprint(model)
        self._kpi_settings = kpis

    def matches(
        self, spec: AssetSpec, kpis: Mapping[str, KpiSettings], model: Arrays | None
    ) -> bool:
        same_order = list(spec.tags) == list(self.spec.tags)
        wanted = (spec, kpis, _fingerprint(model))
        return same_order and wanted == (self.spec, self._kpi_settings, self.model)

    def judge(self, block: Block, shift: float) -> Results:
        """Validate in steady time, and date the results `shift` seconds later."""
        results = self.pipeline.process(block)
        if not shift:
            return results
        return results._replace(
            time=results.time + shift,
            findings=[_shifted(finding, shift) for finding in results.findings],
            notices=[structs.replace(each, time=each.time + shift) for each in results.notices],
        )

    def standing(self) -> list[Finding]:
        return self.pipeline.standing() + self.kpis.standing()

    def snapshot(self) -> tuple[Saved, Arrays]:
        return Saved(self.name, self.model, self.kpis.snapshot().decode()), self.pipeline.snapshot()

    def restore(self, saved: Saved, arrays: Arrays) -> None:
        """A newly fitted model takes the place of what was learned since the old one."""
        self.kpis.restore(saved.kpis.encode())
        if self.model in (None, saved.model):
            self.pipeline.restore(arrays)


def _shifted(finding: Finding, shift: float) -> Finding:
    evidence = structs.replace(finding.evidence, onset=finding.evidence.onset + shift)
    return structs.replace(finding, time=finding.time + shift, evidence=evidence)


def _fingerprint(model: Arrays | None) -> str | None:
    if model is None:
        return None
    digest = hashlib.sha256()
    for name in sorted(model):
        digest.update(model[name].tobytes())
    return digest.hexdigest()[:16]
