// Whether times are shown in UTC, as in every payload, or in the reader's own zone.

export const zone = { local: false };

const minutesAhead = (seconds) => (zone.local ? -new Date(seconds * 1000).getTimezoneOffset() : 0);

// As ISO 8601, with no zone.
export const wallClock = (seconds) => new Date((seconds + 60 * minutesAhead(seconds)) * 1000).toISOString().slice(0, -1);

export function zoneName(seconds = Date.now() / 1000) {
  const ahead = minutesAhead(seconds), minutes = Math.abs(ahead) % 60;
  if (!ahead) return "UTC";
  return `UTC${ahead > 0 ? "+" : "−"}${Math.floor(Math.abs(ahead) / 60)}${minutes ? `:${minutes}` : ""}`;
}
