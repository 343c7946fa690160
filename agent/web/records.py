"""Builds the answers for the page's long views: the worklist, past alarms and a sensor's life."""

from collections.abc import Iterable
from itertools import islice
from typing import TypeVar

from agent.alarms.logbook import LoggedAlarm
from agent.charts import figures
from agent.charts.figures import Figure, Panel, Span
from agent.charts.samples import thin
from agent.payloads import AlarmEvent, seconds_of
from agent.web import answers
from agent.web.answers import Listing, PastRow, Query
from agent.web.clips import Clips
from agent.web.watch import Watch
from agent.worklist.entries import HEADINGS
from pipeline.errors import UserError

MOST_SPANS = 30
MOST_CLIP_SAMPLES = 8000  # in one line

Row = TypeVar("Row")


def worklist(watch: Watch, query: Query) -> answers.WorklistView:
    entries = watch.worklist()
    groups = [
        answers.Section(
            group, heading, _first((e for e in entries if e.group == group), query.tags)
        )
        for group, heading in HEADINGS.items()
    ]
    return answers.WorklistView(groups, len(watch.assets) - len(watch.agent.worklists))


def past(watch: Watch, query: Query) -> answers.Past:
    """Of the whole agent, or of one asset or tag."""
    logbook, where = watch.agent.logbook, (query.asset or None, query.tag or None)
    alarms = _first(logbook.alarms(*where), query.pasts)
    return answers.Past(
        score=logbook.score(*where),
        alarms=Listing([_row(each) for each in alarms.rows], alarms.total),
        deeds=_first(logbook.deeds(*where), query.deeds),
    )


def alarm_detail(clips: Clips, watch: Watch, query: Query) -> answers.AlarmDetail:
    wanted, alarms = (query.id, query.since), watch.agent.logbook.alarms(query.asset)
    logged = next((each for each in alarms if (each.alarm.id, each.alarm.since) == wanted), None)
    if logged is None:
        raise UserError(f"{query.asset!r} has no such alarm on record.")
    alarm, asset = logged.alarm, watch.assets.get(query.asset)
    specs = asset.view.spec.tags if asset else {}
    clip = {tag: thin(each, MOST_CLIP_SAMPLES) for tag, each in clips.read(alarm).items()}
    own = [tag for tag in clip if tag in alarm.tags]
    panels: list[Panel] = [figures.reading(tag, specs.get(tag), clip[tag]) for tag in own]
    if len(clip) > len(own) == 1:
        panels.append(figures.agreement({tag: clip[tag] for tag in (*own, *clip)}))
    return answers.AlarmDetail(_row(logged), Figure(panels, [_span(alarm, logged.end)], []))


def life(watch: Watch, query: Query) -> answers.Life:
    asset, worklist = watch.assets[query.asset], watch.agent.worklists.get(query.asset)
    entry = next((e for e in worklist.entries if e.tag == query.tag), None) if worklist else None
    trail, column = asset.view.recent.trail, asset.columns[query.tag]
    panels = figures.offset(entry, trail.time, *trail.column(column).T) if entry else []
    deeds = watch.agent.logbook.deeds(query.asset, query.tag)
    marks = [
        figures.Mark(deed.record.event.replace("_", " "), seconds_of(deed.record.time))
        for deed in islice(deeds, figures.MOST_MARKS)
        if not deed.undone and deed.record.event != "undone"
    ]
    return answers.Life(entry, Figure(panels, [], marks), past(watch, query))


def spans(watch: Watch, standing: list[AlarmEvent], asset: str, tag: str | None) -> list[Span]:
    ended = (each for each in watch.agent.logbook.alarms(asset, tag) if each.end)
    return [
        *(_span(alarm, None) for alarm in standing[:MOST_SPANS] if alarm.active),
        *(_span(each.alarm, each.end) for each in islice(ended, MOST_SPANS)),
    ]


def _span(alarm: AlarmEvent, end: AlarmEvent | None) -> Span:
    label = (alarm.fault or f"{alarm.kind} alarm").replace("_", " ")
    return Span(label, seconds_of(alarm.evidence.onset), seconds_of(end.time) if end else None)


def _row(logged: LoggedAlarm) -> PastRow:
    return PastRow(logged.alarm, logged.end, logged.confirmed)


def _first(rows: Iterable[Row], most: int) -> Listing[Row]:
    every = list(rows)
    return Listing(every[:most], len(every))
