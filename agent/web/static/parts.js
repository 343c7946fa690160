// The pieces that several views share.

import { h } from "./dom.js";
import { amount, brief, capital, count, duration, moment, plural, seconds, words } from "./format.js";
import { zoneName } from "./zone.js";

export const STATUSES = ["good", "unchecked", "suspect", "substituted", "bad"];
const MOST_LINKS = 6;
const STATES = {
  unacknowledged: "Not acknowledged",
  returned_unacknowledged: "Not acknowledged",
  suppressed: "Held back: shut down",
  folded: "Part of a flood",
};

export const link = (place, text) => h("a", { href: `#${new URLSearchParams(place)}` }, text);
export const assetLink = (asset) => link({ asset }, asset);
export const tagLink = (asset, tag) => link({ asset, tag }, tag);
export const about = ({ description }) => description && h("span.muted.about", {}, ` ${description}`);
export const state = (kind, text = capital(kind)) => h(`span.state.${kind}`, {}, text);
export const card = (title, ...children) => h("section.card", { "data-key": title }, h("header", {}, h("h2", {}, title)), children);
export const remark = (text) => h("p.muted", {}, text);

export const tile = (title, figure, note, level) =>
  h("div.card.tile", {}, h("h2", {}, title), h(level ? `strong.state.${level}` : "strong", {}, figure), h("small", {}, note));

export const commandButton = (label, command) =>
  h("button", { "data-command": JSON.stringify(command), "data-key": JSON.stringify(command) }, label);

export const isAlone = ({ status, checked, role }) => status === "good" && !checked && role === "sensor";

export function sensorState(sensor) {
  const { status, fault, in_service } = sensor;
  if (in_service && isAlone(sensor)) return [state("alone", "Good"), " ", h("span.muted", {}, "but alone")];
  const note = in_service ? fault && words(fault) : "out of service";
  return [state(status), note && [" ", h("span.muted", {}, note)]];
}

// How many tags are in each state, the worst first; good ones only if all are.
export function tally(counts) {
  const others = [4, 3, 2, 1].filter((code) => counts[code]);
  const states = others.map((code) => state(STATUSES[code], `${count(counts[code])} ${STATUSES[code]}`));
  return h("span.counts", {}, others.length ? states : state("good", "All good"));
}

export const modeOf = ({ mode, shut_down }) => (shut_down ? "Shut down" : `Mode ${mode}`);

export function sensorCard({ rows, total }, { withAsset }) {
  const row = (sensor) =>
    h("tr", { "data-key": JSON.stringify([sensor.asset, sensor.tag]) },
      h("td", {}, h("span.name", {}, tagLink(sensor.asset, sensor.tag)), about(sensor)),
      withAsset && h("td.muted.wide", {}, assetLink(sensor.asset)),
      h("td", {}, sensorState(sensor)),
      h("td.number.wide", {}, amount(sensor.raw, sensor.uncertainty)),
      h("td.number", {}, h(sensor.status === "substituted" ? "b" : "span", {}, amount(sensor.value, sensor.uncertainty))),
      h("td.muted.tight", {}, sensor.uncertainty > 0 && `± ${amount(sensor.uncertainty, sensor.uncertainty)} `, sensor.unit));
  const head = h("tr", {}, h("th", {}, "Tag"), withAsset && h("th.asset.wide", {}, "Asset"), h("th.status", {}, "Status"),
    h("th.number.wide", {}, "Raw"), h("th.number", {}, "Published"), h("th.unit"));
  return h("section.card", { id: "sensors", "data-key": "sensors" },
    h("header", {}, h("h2", {}, "Sensors, worst first"),
      h("input", { id: "search", type: "search", placeholder: "Search by tag, description or status", "aria-label": "Search", maxlength: 200, "data-own": "search" })),
    rows.length
      ? h("div.scroll", {}, h("table.sensors", {}, h("thead", {}, head), h("tbody", {}, rows.map(row))))
      : remark("No tag matches."),
    more(rows, total, "tag"));
}

export function more(rows, total, list, noun = list) {
  if (rows.length === total) return null;
  const offer = rows.length < 1000 ? h("button", { "data-more": list }, "Show more") : "Search to find the rest.";
  return h("footer", {}, `${count(rows.length)} of ${plural(total, noun)}`, offer);
}

export function evidenceOf({ evidence: { onset, peers, statistic, limit, test } }) {
  const beyond = test !== "screen" && statistic > limit && limit > 0 && `The evidence is ${brief(statistic / limit)} times what an alarm needs.`;
  return [`It began about ${moment(seconds(onset))}.`, peers?.length && `It was compared with ${peers.join(", ")}.`, beyond].filter(Boolean).join(" ");
}

function alarmItem({ alarm, commands }, status, answers) {
  const { asset, id, tags, active, severity } = alarm;
  const loud = active && ["unacknowledged", "acknowledged"].includes(alarm.state);
  const standing = alarm.shelved_until
    ? `Shelved for ${duration(Date.parse(alarm.shelved_until) / 1000 - status.now)} more`
    : STATES[alarm.state] ?? capital(words(alarm.state));
  const ours = asset === "_agent", oneSensor = alarm.kind === "sensor" && tags.length === 1;
  const buttons = status.read_only ? [] : commands.map((command) =>
    commandButton(command === "in_service" ? "Return to service" : capital(command), { command, asset, id }));
  return h(`div.item.alarm.${severity}${loud && alarm.state === "unacknowledged" ? ".new" : ""}`, { "data-key": `${asset}/${id}` },
    h("div", {}, state(loud ? severity : "good", active ? capital(severity) : "Ended"), h("br"),
      h("small.muted", {}, `${duration(status.now - Date.parse(active ? alarm.since : alarm.time) / 1000)} ago`)),
    h("div", {},
      h("p.subject", {},
        h("span.name", {}, oneSensor ? tagLink(asset, tags[0]) : `${capital(alarm.kind)} alarm`),
        h("span.muted", {}, !ours && [" in ", assetLink(asset)],
          ` · ${standing}`, alarm.comment && ` · “${alarm.comment}”`)),
      h("p", {}, alarm.message, active && [" ", h("span.action", {}, h("b", {}, "Action: "), alarm.action)]),
      !ours && !oneSensor && h("p.links.muted", {}, tags.slice(0, MOST_LINKS).map((tag) => tagLink(asset, tag)),
        tags.length > MOST_LINKS && h("span", {}, `and ${count(tags.length - MOST_LINKS)} more`)),
      answers && h("p.muted", {}, evidenceOf(alarm)),
      answers && active && (alarm.kind === "sensor" || alarm.evidence.reason) && !status.read_only && h("div.buttons.answers", {}, answers(alarm))),
    h("div.buttons", {}, buttons));
}

// `answers` makes the buttons for feedback, which only the detailed views offer.
export const alarmCard = ({ rows, total }, status, answers = null) =>
  h("section.card", { id: "alarms", "data-key": "alarms" },
    h("header", {}, h("h2", {}, "Alarms")),
    rows.length ? rows.map((row) => alarmItem(row, status, answers)) : remark("No alarm is standing."),
    more(rows, total, "alarm"));

const REACHES = [["2 min", 120], ["15 min", 900], ["2 h", 7200], ["1 day", 86400], ["30 days", 30 * 86400], ["All", 0]];

export const trendCard = (title, figure, { seconds }, empty, footer) =>
  h("section.card", { "data-key": "trend" },
    h("header", {}, h("h2", {}, `${title}, ${zoneName()}`),
      h("div.buttons", {}, REACHES.map(([label, reach]) =>
        h("button", { "data-seconds": reach, "aria-pressed": String(reach === seconds) }, label)))),
    figure.panels.length ? h("div.plot", { id: "plot", "data-own": "plot" }) : remark(empty),
    footer);
