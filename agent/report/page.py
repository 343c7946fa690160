"""Lays the report out as one HTML file, whose lists can be read even with scripts off."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

import jinja2
import msgspec
import numpy as np
from markupsafe import Markup

from agent.charts import STATIC, plotly_script
from agent.charts.figures import Figure
from agent.report import plots, tables
from agent.report.record import AssetRecord
from agent.worklist.entries import HEADINGS, Entry, Group
from pipeline.types import STATUS_NAMES

MOST_ROWS = 500  # in one list
SPIKE_PLOTS = 6
OFFSET_PLOTS = 12
TEMPLATES = Path(__file__).with_name("templates")


def render(title: str, records: list[AssetRecord], worklist: Sequence[Entry]) -> str:
    jobs = tables.maintenance(records)
    events = tables.process_events(records)
    cleaned = tables.cleaned(records)
    spiky = sorted((row for row in cleaned if row.spikes), key=lambda row: -row.spikes)
    chosen = plots.choose(jobs[:MOST_ROWS], events[:MOST_ROWS])
    most = plots.samples_each(len(chosen) + SPIKE_PLOTS)
    by_name = {record.name: record for record in records}
    worst = [one for one in worklist if one.group in (Group.DUE, Group.WATCH)][:OFFSET_PLOTS]
    offsets = [plots.of_offset(by_name[one.asset], one) for one in worst]
    totals = sum((record.statuses.sum(axis=0) for record in records), np.zeros(len(STATUS_NAMES)))
    return _template().render(
        title=title,
        records=records,
        first=min((record.first for record in records), default=None),
        last=max((record.last for record in records), default=None),
        tag_count=sum(len(record.columns) for record in records),
        totals=dict(zip(STATUS_NAMES, map(int, totals), strict=True)),
        by_name=by_name,
        worklist={group.value: [one for one in worklist if one.group == group] for group in Group},
        headings=HEADINGS,
        offset_figures=[figure for figure in offsets if figure.panels],
        jobs=jobs,
        events=events,
        cleaned=cleaned,
        unchecked=tables.unchecked(records),
        figures={id(one): plots.of_episode(by_name[one.asset], one, most) for one in chosen},
        spike_figures=[plots.of_tag(row.record, row.tag, most) for row in spiky[:SPIKE_PLOTS]],
        most_rows=MOST_ROWS,
        styles=_verbatim(STATIC / "theme.css", TEMPLATES / "report.css"),
        plotly=_verbatim(plotly_script()),
        script=_script(STATIC / "zone.js", STATIC / "charts.js", TEMPLATES / "report.js"),
    )


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        moment=_moment, duration=_duration, size=_size, figure=_figure, count="{:,}".format, id=id
    )
    return environment.get_template("report.html")


def _verbatim(*files: Path) -> Markup:
    return Markup("\n".join(file.read_text(encoding="utf-8") for file in files))


def _script(*modules: Path) -> Markup:
    """As one module, which has no need of their imports."""
    return Markup(re.sub(r"(?m)^import .*\n", "", _verbatim(*modules)))


def _figure(figure: Figure) -> Markup:
    """JSON in which no tag's name can close the element that holds it."""
    return Markup(msgspec.json.encode(figure).decode().replace("<", "\\u003c"))


def _moment(seconds: float) -> Markup:
    moment = datetime.fromtimestamp(seconds, UTC)
    return Markup(f'<time datetime="{moment:%Y-%m-%dT%H:%M:%SZ}">{moment:%Y-%m-%d %H:%M:%S}</time>')


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s"


def _size(size: float | None) -> str:
    if size is None or not np.isfinite(size):
        return ""
    return (f"{size:+,.0f}" if 1e3 <= abs(size) < 1e9 else f"{size:+.3g}").replace("-", "−", 1)
