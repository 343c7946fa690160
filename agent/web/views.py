"""Builds the answer for each view of the page."""

from collections.abc import Sequence
from itertools import takewhile

from msgspec.structs import replace

from agent.alarms.lifecycle import TRANSITIONS, Trigger
from agent.charts import figures
from agent.charts.figures import MOST_PEERS, Figure, Panel
from agent.payloads import AlarmEvent
from agent.reconciled import reconciled_row
from agent.web import answers, records
from agent.web.answers import AlarmRow, AssetRow, KpiRow, Listing, Query, SensorRow
from agent.web.watch import AssetWatch, Watch, is_loud
from agent.worklist.entries import Group
from pipeline.errors import UserError
from pipeline.types import FAULT_NAMES, STATUS_NAMES, Indices

OFFERED = (Trigger.ACKNOWLEDGE, Trigger.SHELVE, Trigger.UNSHELVE, Trigger.IN_SERVICE)
MOST_VOUCHERS = 12
MOST_JOBS = 3
MOST_PANELS = 8


def alarm_tally(watch: Watch) -> answers.AlarmTally:
    loud = [alarm for alarm in watch.alarms() if is_loud(alarm)]
    waiting = sum(alarm.state == "unacknowledged" for alarm in loud)
    return answers.AlarmTally(len(loud), waiting, loud[0].severity if loud else None)


def overview(watch: Watch, query: Query) -> answers.Overview:
    matches = watch.roster.search(query.search)
    counts = watch.roster.counts()
    owners = watch.roster.owners(matches)
    assets = [_asset(watch, watch.roster.assets[at], counts[at]) for at in owners[: query.assets]]
    jobs = list(takewhile(lambda entry: entry.group == Group.DUE, watch.worklist()))
    return answers.Overview(
        counts=counts.sum(axis=0).tolist(),
        alone=int(watch.roster.alone().sum()),
        jobs=Listing(jobs[:MOST_JOBS], len(jobs)),
        alarms=_alarms(watch.alarms(), query),
        sensors=_sensors(watch, matches, query),
        assets=Listing(assets, len(owners)),
    )


def asset_detail(watch: Watch, query: Query) -> answers.AssetDetail:
    asset = _find(watch, query.asset)
    alarms = [alarm for alarm in watch.alarms() if alarm.asset == query.asset]
    units = asset.view.kpi_units
    book, doubts = None, None
    if asset.latest:
        book, doubts = asset.latest.reconciliation, asset.latest.kpi_uncertainty
    kpis = [
        KpiRow(name, units[name], asset.kpis.item(at), None if doubts is None else doubts.item(at))
        for at, name in enumerate(asset.view.kpis.names)
    ]
    balances = asset.view.spec.balances
    charts = [(balance, "imbalance: left minus right", True) for balance in balances]
    charts += [(kpi.name, kpi.unit, False) for kpi in kpis]
    numbered = list(enumerate(charts, len(asset.columns)))[query.first_chart :][:MOST_PANELS]
    panels: list[Panel] = [
        figures.quantity(title, unit, asset.trend(column, query.seconds), around_zero=signed)
        for column, (title, unit, signed) in numbered
    ]
    counts = watch.roster.counts()[watch.roster.assets.index(query.asset)]
    return answers.AssetDetail(
        asset=_asset(watch, query.asset, counts),
        alarms=_alarms(alarms, query),
        sensors=_sensors(watch, watch.roster.search(query.search, query.asset), query),
        kpis=kpis,
        notices=list(reversed(asset.notices)),
        figure=_figure(asset, panels, records.spans(watch, alarms, query.asset, None)),
        charts=len(charts),
        reconciliation=reconciled_row(book, 0) if book else None,
        units=asset.view.kpis.solved,
    )


def tag_detail(watch: Watch, query: Query) -> answers.TagDetail:
    asset, tag = _find(watch, query.asset), query.tag
    if tag not in asset.columns:
        raise UserError(f"{query.asset!r} has no tag named {tag!r}.")
    alarms = [one for one in watch.alarms() if one.asset == query.asset and tag in one.tags]
    vouchers = asset.peers(tag, alarms[0] if alarms else None)[:MOST_VOUCHERS]
    trends = {
        name: asset.trend(asset.columns[name], query.seconds)
        for name in (tag, *vouchers[:MOST_PEERS])
    }
    panels: list[Panel] = [figures.reading(tag, asset.view.spec.tags[tag], trends[tag])]
    if vouchers:
        panels.append(figures.agreement(trends))
    return answers.TagDetail(
        sensor=_sensor(watch, query.asset, tag),
        alarms=_alarms(alarms, query),
        vouchers=[_sensor(watch, query.asset, name) for name in vouchers],
        life=records.life(watch, query),
        figure=_figure(asset, panels, records.spans(watch, alarms, query.asset, tag)),
    )


def _find(watch: Watch, asset: str) -> AssetWatch:
    if asset not in watch.assets:
        raise UserError(f"There is no asset named {asset!r}.")
    return watch.assets[asset]


def _figure(asset: AssetWatch, panels: list[Panel], spans: list[figures.Span]) -> Figure:
    return Figure(panels if asset.history.frames else [], spans, figures.marks(asset.notices))


def _alarms(alarms: Sequence[AlarmEvent], query: Query) -> Listing[AlarmRow]:
    rows = [AlarmRow(alarm, _commands(alarm)) for alarm in alarms[: query.alarms]]
    return Listing(rows, len(alarms))


def _commands(alarm: AlarmEvent) -> list[str]:
    return [
        trigger.name.lower()
        for trigger in OFFERED
        if (alarm.state, trigger) in TRANSITIONS and (alarm.active or trigger != Trigger.SHELVE)
    ]


def _asset(watch: Watch, name: str, counts: Indices) -> AssetRow:
    pipeline = watch.assets[name].view.pipeline
    return AssetRow(name, counts.tolist(), int(pipeline.mode), bool(pipeline.shut_down))


def _sensors(watch: Watch, matches: Indices, query: Query) -> Listing[SensorRow]:
    names = watch.roster.names(matches[: query.tags])
    return Listing([_sensor(watch, asset, tag) for asset, tag in names], len(matches))


def _sensor(watch: Watch, name: str, tag: str) -> SensorRow:
    asset = watch.assets[name]
    spec, results, at = asset.view.spec.tags[tag], asset.latest, (0, asset.columns[tag])
    in_service = spec.in_service and tag not in watch.agent.alarms.out_of_service(name)
    row = SensorRow(
        asset=name,
        tag=tag,
        description=spec.description,
        unit=spec.unit,
        role=spec.role,
        in_service=in_service,
    )
    if results is None:
        return row
    return replace(
        row,
        status=STATUS_NAMES[results.status[at]],
        checked=results.checked is None or bool(results.checked[at]),
        fault=FAULT_NAMES[results.fault[at]],
        raw=results.raw.item(at),
        value=results.value.item(at),
        uncertainty=results.uncertainty.item(at),
        expected=results.expected.item(at),
        band=results.band.item(at),
        reconciled=results.reconciled.item(at),
    )
