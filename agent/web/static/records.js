// The long views: the worklist, past alarms, one past alarm, and a sensor's life.

import { h } from "./dom.js";
import { brief, capital, count, duration, moment, plural, seconds, words } from "./format.js";
import { about, assetLink, card, commandButton, evidenceOf, link, more, remark, state, tagLink, tile } from "./parts.js";

const signed = (size) => `${size > 0 ? "+" : ""}${brief(size)}`;
const fact = (label, value) => h("span", {}, h("span.muted", {}, `${label} `), value);
const plot = (id, figure, empty) => (figure.panels.length ? h("div.plot", { id, "data-own": id }) : remark(empty));

const facts = (entry) =>
  h("p.facts", {},
    entry.offset != null && fact("Offset", `${signed(entry.offset)} ± ${brief(entry.offset_uncertainty)} ${entry.unit}`),
    entry.drift_per_day != null && ["due", "watch"].includes(entry.group) && fact("A day", signed(entry.drift_per_day)),
    entry.tolerance != null && fact("Tolerance", `${brief(entry.tolerance)} ${entry.unit}`),
    entry.out_of_tolerance_on && fact("Passes it", entry.out_of_tolerance_on));

export const job = (entry) =>
  h("div.item", { "data-key": JSON.stringify([entry.asset, entry.tag]) },
    h("div.line", {},
      h("span", {}, h("span.name", {}, tagLink(entry.asset, entry.tag)), about(entry), h("span.muted", {}, " in ", assetLink(entry.asset))),
      entry.action && state("medium", capital(entry.action))),
    h("p", {}, entry.reason),
    facts(entry));

export function worklist({ groups, waiting }) {
  return [
    h("div.heading", {}, h("h1", {}, "Worklist"),
      waiting > 0 && h("span.muted", {}, `Still being made for ${plural(waiting, "asset")}.`),
      h("div.buttons", {}, h("button", { "data-download": "worklist.csv" }, "Download CSV"))),
    groups.filter(({ group, entries }) => entries.total || (group === "due" && !waiting)).map(({ group, heading, entries }) =>
      h("section.card", { id: group, "data-key": group },
        h("header", {}, h("h2", {}, `${heading} (${count(entries.total)})`)),
        entries.total ? entries.rows.map(job) : remark("No sensor needs work now."),
        more(entries.rows, entries.total, "tag"))),
  ];
}

function outcome({ end, confirmed }) {
  if (confirmed != null) return h("b", {}, confirmed ? "Confirmed" : "Wrong");
  return end ? h("span.muted", {}, "No feedback") : state("medium", "Standing");
}

const signature = ({ by, comment }) => [by && ` By ${by}.`, comment && ` “${comment}”`];

function pastItem(row, linked = true) {
  const { alarm, end } = row, { asset, id, since } = alarm;
  const title = capital(words(alarm.fault ?? `${alarm.kind} alarm`));
  return h("div.item", { "data-key": JSON.stringify([asset, id, since]) },
    h("div.line", {},
      h("span", {}, h("span.name", {}, linked ? link({ view: "alarm", asset, id, since }, title) : title),
        h("span.muted", {}, asset !== "_agent" && [" in ", assetLink(asset)], ` · ${moment(seconds(since))}`)),
      outcome(row)),
    h("p", {}, alarm.message),
    end && h("p.muted", {}, `Ended ${duration(seconds(end.time) - seconds(since))} later. `,
      end.message !== alarm.message && end.message, signature(end)));
}

function deedItem({ record, undone }, undoable) {
  const { asset, tags, event } = record;
  return h("div.item", { "data-key": JSON.stringify([asset, record.time, event, tags]) },
    h("div.line", {},
      h("span", {}, h(undone ? "s.name" : "span.name", {}, capital(words(event))), undone && " (undone)",
        h("span.muted", {}, ` in ${asset} · ${moment(seconds(record.time))}`)),
      undoable && commandButton("Undo", { command: "undo", asset, tag: tags[0] })),
    h("p", {}, record.id === "command" ? record.message : tags.join(", ")),
    h("p.muted", {}, signature(record)));
}

// Only the newest feedback of an asset can be undone.
function deedCard({ rows, total }, status) {
  const live = rows.filter(({ record, undone }) => record.feedback && !undone && record.event !== "undone");
  const newest = (deed) => live.find(({ record }) => record.asset === deed.record.asset) === deed;
  return card("Feedback and commands",
    total ? rows.map((deed) => deedItem(deed, !status.read_only && newest(deed))) : remark("None is on record."),
    more(rows, total, "deed", "record"));
}

const pastCard = ({ rows, total }) =>
  card("Alarms on record", total ? rows.map((row) => pastItem(row)) : remark("None is on record."), more(rows, total, "past", "alarm"));

export function history({ score, alarms, deeds }, status) {
  const judged = score.confirmed + score.wrong;
  return [
    h("div.heading", {}, h("h1", {}, "History")),
    h("div.tiles", { id: "score" },
      tile("Confirmed", judged ? `${Math.round((100 * score.confirmed) / judged)} %` : "–",
        `${count(score.confirmed)} of ${plural(judged, "alarm")} with feedback`),
      tile("Wrong", count(score.wrong), "by feedback"),
      tile("No feedback", count(score.unanswered), "sensor and process alarms")),
    h("div.halves", {}, pastCard(alarms), deedCard(deeds, status)),
  ];
}

export function feedbackButtons({ asset, id, kind, tags, evidence }) {
  return [
    (kind === "sensor" || evidence.reason) && tags.length === 1 && commandButton("Recalibrated", { command: "recalibrated", asset, id, tag: tags[0] }),
    commandButton("Alarm was wrong", { command: "false_alarm", asset, id }),
    commandButton("Plant changed", { command: "plant_changed", asset, id }),
  ];
}

export function alarm({ past, figure }, status) {
  const ours = past.alarm.asset === "_agent";
  return [
    h("div.heading", {}, h("h1", {}, "Alarm"),
      !status.read_only && !ours && h("div.buttons", {}, feedbackButtons(past.alarm))),
    card("What was found", pastItem(past, false), !ours && remark(evidenceOf(past.alarm))),
    !ours && card("Around the alarm", plot("plot", figure, "No trend was kept of this alarm.")),
  ];
}

export const offsetCard = ({ entry, figure }) =>
  card("Its offset over time",
    entry && h("div.item", {}, h("p", {}, entry.reason), facts(entry)),
    plot("life", figure, "No offset has been measured yet."));

export const lifeCards = ({ past }, status) => h("div.halves", {}, pastCard(past.alarms), deedCard(past.deeds, status));
