// Where a chart's ticks go, and what they say.

import { localTime, offsetAt } from "./format.js";

/** @typedef {{ticks: (from: number, to: number, most: number) => [number, string][], describe: (x: number) => string}} Axis */

const TIME_STEPS_S = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 10800, 21600, 43200, 86400];

/** @param {number} from @param {number} to @param {number} step */
function multiples(from, to, step) {
  const first = Math.ceil(from / step);
  return Array.from({ length: Math.max(0, Math.floor(to / step) - first + 1) }, (_, index) => (first + index) * step);
}

/** 1, 2 or 5 times a power of ten. @param {number} least */
function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * ([1, 2, 5].find((factor) => factor * power >= least) ?? 10);
}

/** @param {number} leastMs */
const timeStep = (leastMs) => 1000 * (TIME_STEPS_S.find((step) => 1000 * step >= leastMs) ?? 86400 * Math.ceil(leastMs / 864e5));

/** @param {number} ms */
function elapsed(ms) {
  const seconds = Math.round(ms / 1000);
  const parts = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60, seconds % 60];
  return parts.map((part, index) => `${part}`.padStart(index ? 2 : 1, "0")).join(":");
}

/** @param {number} from @param {number} to @param {number} most @returns {[number, string][]} */
export function valueTicks(from, to, most) {
  const label = (/** @type {number} */ value) => (Math.abs(value) >= 1e4 ? `${+(value / 1e3).toPrecision(6)}k` : `${+value.toPrecision(6)}`);
  return multiples(from, to, roundStep((to - from) / most)).map((value) => [value, label(value)]);
}

/** Milliseconds since 1970. @type {Axis} */
export const CLOCK = {
  describe: localTime,
  ticks(from, to, most) {
    const [step, offset] = [timeStep((to - from) / most), offsetAt(from)];
    const [start, end] = step < 6e4 ? [11, 19] : step < 216e5 ? [11, 16] : step < 864e5 ? [5, 16] : [5, 10];
    // A day's tick may be an hour off once the clocks have changed.
    const noon = step < 864e5 ? 0 : 432e5;
    return multiples(from + offset, to + offset, step).map((local) => [local - offset, localTime(local - offset + noon).slice(start, end)]);
  },
};

/** Milliseconds since a cycle's start. @type {Axis} */
export const ELAPSED = {
  describe: (x) => `${elapsed(x)} into the cycle`,
  ticks: (from, to, most) => multiples(from, to, timeStep((to - from) / most)).map((x) => [x, elapsed(x)]),
};

/** Places in a list of cycles. @param {number[]} ids @returns {Axis} */
export const cycleAxis = (ids) => ({
  describe: (x) => `Cycle ${ids[Math.round(x)] ?? ""}`,
  ticks: (from, to, most) => multiples(from, to, Math.max(1, roundStep((to - from) / most))).map((x) => [x, `${ids[x] ?? ""}`]),
});
