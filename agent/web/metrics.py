"""Health, and on request values, for Prometheus. Nothing is counted between scrapes."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from msgspec.structs import asdict
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from agent.outputs.health import Health, SourceHealth
from agent.outputs.interface import Agent
from agent.web.settings import WebSettings
from agent.web.watch import Watch
from agent.worklist.entries import HEADINGS
from pipeline.types import SEVERITIES, STATUS_NAMES

Series = Iterable[tuple[tuple[str, ...], float | None]]


def registry(agent: Agent, watch: Watch, settings: WebSettings) -> CollectorRegistry:
    collectors = CollectorRegistry()
    ProcessCollector(registry=collectors)
    collectors.register(_AgentCollector(agent, watch, settings))
    return collectors


class _AgentCollector(Collector):
    def __init__(self, agent: Agent, watch: Watch, settings: WebSettings) -> None:
        self._agent = agent
        self._watch = watch
        self._settings = settings

    def collect(self) -> Iterator[Metric]:
        health = self._agent.health()
        yield from _work(health)
        yield from _sources(health.sources)
        yield from _plant(self._watch)
        if self._settings.value_metrics:
            yield from _values(self._watch)
        if self._settings.tag_metrics or self._settings.value_metrics:
            yield _family(
                "tag_status",
                "0 good, 1 unchecked, 2 suspect, 3 substituted, 4 bad.",
                (((asset, tag), status) for asset, tag, status in self._watch.roster.statuses()),
                "asset",
                "tag",
            )


def _work(health: Health) -> Iterator[Metric]:
    broker, outbox = health.broker, health.outbox
    for name, meaning, value in (
        ("frames_total", "Frames validated, one per asset and period.", health.frames),
        ("values_total", "Readings validated.", health.values),
        ("overruns_total", "Periods skipped for lack of time.", health.overruns),
        ("last_frame_timestamp_seconds", "Time of the last frame.", health.last_frame or 0),
        ("load_ratio", "Share of one core in use lately.", health.load),
        ("shedding", "1 while work is given up to keep pace.", health.shedding is not None),
        ("broker_connected", "1 while the broker is connected.", broker.connected),
        ("messages_sent_total", "Messages that the broker accepted.", broker.sent),
        ("outbox_messages", "Messages waiting for the broker.", outbox.backlog),
        ("outbox_bytes", "Size of the outbox.", outbox.size),
        ("outbox_cap_bytes", "Size at which the outbox drops messages.", outbox.cap),
        ("outbox_dropped_total", "Messages dropped at the cap.", outbox.dropped),
    ):
        yield _family(name, meaning, [((), value)])


def _sources(sources: Mapping[str, SourceHealth]) -> Iterator[Metric]:
    for name, meaning, field in (
        ("source_connected", "1 while the source is connected.", "connected"),
        ("source_problems", "Addresses or devices that give no reading.", "problems"),
        ("source_polls_total", "Polls of the source.", "polls"),
        ("source_overruns_total", "Polls skipped because the last was unfinished.", "overruns"),
    ):
        series = [((source,), getattr(health, field)) for source, health in sources.items()]
        yield _family(name, meaning, series, "source")


def _plant(watch: Watch) -> Iterator[Metric]:
    counts = zip(STATUS_NAMES, watch.roster.counts().sum(axis=0), strict=True)
    yield _family("tags", "Tags in each status.", [((name,), n) for name, n in counts], "status")
    loud = Counter[tuple[str, str]]((alarm.severity, alarm.state) for alarm in watch.alarms())
    keys = [(level, state) for level in SEVERITIES for state in ("unacknowledged", "acknowledged")]
    series: Series = [(key, loud[key]) for key in keys]
    yield _family("alarms", "Standing alarms.", series, "severity", "state")
    groups = Counter(entry.group for entry in watch.worklist())
    series = [((group.value,), groups[group]) for group in HEADINGS]
    yield _family("worklist_tags", "Tags in each group of the worklist.", series, "group")
    score = [((verdict,), n) for verdict, n in asdict(watch.agent.logbook.score()).items()]
    yield _family("alarm_feedback", "Alarms on record, by their feedback.", score, "verdict")


def _values(watch: Watch) -> Iterator[Metric]:
    """What has no value has no series."""
    current = [(name, asset, asset.latest) for name, asset in watch.assets.items() if asset.latest]
    for field, meaning in (
        ("value", "What to use: the reading, unless substituted."),
        ("raw", "What the source gave."),
        ("uncertainty", "Half-width of the 95 % interval on the value."),
    ):
        series = (
            ((name, tag), number)
            for name, asset, results in current
            for tag, number in zip(asset.columns, getattr(results, field)[0].tolist(), strict=True)
        )
        yield _family(f"tag_{field}", meaning, series, "asset", "tag")
    for field, meaning in (
        ("offset", "Lasting error: reading minus truth."),
        ("tolerance", "The error at which to recalibrate."),
    ):
        series = (((one.asset, one.tag), getattr(one, field)) for one in watch.worklist())
        yield _family(f"tag_{field}", meaning, series, "asset", "tag")
    known = (
        ((name, tag, spec.description, spec.unit), 1)
        for name, asset in watch.assets.items()
        for tag, spec in asset.view.spec.tags.items()
    )
    yield _family("tag_info", "Always 1.", known, "asset", "tag", "description", "unit")
    kpis = (
        ((name, kpi), number)
        for name, asset, _ in current
        for kpi, number in zip(asset.view.kpis.names, asset.kpis.tolist(), strict=True)
    )
    yield _family("kpi", "A KPI, from validated values.", kpis, "asset", "kpi")


def _family(name: str, meaning: str, series: Series, *labels: str) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"tagwarden_{name}", meaning, labels=labels)
    for values, number in series:
        if number is not None and math.isfinite(number):
            family.add_metric(values, float(number))
    return family
