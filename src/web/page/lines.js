// From the gateway's histories to a chart's lines and limits.

/** @import { Cycle, History } from "./gateway.js" */
/** @import { Line } from "./drawing.js" */

/** More cannot be told apart. */
export const MAX_LINES = 8;

/** @type {Record<string, {title: string, unit: string, decimals: number, fromZero?: boolean}>} */
export const FIELDS = {
  coldest_rs_pct: { title: "Saturation", unit: "%RS", decimals: 1, fromZero: true },
  h2o2_ppm: { title: "H₂O₂", unit: "ppm", decimals: 1, fromZero: true },
  h2o2_15min_ppm: { title: "15-minute mean", unit: "ppm", decimals: 2, fromZero: true },
  rh_pct: { title: "Humidity", unit: "%RH", decimals: 1, fromZero: true },
  frost_point_c: { title: "Frost point", unit: "°C", decimals: 1 },
  dew_margin_k: { title: "Dew margin", unit: "K", decimals: 2 },
  temperature_c: { title: "Temperature", unit: "°C", decimals: 1 },
  pressure_hpa: { title: "Pressure", unit: "hPa", decimals: 2 },
  h2o_ppm: { title: "Water", unit: "ppm", decimals: 1 },
  dose_ppm_min: { title: "Dose", unit: "ppm·min", decimals: 1 },
};

/** @param {string[][]} spans @param {number} origin */
export const spansOf = (spans, origin = 0) => spans.map((span) => span.map((time) => Date.parse(time) - origin));

/** @param {History} history @param {string} field @param {string} name @param {string} style @returns {Line} */
export function lineOf(history, field, name, style, origin = 0) {
  const breaks = new Set(history.breaks[field]);
  /** @type {number[][][]} */
  const runs = [];
  for (const [time, value] of history.series[field] ?? []) {
    if (!runs.length || breaks.has(time)) runs.push([]);
    runs[runs.length - 1].push([Date.parse(time) - origin, value]);
  }
  const isOfColdest = field === "coldest_rs_pct" || field === "dew_margin_k";
  return { name, style, runs, partial: isOfColdest ? spansOf(history.surface_missing, origin) : [] };
}

/** Those that are a level of the field itself. @param {Cycle | undefined} cycle @param {string} field @param {string[]} channels */
export function recipeLimits(cycle, field, channels) {
  const own = (cycle?.recipe?.limits ?? []).filter((limit) => limit.quantity === field
    && ["hold", "throughout", "peak"].includes(limit.kind) && limit.channels.some((name) => channels.includes(name)));
  return own.flatMap(({ min, max }) => [min, max]).filter((limit) => limit !== undefined).map((limit) => ({ limit, severity: "" }));
}
