// Asks the agent for the current view once a second, and says so when it gets no answer.

import { aimTrial, save, sendCommand, sendTrial, showTrial } from "./actions.js";
import { Refusal, Silence, get, hasToken, keepToken } from "./api.js";
import { draw } from "./charts.js";
import { h, update } from "./dom.js";
import { moment, plural } from "./format.js";
import { assetLink, state } from "./parts.js";
import * as records from "./records.js";
import * as live from "./views.js";
import { zone } from "./zone.js";

const PACE = 1000; // ms
const FIRST_ROWS = { tags: 50, alarms: 6, assets: 10, pasts: 20, deeds: 20, first_chart: 0 };
const VIEWS = { ...live, worklist: records.worklist, history: records.history, alarm: records.alarm };
const find = (selector) => document.querySelector(selector);
const choices = { search: "", seconds: null, ...FIRST_ROWS };
const drawn = new WeakMap(); // what each plot shows, since drawing it again is slow
let timer, asked = 0, heard = null, shown = null, plotly, dragging = false;

function place() {
  const query = new URLSearchParams(location.hash.slice(1));
  const asset = query.get("asset"), tag = asset === null ? null : query.get("tag");
  const named = ["worklist", "history", "alarm"].find((view) => view === query.get("view"));
  const view = named ?? (tag !== null ? "tag" : asset !== null ? "asset" : "overview");
  return { asset, tag, view, id: query.get("id") ?? "", since: query.get("since") ?? "" };
}

function warn(kind, text) {
  document.body.className = kind ?? "";
  find("#banner").hidden = !kind;
  update(find("#banner"), text);
}

function showFrame(status, { asset, tag }) {
  const { alarms } = status;
  update(find("#trail"), h("a", { href: "#" }, status.agent), asset !== null && asset !== "_agent" && assetLink(asset), tag !== null && h("span", {}, tag));
  update(find("#pulse"),
    alarms.standing > 0 && h("a", { href: "#" }, state(alarms.worst, plural(alarms.standing, "alarm"))),
    h("span", {}, `${status.trouble ? "Stalled" : "Live"} · ${moment(status.now)}`));
  document.title = `${alarms.standing ? `(${alarms.standing}) ` : ""}${tag ?? asset ?? status.agent} · Tagwarden`;
  warn(status.trouble && "stalled", status.trouble && `${status.trouble} The values below are not current.`);
}

// A drag names each end of the new range, which a double-click does not.
function holdWhileZoomed(plot) {
  plot.on("plotly_relayout", (change) => {
    const ranges = Object.keys(change).filter((key) => key.includes("range"));
    if (ranges.length) plot.classList.toggle("zoomed", ranges.some((key) => key.endsWith("[0]")));
  });
}

// Plotly is 5 MB, so it is fetched only when a plot is first wanted.
async function showFigure(selector, figure) {
  if (!figure?.panels.length) return;
  plotly ??= new Promise((resolve, reject) => {
    const script = Object.assign(h("script", { src: "static/plotly.min.js" }), { onload: resolve });
    script.onerror = () => {
      plotly = null;
      reject(new Silence());
    };
    document.head.append(script);
  });
  await plotly;
  const plot = find(selector);
  if (!plot || dragging || plot.classList.contains("zoomed")) return;
  const first = !plot.on, content = JSON.stringify([figure, zone, plot.clientWidth]);
  if (drawn.get(plot) === content) return;
  drawn.set(plot, content);
  if ((await draw(plot, figure, place().tag === null ? 1 : 1.15)) && first) holdWhileZoomed(plot);
}

function clearView() {
  document.querySelectorAll(".plot").forEach((plot) => window.Plotly?.purge(plot));
  find("#view").replaceChildren();
}

async function show(turn) {
  const where = place(), hash = location.hash;
  const status = await get("status");
  heard = status.now;
  choices.seconds ??= status.demo ? 120 : 900;
  showFrame(status, where);
  if (status.demo) await showTrial();
  const view = await get(where.view, { ...choices, asset: where.asset ?? "", tag: where.tag ?? "", id: where.id, since: where.since });
  if (turn !== asked) return;
  if (shown !== hash) {
    clearView();
    aimTrial(where);
    scrollTo(0, 0);
    shown = hash;
  }
  update(find("#view"), VIEWS[where.view](view, status, choices));
  await showFigure("#plot", view.figure);
  await showFigure("#life", view.life?.figure);
}

function explain(error) {
  if (error instanceof Silence) {
    warn("lost", `The agent does not answer. ${heard ? `What you see is from ${moment(heard)}.` : ""} Trying again…`);
    update(find("#pulse"), state("high", "No contact"));
    document.title = "No contact · Tagwarden";
    return;
  }
  if (!(error instanceof Refusal)) throw error;
  warn(null);
  clearView();
  if (error.status === 401) {
    find("#login").hidden = false;
    find("#refusal").hidden = !hasToken();
  } else {
    update(find("#view"), h("div.card.tile", {}, error.message, " ", h("a", { href: "#" }, "Back to the overview")));
  }
}

async function refresh() {
  const turn = ++asked;
  clearTimeout(timer);
  try {
    await show(turn);
  } catch (error) {
    if (turn === asked) explain(error);
  } finally {
    if (turn === asked && find("#login").hidden) timer = setTimeout(refresh, document.hidden || place().view === "alarm" ? 10 * PACE : PACE);
  }
}

addEventListener("hashchange", () => {
  Object.assign(choices, FIRST_ROWS, { search: "" });
  refresh();
});
document.addEventListener("visibilitychange", refresh);

// Redrawing would tear a zoom box out of the reader's hand.
addEventListener("pointerdown", ({ target }) => (dragging = Boolean(target.closest(".plot"))), true);
for (const type of ["pointerup", "pointercancel"]) addEventListener(type, () => (dragging = false), true);

find("#view").addEventListener("input", ({ target }) => {
  choices.search = target.value;
  refresh();
});

find("#view").addEventListener("click", async ({ target }) => {
  const { command, seconds, more, chart, download } = target.dataset;
  if (command) await sendCommand(JSON.parse(command));
  else if (download) await save(download);
  else if (seconds) choices.seconds = Number(seconds);
  else if (chart) choices.first_chart = Number(chart);
  else if (more) choices[`${more}s`] = Math.min(choices[`${more}s`] * 4, 1000);
  else return;
  find("#plot")?.classList.remove("zoomed");
  refresh();
});

find("#trial").addEventListener("submit", async (event) => {
  event.preventDefault();
  await sendTrial(event.submitter.value);
  refresh();
});

find("#login").addEventListener("submit", (event) => {
  event.preventDefault();
  keepToken(event.target.token.value);
  event.target.reset();
  event.target.hidden = true;
  refresh();
});

function setZone(local) {
  zone.local = local;
  localStorage.setItem("zone", local ? "local" : "utc");
  find("#zone").textContent = local ? "Local" : "UTC";
  document.querySelectorAll(".zoomed").forEach((plot) => plot.classList.remove("zoomed"));
  refresh();
}

find("#zone").addEventListener("click", () => setZone(!zone.local));
setZone(localStorage.getItem("zone") === "local");
