// Draws the figures of figures.py with Plotly, for the live page and the report alike.

import { wallClock, zone } from "./zone.js";

const STATUSES = ["good", "unchecked", "suspect", "substituted", "bad"];
const INK = "#22282e", MUTED = "#5d6670", FAINT = "#98a1aa", GRID = "#e6e9ec";
const BAND = "rgba(120,132,144,0.2)", SPAN = "rgba(226,150,20,0.11)";
const ESTIMATE = "#1663c7", DOUBT = "#b86200", ALARM = "#c1271d";
const OWN = { color: INK, width: 1.2 }, PEERS = ["#4f9a94", "#9c86c4", "#b3a05c", "#8fa9c4"];
const HEIGHTS = { reading: 230, agreement: 120, quantity: 130, offset: 170 };
const HEADING = 40, STACKED = 84, FOOT = 44; // pixels above each panel, the same on a phone, and below the last
const LEGEND = 560, LETTER = 7, TICK = 85; // pixels for a full legend with the margins, a letter and a time

// Plotly reads a subset of HTML in its labels, and a tag's name must stay text.
const literal = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

const cut = (text, most) => (text.length > most ? `${text.slice(0, most)}…` : text);

const trace = (name, x, y, line, more) => ({
  type: "scatter", mode: "lines", name: literal(name), x, y, line, yhoverformat: ".6~g", ...more,
});

// One closed outline for each unbroken stretch, so that a gap stays a gap.
function bandOutline(x, centre, half) {
  const outline = { x: [], y: [] };
  let stretch = [];
  for (let i = 0; i <= x.length; i++) {
    if (centre[i] != null && half[i] != null) {
      stretch.push(i);
    } else if (stretch.length) {
      const back = [...stretch].reverse();
      outline.x.push(...stretch.map((k) => x[k]), ...back.map((k) => x[k]), null);
      outline.y.push(...stretch.map((k) => centre[k] + half[k]), ...back.map((k) => centre[k] - half[k]), null);
      stretch = [];
    }
  }
  return outline;
}

// A band that is wide while the agent learns must not flatten the readings.
function readingRange(panel) {
  const values = [...panel.raw, ...panel.value].filter((value) => value != null);
  if (!values.length) return undefined;
  const bands = panel.band.filter((band) => band != null).sort((a, b) => a - b);
  const widest = 3 * (bands[bands.length >> 1] ?? 0);
  panel.expected.forEach((centre, i) => {
    const half = panel.band[i];
    if (centre != null && half != null && half <= widest) values.push(centre - half, centre + half);
  });
  const low = Math.min(...values), high = Math.max(...values);
  const margin = 0.08 * (high - low) || 1e-3 * Math.abs(high) || 1;
  return [low - margin, high + margin];
}

function readingPanel(panel) {
  const x = panel.time.map(wallClock);
  const status = panel.status.map((code) => STATUSES[code]);
  const only = (wanted, values) => values.map((value, i) => (status[i] === wanted ? value : null));
  const lone = (i) => status[i - 1] !== status[i] && status[i + 1] !== status[i];
  const band = bandOutline(x, panel.expected, panel.band);
  const range = readingRange(panel);
  const traces = [
    trace("95 % band", band.x, band.y, { width: 0 }, { fill: "toself", fillcolor: BAND, hoverinfo: "skip" }),
    trace("Expected", x, panel.expected, { color: FAINT, width: 1, dash: "dot" }),
    trace("Raw", x, panel.raw, OWN),
    trace("Published estimate", x, only("substituted", panel.value), { color: ESTIMATE, width: 2.4 }, {
      mode: "lines+markers",
      marker: { symbol: "diamond", size: x.map((_, i) => (lone(i) ? 7 : 0)), opacity: 1, line: { width: 0 } },
    }),
    trace("Suspect", x, only("suspect", panel.raw), {}, {
      mode: "markers", marker: { color: DOUBT, symbol: "triangle-up", size: 5 },
    }),
    trace("No value", x, only("bad", x.map(() => (range ? range[0] + 0.03 * (range[1] - range[0]) : 0))), {}, {
      mode: "markers", marker: { color: ALARM, symbol: "x", size: 5 }, hoverinfo: "name",
    }),
  ];
  return {
    title: panel.title,
    note: panel.unit,
    traces: traces.filter(({ y }) => y.some((value) => value != null)),
    axis: { range },
    crowded: true,
  };
}

// Distances are squeezed beyond the band, so that it stays readable beside a gross fault.
function agreementPanel(panel) {
  const squeeze = (bands) => (bands == null ? null : Math.asinh(bands));
  const traces = panel.lines.map(({ name, time, value }, i) =>
    trace(cut(name, 20), time.map(wallClock), value.map(squeeze), i ? { color: PEERS[i - 1], width: 0.9 } : OWN,
      { customdata: value, hovertemplate: "%{customdata:.1f} bands", legendrank: i })).reverse();
  const reach = Math.max(squeeze(2), ...traces.flatMap(({ y }) => y.map(Math.abs))) * 1.1;
  const ticks = reach < 3 ? [-4, -1, 1, 4] : reach < 5 ? [-10, -1, 1, 10] : [-1000, -10, 10, 1000];
  return {
    title: "Against its peers",
    note: "distance from expected, in bands",
    traces,
    axis: { range: [-reach, reach], tickvals: ticks.map(squeeze), ticktext: ticks.map(String) },
    shade: [squeeze(-1), squeeze(1)],
  };
}

function quantityPanel({ title, unit, line, around_zero }) {
  return {
    title,
    note: unit,
    traces: [trace(title, line.time.map(wallClock), line.value, OWN, { showlegend: false })],
    axis: around_zero ? { rangemode: "tozero", zeroline: true, zerolinecolor: FAINT } : {},
  };
}

function offsetPanel({ title, unit, line, uncertainty, tolerance }) {
  const x = line.time.map(wallClock), band = bandOutline(x, line.value, uncertainty), ends = [x[0], x.at(-1)];
  const traces = [
    trace("95 % band", band.x, band.y, { width: 0 }, { fill: "toself", fillcolor: BAND, hoverinfo: "skip" }),
    trace("Offset", x, line.value, { ...OWN, width: 1.8 }),
  ];
  if (tolerance != null) {
    traces.push(trace("Tolerance", [...ends, null, ...ends], [tolerance, tolerance, null, -tolerance, -tolerance],
      { color: DOUBT, width: 1.2, dash: "dash" }, { hoverinfo: "skip" }));
  }
  return { title, note: `offset${unit && `, ${unit}`}`, traces, axis: { rangemode: "tozero", zeroline: true, zerolinecolor: FAINT }, crowded: true };
}

const PANELS = { reading: readingPanel, agreement: agreementPanel, quantity: quantityPanel, offset: offsetPanel };

function timeRange(figure) {
  const lines = figure.panels.flatMap((panel) => panel.lines ?? panel.line ?? panel);
  const ends = lines.flatMap(({ time }) => (time.length ? [time[0], time.at(-1)] : []));
  return ends.length ? [Math.min(...ends), Math.max(...ends)] : null;
}

// Plotly would space the ticks by the clock, and so pile them up at the cuts.
function withoutGaps(gaps, [first, last], ticks) {
  const length = gaps.reduce((sum, [start, end]) => sum - (end - start), last - first);
  const timeAt = (share) =>
    gaps.reduce((time, [start, end]) => (start < time ? time + end - start : time), first + share * length);
  return {
    rangebreaks: gaps.map(([start, end]) => ({ bounds: [start + 1e-3, end - 1e-3].map(wallClock) })),
    tickvals: Array.from({ length: ticks }, (_, i) => wallClock(timeAt((i + 0.5) / ticks))),
    tickformat: "%H:%M<br>%b %-d, %Y",
  };
}

// Fault spans, mode changes and gaps, across all panels. Crowded labels are left out.
function overlays({ spans, marks, gaps }, [first, last], top, width) {
  const shown = (time) => gaps.reduce((sum, [start, end]) => sum - (end <= time ? end - start : 0), time - first);
  const cuts = gaps.map(([start]) => ({ label: "gap", time: start }));
  const shapes = [], annotations = [];
  const across = { xref: "x", yref: "paper", y0: 0, y1: top, layer: "below" };
  const label = (text, time, color, place) => {
    const share = shown(time) / shown(last);
    if (annotations.some((other) => other.y === place.y && Math.abs(other.share - share) < TICK / width)) return;
    annotations.push({
      share, text: literal(text), x: wallClock(time), xref: "x", yref: "paper", showarrow: false,
      xanchor: share > 1 - TICK / width ? "right" : "left", font: { size: 11, color }, ...place,
    });
  };
  for (const span of spans) {
    const start = Math.max(span.start, first), end = Math.min(span.end ?? last, last);
    if (start > end) continue;
    shapes.push({ ...across, type: "rect", x0: wallClock(start), x1: wallClock(end), fillcolor: SPAN, line: { width: 0 } });
    label(span.label, start, DOUBT, { y: top, yanchor: "top" });
  }
  for (const { label: text, time } of [...marks, ...cuts].filter(({ time }) => time >= first && time <= last)) {
    shapes.push({ ...across, type: "line", x0: wallClock(time), x1: wallClock(time), line: { color: FAINT, width: 1, dash: "dash" } });
    label(text, time, MUTED, { y: 0, yanchor: "bottom" });
  }
  return { shapes, annotations: annotations.map(({ share, ...annotation }) => annotation) };
}

// On a narrow screen, the legend goes below the title.
const isNarrow = (element) => element.clientWidth < 1.4 * LEGEND;
const headingOf = (element) => (isNarrow(element) ? STACKED : HEADING);

export const heightOf = (element, figure, stretch = 1) =>
  figure.panels.reduce((sum, { type }) => sum + HEIGHTS[type] * stretch + headingOf(element), FOOT);

export function draw(element, figure, stretch = 1) {
  const range = timeRange(figure);
  if (!range) return undefined;
  const height = heightOf(element, figure, stretch), inner = height - FOOT;
  const width = element.clientWidth, narrow = isNarrow(element), heading = headingOf(element);
  const ticks = Math.min(Math.max(Math.floor((width - 72) / TICK), 2), 8);
  element.style.height = `${height}px`; // on a resize, Plotly takes its size from the element
  const layout = {
    height,
    margin: { l: 58, r: 14, t: 0, b: FOOT },
    font: { family: getComputedStyle(element).fontFamily, size: 11, color: MUTED },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    hovermode: "x unified",
    hoverlabel: { bgcolor: "#fff", bordercolor: GRID, namelength: 40 },
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    showlegend: true,
    xaxis: {
      type: "date", range: range.map(wallClock), anchor: "free", position: 0, gridcolor: GRID,
      ...(figure.gaps.length ? withoutGaps(figure.gaps, range, ticks) : {}),
      tickangle: 0, nticks: ticks + 1, hoverformat: `%Y-%m-%d %H:%M:%S${zone.local ? "" : " UTC"}`,
    },
    ...overlays(figure, range, 1 - heading / inner, width),
  };
  const data = [];
  let top = inner;
  figure.panels.forEach((source, i) => {
    const { title, note, traces, axis, shade, crowded } = PANELS[source.type](source);
    const room = Math.max((width - (narrow ? 0 : crowded ? LEGEND : 280)) / LETTER - note.length, 18);
    const id = i ? i + 1 : "";
    top -= heading;
    const bottom = top - HEIGHTS[source.type] * stretch, y = top / inner;
    layout[`yaxis${id}`] = {
      domain: [Math.max(bottom / inner, 0), y], gridcolor: GRID, zeroline: false, nticks: 6,
      exponentformat: "e", ticklabelstandoff: 6, ...axis,
    };
    layout[`legend${id}`] = {
      orientation: "h", x: narrow ? 0 : 1, xanchor: narrow ? "left" : "right", y, yanchor: "bottom", traceorder: "normal", itemwidth: 30,
      ...(narrow && crowded ? { entrywidth: 0.33, entrywidthmode: "fraction", font: { size: 10 } } : {}),
    };
    layout.annotations.push({
      text: `<b>${literal(cut(title, room))}</b>  <span style="color:${MUTED}">${literal(note)}</span>`,
      xref: "paper", yref: "paper", x: 0, y, xanchor: "left", yanchor: "bottom", yshift: narrow ? STACKED - 28 : 4, xshift: narrow ? -48 : 0,
      showarrow: false, font: { size: 12, color: INK },
    });
    if (shade) {
      layout.shapes.push({
        type: "rect", xref: "paper", yref: `y${id}`, x0: 0, x1: 1, y0: shade[0], y1: shade[1],
        fillcolor: BAND, line: { width: 0 }, layer: "below",
      });
    }
    data.push(...traces.map((one) => ({ ...one, name: narrow && crowded ? one.name.replace(" estimate", "") : one.name, yaxis: `y${id}`, legend: `legend${id}` })));
    top = bottom;
  });
  return Plotly.react(element, data, layout, { responsive: true, displayModeBar: false, showTips: false });
}
