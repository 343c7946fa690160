"""One asset while the service runs: its pipeline, its KPIs, and what of them is saved."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

from msgspec import Struct, structs

from agent.kpis.calculator import Kpis
from agent.kpis.settings import KpiSettings
from agent.service.arrears import Arrears
from agent.worklist.recent import Recent
from pipeline import snapshots
from pipeline.engine import Pipeline
from pipeline.errors import UserError
from pipeline.screening import Screening
from pipeline.spec import AssetSpec
from pipeline.types import Arrays, Block, Finding, Notice, Results

# What numerics and users' own models raise. One asset's trouble must not stop thousands.
BREAKDOWNS = (ArithmeticError, LookupError, TypeError, ValueError, UserError)
CATCH_UP_ROWS = 2  # of the arrears at each frame, so that they shrink even with no idle time
MOST_PUT_OFF = 256  # rows of arrears, past which a refit is done even if frames are skipped
SLICE_VALUES = 2000  # of the arrears, in one slice of idle time
_ARREARS = "arrears"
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
        self.compiled = True  # until then its readings are screened, and kept as arrears
        self._arrears = Arrears(len(recipe.order))
        self._screening: Screening | None = None
        self._findings: list[Finding] = []  # from the arrears; they go out with the next frame
        self._notices: list[Notice] = []

    @property
    def work_due(self) -> int | None:
        """Rows until its background work is needed, or None if there is none to be done."""
        if not self.compiled:
            return None
        return 0 if self._arrears else self.pipeline.work_due

    @property
    def behind(self) -> bool:
        """Whether its readings are only screened, although its kernels are ready."""
        return self.compiled and not self.failure and bool(self._arrears)

    def judge(self, block: Block, shift: float, hurried: bool = False) -> Results:
        """Validate in steady time, and date the results `shift` seconds later.

        When `hurried`, a row that needs a refit's work is only screened, and joins the arrears.
        """
        try:
            results = self._screened(block) if self.failure else self._validated(block, hurried)
        except BREAKDOWNS as error:
            self._break_down(error)
            results = self._screened(block)
        if shift:
            results = results._replace(
                time=results.time + shift,
                findings=[_shifted(finding, shift) for finding in results.findings],
                notices=[structs.replace(each, time=each.time + shift) for each in results.notices],
            )
        self.recent.add(results)
        return results

    def work(self) -> bool:
        """Do a slice of its background work, and say whether more is left."""
        try:
            rows = SLICE_VALUES // len(self.recipe.order) + 1
            return not self.failure and (self.pipeline.work() or self.catch_up(rows))
        except BREAKDOWNS as error:
            self._break_down(error)
            return False

    def catch_up(self, rows: int) -> bool:
        """Give the pipeline that many rows of the arrears, and say whether there were any."""
        if not self._arrears:
            return False
        results = self.pipeline.process(self._arrears.take(rows))
        self._findings += results.findings
        self._notices += results.notices
        if not self._arrears and (dropped := self._arrears.dropped):
            log.warning("%s fell too far behind to keep %d rows.", self.name, dropped)
        return True

    def standing(self) -> list[Finding]:
        return self.pipeline.standing() + self.kpis.standing()

    def snapshot(self) -> tuple[Saved, Arrays]:
        saved = Saved(self.name, self.recipe.model, self.kpis.snapshot().decode())
        arrears = {_ARREARS: self._arrears.snapshot()} if self._arrears else {}
        recent = {_WORKLIST + name: array for name, array in self.recent.snapshot().items()}
        return saved, self.pipeline.snapshot() | recent | arrears

    def restore(self, saved: Saved, arrays: Arrays) -> None:
        """A newly fitted model takes the place of what was learned since the old one."""
        self.kpis.restore(saved.kpis.encode())
        if self.recipe.model in (None, saved.model):
            self.pipeline.restore(arrays)
            if _ARREARS in arrays and snapshots.heading_of(arrays).tags == self.pipeline.tags:
                self._arrears.restore(arrays[_ARREARS])
        if recent := snapshots.under(_WORKLIST, arrays):
            places = {tag: at for at, tag in enumerate(snapshots.heading_of(arrays).tags)}
            self.recent.restore(recent, [places.get(tag, -1) for tag in self.pipeline.tags])

    def revert(self, arrays: Arrays) -> None:
        """Go back to an earlier snapshot of the pipeline."""
        self.pipeline, self._screening = Pipeline(self.spec, self.name, arrays), None

    def _break_down(self, error: Exception) -> None:
        self.failure = f"{type(error).__name__}: {error}"
        log.error("The pipeline of %s has failed.", self.name, exc_info=error)

    def _validated(self, block: Block, hurried: bool) -> Results:
        """The pipeline must see every row in order, so a new one joins any that still wait."""
        hurried = hurried and len(self._arrears) < MOST_PUT_OFF
        if self._arrears and self.compiled and not hurried:
            self.catch_up(CATCH_UP_ROWS)
        if self.compiled and not self._arrears and not (hurried and self.pipeline.refit_is_next):
            self._screening, results = None, self.pipeline.process(block)
        else:
            self._arrears.add(block)
            results = self._screened(block)
        if not (self._findings or self._notices):
            return results
        findings, notices = self._findings + results.findings, self._notices + results.notices
        self._findings, self._notices = [], []
        return results._replace(findings=findings, notices=notices)

    def _screened(self, block: Block) -> Results:
        self._screening = self._screening or Screening(self.pipeline)
        return self._screening.process(block)


def _shifted(finding: Finding, shift: float) -> Finding:
    evidence = structs.replace(finding.evidence, onset=finding.evidence.onset + shift)
    return structs.replace(finding, time=finding.time + shift, evidence=evidence)
