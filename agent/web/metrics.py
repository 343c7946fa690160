"""The agent's health for Prometheus. Nothing is counted between scrapes."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from agent.alarms.lifecycle import SEVERITIES
from agent.outputs.health import Health, SourceHealth
from agent.outputs.interface import Agent
from agent.web.watch import Watch
from pipeline.types import STATUS_NAMES

Series = Iterable[tuple[tuple[str, ...], float]]


def registry(agent: Agent, watch: Watch, *, per_tag: bool) -> CollectorRegistry:
    collectors = CollectorRegistry()
    ProcessCollector(registry=collectors)
    collectors.register(_AgentCollector(agent, watch, per_tag))
    return collectors


class _AgentCollector(Collector):
    def __init__(self, agent: Agent, watch: Watch, per_tag: bool) -> None:
        self._agent = agent
        self._watch = watch
        self._per_tag = per_tag

    def collect(self) -> Iterator[Metric]:
        health = self._agent.health()
        yield from _work(health)
        yield from _sources(health.sources)
        yield from _plant(self._watch)
        if self._per_tag:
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
    series = [(key, loud[key]) for key in keys]
    yield _family("alarms", "Standing alarms.", series, "severity", "state")


def _family(name: str, meaning: str, series: Series, *labels: str) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"tagwarden_{name}", meaning, labels=labels)
    for values, number in series:
        family.add_metric(values, float(number))
    return family
