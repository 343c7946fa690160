"""Computes an asset's KPIs from its validated values, and watches their limits."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

import msgspec
import numpy as np

from agent.kpis.doubt import THROUGH_WINDOW, Doubts, carried, combined
from agent.kpis.expression import parse, vocabulary
from agent.kpis.settings import KpiSettings
from agent.kpis.totals import SavedTotals, Totals
from agent.kpis.window import STATISTICS, Window
from pipeline.errors import UserError
from pipeline.expressions.arrays import apply
from pipeline.expressions.syntax import Step
from pipeline.spec import AssetSpec
from pipeline.types import Evidence, Finding, Floats, Mask, Results

FORMAT = 1


class KpiResults(NamedTuple):
    values: Floats  # rows by KPIs; NaN where an input is bad or the arithmetic has no answer
    findings: list[Finding]


class _Breach(msgspec.Struct):
    """Where a KPI stands against one limit."""

    finding: Finding | None = None  # while it is raised
    crossed: float | None = None  # when it crossed, in either direction, while a delay runs


class _Memory(msgspec.Struct):
    expression: str
    windows: dict[int, Window] = {}  # by the step's position
    breaches: dict[str, _Breach] = {}  # by side


class _Snapshot(msgspec.Struct):
    version: int
    memories: msgspec.Raw
    totals: SavedTotals | None = None


class Kpis:
    """Like the pipeline, it gives the same results however the rows are chunked."""

    def __init__(
        self,
        settings: Mapping[str, KpiSettings],
        tags: Sequence[str],
        spec: AssetSpec | None = None,
    ) -> None:
        """With the `spec`, KPIs can convert units and use what is reconciled."""
        self.names = tuple(settings)
        self.solved, units = vocabulary(spec)  # the reconciliation's names, with their units
        self.totals = Totals(self.solved, spec.reconciliation.day_starts if spec else 0.0)
        self._places = {name: place for place, name in enumerate(self.solved)}
        self._uncertainty = np.zeros((0, 0))
        self._columns = {tag: column for column, tag in enumerate(tags)}
        self._kpis: dict[str, _Kpi] = {}
        for name, kpi in settings.items():
            steps = parse(kpi.expression, {*tags, *self.solved, *self._kpis}, units)
            inputs = [s.name for s in steps if s.name in self._columns or s.name in self._kpis]
            used = [t for n in inputs for t in (self._kpis[n].tags if n in self._kpis else (n,))]
            self._kpis[name] = _Kpi(name, kpi, steps, tuple(dict.fromkeys(used)))
        self.units = {name: kpi.unit for name, kpi in settings.items()}
        self.inputs = {name: kpi.tags for name, kpi in self._kpis.items()}

    def process(self, results: Results) -> KpiResults:
        values = np.empty((len(results.time), len(self.names)))
        if not self.names:
            return KpiResults(values, [])
        computed: dict[str, _Series] = {}

        def look_up(name: str) -> _Series:
            return computed.get(name) or self._input(results, name)

        findings: list[Finding] = []
        self._uncertainty = np.empty(values.shape)
        with np.errstate(all="ignore"):
            for column, (name, kpi) in enumerate(self._kpis.items()):
                computed[name] = series = kpi.evaluate(results.time, look_up)
                values[:, column] = series.values
                self._uncertainty[:, column] = combined(series.doubts) + 0 * series.values
                findings += kpi.judge(results.time, series)
        return KpiResults(values, sorted(findings, key=lambda finding: finding.time))

    def complete(self, results: Results) -> Results:
        """Add the KPIs' uncertainty, and the totals that have ended. Call it after `process`."""
        if book := results.reconciliation:
            book = book._replace(totals=self.totals.add(results.time, book))
        elif not self.names:
            return results
        uncertainty = self._uncertainty if self.names else None
        return results._replace(reconciliation=book, kpi_uncertainty=uncertainty)

    def _input(self, results: Results, name: str) -> "_Series":
        if (column := self._columns.get(name)) is not None:
            return _Series(results.value[:, column], None, {column: results.uncertainty[:, column]})
        if not (book := results.reconciliation):
            return _Series(np.full(len(results.time), np.nan), None, {})
        place = self._places[name]
        return _Series(book.value[:, place], None, {name: book.uncertainty[:, place]})

    def standing(self) -> list[Finding]:
        breaches = (b for kpi in self._kpis.values() for b in kpi.memory.breaches.values())
        return [breach.finding for breach in breaches if breach.finding]

    def snapshot(self) -> bytes:
        memories = msgspec.json.encode({name: kpi.memory for name, kpi in self._kpis.items()})
        totals = self.totals.snapshot() if self.solved else None
        return msgspec.json.encode(_Snapshot(FORMAT, msgspec.Raw(memories), totals))

    def restore(self, snapshot: bytes) -> None:
        """A KPI whose expression has changed starts afresh. Raises `UserError` if damaged."""
        try:
            saved = msgspec.json.decode(snapshot, type=_Snapshot)
            if saved.version > FORMAT:
                raise UserError("The saved KPIs are from a later version. Upgrade Tagwarden.")
            memories = msgspec.json.decode(saved.memories, type=dict[str, _Memory])
            if saved.totals:
                self.totals.restore(saved.totals)
        except (msgspec.DecodeError, ValueError, IndexError) as error:
            raise UserError(f"The saved KPIs are damaged ({error}).") from error
        for name, kpi in self._kpis.items():
            if name in memories and memories[name].expression == kpi.settings.expression:
                kpi.memory = memory = memories[name]
                memory.breaches = {s: b for s, b in memory.breaches.items() if s in kpi.limits}


class _Series(NamedTuple):
    values: Floats
    filling: Mask | None  # rows at which a window behind it is not yet full
    doubts: Doubts


class _Kpi:
    def __init__(
        self, name: str, settings: KpiSettings, steps: list[Step], tags: tuple[str, ...]
    ) -> None:
        self.name = name
        self.settings = settings
        self.steps = steps
        self.tags = tags
        self.memory = _Memory(settings.expression)
        limits = {"high": settings.high, "low": settings.low}
        self.limits = {side: limit for side, limit in limits.items() if limit is not None}

    def evaluate(self, time: Floats, look_up: Callable[[str], _Series]) -> _Series:
        stack: list[_Series] = []
        masks: list[Mask] = []
        for position, step in enumerate(self.steps):
            operands = [stack.pop() for _ in range(step.operands)][::-1]
            if step.operation == "number":
                series = _Series(np.full(len(time), step.number), None, {})
            elif step.operation == "name":
                series = look_up(step.name)
            elif step.operation in STATISTICS:
                series = self._slide(position, time, operands[0])
            else:
                values, slopes = apply(step.operation, [each.values for each in operands])
                series = _Series(values, None, carried(slopes, [each.doubts for each in operands]))
            stack.append(series)
            masks += () if series.filling is None else (series.filling,)
        values = np.where(np.isfinite(stack[0].values), stack[0].values, np.nan)
        return _Series(values, np.logical_or.reduce(masks) if masks else None, stack[0].doubts)

    def judge(self, time: Floats, series: _Series) -> Iterator[Finding]:
        """A row with no value, or with a window still filling, changes no alarm."""
        values = series.values
        if series.filling is not None:
            values = np.where(series.filling, np.nan, values)
        for side, limit in self.limits.items():
            breach = self.memory.breaches.setdefault(side, _Breach())
            excess = values - limit if side == "high" else limit - values
            if breach.finding or breach.crossed is not None or (excess > 0).any():
                rows = zip(time.tolist(), values.tolist(), excess.tolist(), strict=True)
                yield from self._follow(breach, side, rows)

    def _slide(self, position: int, time: Floats, series: _Series) -> _Series:
        step = self.steps[position]
        window = self.memory.windows.setdefault(position, Window(step.number))
        statistic = STATISTICS[step.operation]
        figures, filling = [], []
        for now, value in zip(time.tolist(), series.values.tolist(), strict=True):
            summary = window.add(now, value)
            figures.append(statistic(summary) if summary else np.nan)
            filling.append(not window.full(now))
        doubt = THROUGH_WINDOW[step.operation] * combined(series.doubts)
        return _Series(
            np.array(figures), np.array(filling, bool), {f"{self.name} {position}": doubt}
        )

    def _follow(
        self, breach: _Breach, side: str, rows: Iterator[tuple[float, float, float]]
    ) -> Iterator[Finding]:
        settings = self.settings
        deadband = abs(self.limits[side]) / 100 if settings.deadband is None else settings.deadband
        for now, value, excess in rows:
            if not (excess <= -deadband if breach.finding else excess > 0):
                breach.crossed = None
                continue
            if breach.crossed is None:
                breach.crossed = now
            if now - breach.crossed < (settings.off_delay if breach.finding else settings.on_delay):
                continue
            if breach.finding:
                yield self._finding("cleared", side, now, value, breach.finding.evidence.onset)
                breach.finding = None
            else:
                breach.finding = self._finding("raised", side, now, value, breach.crossed)
                yield breach.finding
            breach.crossed = None

    def _finding(
        self,
        change: Literal["raised", "cleared"],
        side: str,
        now: float,
        value: float,
        onset: float,
    ) -> Finding:
        limit, unit = self.limits[side], f" {self.settings.unit}".rstrip()
        place = "back within" if change == "cleared" else "above" if side == "high" else "below"
        return Finding(
            key=f"kpi-{self.name}-{side}",
            change=change,
            kind="process",
            time=now,
            tags=self.tags,
            fault=f"kpi_{side}",
            severity=self.settings.severity,
            message=f"{self.name} is {value:.6g}{unit}, {place} its {side} limit of {limit:g}.",
            action=self.settings.action,
            evidence=Evidence(
                test=f"{side} limit", statistic=value, limit=limit, size=value - limit, onset=onset
            ),
        )
