// Numbers and times as an engineer would write them. Times are UTC, unless the reader asks for local.

import { wallClock, zoneName } from "./zone.js";

export const count = (number) => number.toLocaleString("en-US");
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const words = (name) => name.replaceAll("_", " ");
export const capital = (text) => text[0].toUpperCase() + text.slice(1);
export const seconds = (isoTime) => Date.parse(isoTime) / 1000;
export const moment = (time) => `${wallClock(time).slice(0, 19).replace("T", " ")} ${zoneName(time)}`;

// As many decimals as the uncertainty justifies, or else four figures.
export function amount(value, uncertainty) {
  if (value == null) return "–";
  const magnitude = (number) => Math.floor(Math.log10(Math.abs(number) || 1));
  const most = 5 - magnitude(value);
  const decimals = uncertainty > 0 ? Math.min(1 - magnitude(uncertainty), most) : most - 2;
  const text = decimals > 9 || Math.abs(value) >= 1e12 ? value.toExponential(3) : value.toFixed(Math.max(decimals, 0));
  return text.replace(/^-/, "−");
}

export const brief = (value) => (value == null ? "–" : String(Number(value.toPrecision(3))).replace(/^-/, "−"));

export function duration(seconds) {
  const [length, unit] = [[86400, "days"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.max(Math.round(seconds / length), 0)} ${unit}`;
}

export const bytes = (size) => (size < 1e6 ? `${Math.ceil(size / 1e3)} kB` : `${count(Math.round(size / 1e6))} MB`);
