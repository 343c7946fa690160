// The three live views. Each turns the agent's answer into elements.

import { h } from "./dom.js";
import { amount, bytes, count, moment, plural, words } from "./format.js";
import {
  STATUSES, about, alarmCard, assetLink, card, commandButton, isAlone, link, modeOf, more, remark, sensorCard, sensorState,
  state, tagLink, tally, tile, trendCard,
} from "./parts.js";
import { feedbackButtons, job, lifeCards, offsetCard } from "./records.js";

const item = (key, left, right, below) =>
  h("div.item", { "data-key": key }, h("div.line", {}, h("span", {}, left), h("span", {}, right)), below && h("p.muted", {}, below));
const name = (child) => h("span.name", {}, child);
const columns = (wide, narrow) => h("div.columns", {}, h("div.stack", {}, wide), h("div.stack", {}, narrow));
const total = (counts) => counts.reduce((sum, number) => sum + number);

function healthTiles({ health, alarms }, { counts, alone }) {
  const sources = Object.values(health.sources), up = sources.filter(({ connected }) => connected).length;
  const { broker, outbox } = health;
  const doubted = total(counts.slice(2)), worst = STATUSES[counts.findLastIndex((number) => number)];
  return h("div.tiles", {},
    tile("Alarms", alarms.standing ? count(alarms.standing) : "None",
      alarms.standing ? `${count(alarms.unacknowledged)} to acknowledge` : "standing", alarms.worst),
    doubted
      ? tile("Sensors", count(doubted), `of ${count(total(counts))} need${doubted > 1 ? "" : "s"} attention`, worst)
      : tile("Sensors", `${count(counts[0])} good`, counts[1] ? `${count(counts[1])} not yet checked` : alone ? `${count(alone)} of them alone` : `of ${count(total(counts))}`),
    tile("Sources", `${up} of ${sources.length}`, "connected", up < sources.length && "high"),
    tile("Broker", broker.connected ? "Connected" : "Lost", broker.address, !broker.connected && "high"),
    tile("Backlog", [count(outbox.backlog), h("small", {}, " waiting")],
      outbox.dropped ? `${count(outbox.dropped)} dropped at the cap` : `${bytes(outbox.size)} of ${bytes(outbox.cap)}`,
      outbox.size > 0.8 * outbox.cap && "medium"));
}

function linkCard({ sources, broker, load, shedding, overruns }) {
  const wire = (key, label, { connected, reason }, note) =>
    item(key, name(label), connected ? state("good", "Connected") : state("high", "Lost"), connected ? note : reason);
  const lostFirst = Object.entries(sources).sort(([, a], [, b]) => a.connected - b.connected);
  return card("Sources and broker",
    lostFirst.map(([label, source]) => wire(`source ${label}`, label, source,
      plural(source.tags, "tag") + (source.problems ? `, ${plural(source.problems, "problem")}` : ""))),
    wire("broker", "MQTT broker", broker, `${plural(broker.sent, "message")} sent`),
    item("agent", name("Agent"), shedding ? state("medium", "Overloaded") : state("good", `${Math.round(100 * load)} % of a core`),
      shedding ?? (overruns > 0 && `${plural(overruns, "period")} skipped`)));
}

const jobCard = ({ rows, total }) =>
  total > 0 && card("Due now", rows.map(job), h("footer", {}, plural(total, "job"), link({ view: "worklist" }, "The whole worklist")));

export function overview(view, status) {
  const assets = view.assets.rows.map((asset) =>
    item(asset.name, name(assetLink(asset.name)), tally(asset.counts), `${plural(total(asset.counts), "tag")} · ${modeOf(asset)}`));
  return [
    healthTiles(status, view),
    columns(
      [alarmCard(view.alarms, status), jobCard(view.jobs), sensorCard(view.sensors, { withAsset: true })],
      [card("Assets", assets.length ? assets : remark("No asset matches."), more(view.assets.rows, view.assets.total, "asset")), linkCard(status.health)],
    ),
  ];
}

function pager({ charts, figure }, { first_chart: first }) {
  const end = first + figure.panels.length;
  return (first > 0 || end < charts) && end > 0 && h("footer", {}, `${first + 1} to ${end} of ${count(charts)}`,
    h("button", { "data-chart": end < charts ? end : 0 }, end < charts ? "Next" : "First"));
}

function reconciliationCard({ values, chi2, dof, limit, reason }, units) {
  if (reason) return card("Reconciliation", remark(`The readings are passed on unreconciled: ${reason}.`));
  const test = limit == null ? "Nothing is left to test" : chi2 > limit ? state("medium", "Over its limit") : state("good", "Passed");
  return card("Reconciliation",
    item("global test", "Global test", test, limit != null && `χ² ${amount(chi2)} on ${plural(dof, "degree")} of freedom; the 95 % limit is ${amount(limit)}`),
    Object.entries(values).map(([label, { value, uncertainty }]) => item(`value ${label}`, name(label), value == null
      ? h("span.muted", {}, "Not observable")
      : [h("b", {}, amount(value, uncertainty)), h("small", {}, ` ± ${amount(uncertainty, uncertainty)} ${units[label]}`)])));
}

export function asset(view, status, choices) {
  const { asset: own, kpis, notices } = view;
  const empty = "This asset has no balances or KPIs. Declare them in the config to see them here.";
  return [
    h("div.heading", {}, h("h1", {}, own.name), tally(own.counts)),
    h("div.tiles", {},
      tile("Operation", modeOf(own), plural(total(own.counts), "tag")),
      kpis.map((kpi) => tile(words(kpi.name), [amount(kpi.value), h("small", {}, ` ${kpi.unit}`)],
        kpi.uncertainty > 0 ? `KPI, ± ${amount(kpi.uncertainty, kpi.uncertainty)}` : "KPI"))),
    view.alarms.total > 0 && alarmCard(view.alarms, status, feedbackButtons),
    trendCard("Balances and KPIs", view.figure, choices, empty, pager(view, choices)),
    !!view.reconciliation && reconciliationCard(view.reconciliation, view.units),
    columns(
      sensorCard(view.sensors, { withAsset: false }),
      card("Modes and notices", notices.length
        ? notices.map((notice) => h("div.item", {}, h("p", {}, notice.message), h("p.muted", {}, moment(notice.time))))
        : remark("None yet.")),
    ),
  ];
}

function verdict(sensor) {
  const { status, fault, in_service, role } = sensor;
  if (role !== "sensor") return `This ${role} informs the checks on sensors, and is never replaced.`;
  if (!in_service) return "Out of service: it is estimated from other tags where they allow, and raises no alarm.";
  if (fault === "spike") return "This one reading was a spike.";
  if (isAlone(sensor)) return "Nothing is seen against it, but no other tag checks it now: a bias or a drift would pass.";
  return {
    good: "The reading passes every check, and is published unchanged.",
    unchecked: "The agent is still learning this tag, and publishes it unchanged.",
    suspect: "The reading is in doubt, but nothing singles it out, so it is published unchanged.",
    substituted: "An estimate is published in place of the reading, with the raw value beside it.",
    bad: "There is no usable reading and no honest estimate, so no value is published.",
  }[status];
}

function serviceButtons({ asset, tag, in_service }) {
  return h("div.buttons", {},
    commandButton("Recalibrated", { command: "recalibrated", asset, tag }),
    commandButton("Relearn", { command: "relearn", asset, tag }),
    in_service
      ? commandButton("Take out of service", { command: "out_of_service", asset, tag })
      : commandButton("Return to service", { command: "in_service", asset, tag }));
}

export function tag(view, status, choices) {
  const { sensor, vouchers, life } = view;
  const figure = (value) => [amount(value, sensor.uncertainty), value != null && h("small", {}, ` ${sensor.unit}`)];
  const within = (half) => (half == null ? "" : `± ${amount(half, half)} at 95 %`);
  const off = sensor.raw != null && sensor.expected != null && sensor.raw - sensor.expected;
  return [
    h("div.heading", {}, h("h1", {}, sensor.tag), about(sensor), h("span", {}, sensorState(sensor)), h("span.muted", {}, verdict(sensor)),
      !status.read_only && sensor.role === "sensor" && serviceButtons(sensor)),
    view.alarms.total > 0 && alarmCard(view.alarms, status, feedbackButtons),
    columns([trendCard("Trend", view.figure, choices, "No reading has come yet."), sensor.role === "sensor" && offsetCard(life)], [
      card("Now",
        item("raw", "Raw", h("b", {}, figure(sensor.raw)),
          off !== false && `${amount(Math.abs(off), sensor.uncertainty)} ${off < 0 ? "below" : "above"} expected`),
        item("expected", "Expected", h("b", {}, figure(sensor.expected)), within(sensor.band)),
        item("value", "Published", h("b", {}, figure(sensor.value)), within(sensor.uncertainty)),
        sensor.reconciled != null && item("reconciled", "Reconciled", h("b", {}, figure(sensor.reconciled)))),
      card("What vouches for it",
        vouchers.length
          ? vouchers.map((peer) => item(peer.tag, name(tagLink(peer.asset, peer.tag)), sensorState(peer), peer.description))
          : remark("Only its own past. Spikes, gaps and frozen values are found, but a bias or a drift would pass.")),
    ]),
    lifeCards(life, status),
  ];
}
