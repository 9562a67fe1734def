// Numbers, times and names, as the page shows them.

/** @param {number | undefined} value @param {number} decimals */
export const number = (value, decimals, unit = "") => (value === undefined ? "–" : `${value.toFixed(decimals).replace(/^-(?=[0.]+$)/, "")} ${unit}`.trim());

let calendar = new Intl.DateTimeFormat("sv-SE", { dateStyle: "short", timeStyle: "medium" });
/** @type {string | undefined} */
let zone;

/** The site's; without one, the browser's. @param {string} [timeZone] */
export function useZone(timeZone) {
  if (timeZone === zone) return;
  zone = timeZone;
  try {
    calendar = new Intl.DateTimeFormat("sv-SE", { dateStyle: "short", timeStyle: "medium", timeZone });
  } catch {
    // A browser that lacks the zone keeps its own, which the header's offset shows.
  }
}

/** "2026-01-15 09:30:00". @param {string | number} time */
export const localTime = (time) => calendar.format(new Date(time));
/** Milliseconds east of UTC. @param {number} time */
export const offsetAt = (time) => Date.parse(`${localTime(time).replace(" ", "T")}Z`) - Math.floor(time / 1000) * 1000;
/** "+01:00". @param {number} time */
export const offsetText = (time) => `${offsetAt(time) < 0 ? "−" : "+"}${new Date(Math.abs(offsetAt(time))).toISOString().slice(11, 16)}`;
/** What was typed into a time field, for the gateway. @param {string} typed */
export const typedTime = (typed) => (zone ? typed : new Date(typed).toISOString());
/** @param {string} name */
export const spaced = (name) => name.replaceAll("_", " ");

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}
