// Numbers, times and names, as the page shows them.

/** @param {number | undefined} value @param {number} decimals */
export const number = (value, decimals, unit = "") => (value === undefined ? "–" : `${value.toFixed(decimals).replace(/^-(?=[0.]+$)/, "")} ${unit}`.trim());
/** @param {string} time */
export const localTime = (time) => new Date(time).toLocaleString([], { dateStyle: "short", timeStyle: "medium", hourCycle: "h23" });
/** @param {string} name */
export const spaced = (name) => name.replaceAll("_", " ");

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}
