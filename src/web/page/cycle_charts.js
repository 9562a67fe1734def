// The cycles view's charts: one cycle over an earlier one, and the drift across the last cycles.

import { cycleAxis, ELAPSED } from "./axes.js";
import { byId, patch } from "./dom.js";
import { localTime, spaced } from "./format.js";
import { query } from "./gateway.js";
import { FIELDS, lineOf, MAX_LINES, recipeLimits, spansOf } from "./lines.js";
import { Plot } from "./plot.js";
/** @import { Cycle, History } from "./gateway.js" */
/** @import { Chart } from "./drawing.js" */

const DRIFT_CYCLES = 30;

/** @type {Chart | undefined} */
let whole;
/** What the course shows, or is being fetched for. */
let shown = "";

const course = new Plot(byId("course"), zoomTo);
const drifts = ["dose", "hold", "peak"].map((name) => new Plot(byId(`drift-${name}`)));

/** @param {number[]} [range] */
function zoomTo(range) {
  byId("course-unzoom").hidden = !range;
  course.show(whole && range ? { ...whole, from: Math.max(0, range[0]), to: Math.max(1000, range[1]) } : whole);
}
byId("course-unzoom").addEventListener("click", () => zoomTo());

/** @param {Cycle} cycle @param {(limit: import("./gateway.js").Limit) => boolean} test */
const checkOf = ({ recipe, checks }, test) => checks.find(({ name }) => name === recipe?.limits.find(test)?.name);

/** @param {Cycle[]} finished Of one chamber, newest first. */
export function drawDrift(finished) {
  const cycles = finished.slice(0, DRIFT_CYCLES).reverse();
  byId("drift").hidden = cycles.length < 2;
  if (cycles.length < 2) return;
  const hold = (/** @type {Cycle} */ cycle) => checkOf(cycle, ({ kind }) => kind === "hold");
  const [newest] = finished;
  const dose = checkOf(newest, ({ kind, quantity, min }) => kind === "total" && quantity === "h2o2_ppm" && min !== undefined);
  const [unit, size] = (hold(newest)?.limit ?? 0) < 120 ? ["s", 1] : ["min", 60];
  const scaled = (/** @type {number | undefined} */ seconds) => seconds && seconds / size;
  /** @type {[string, string, (cycle: Cycle) => number | undefined, number | undefined][]} */
  const figures = [
    ["Least dose", "ppm·min", (cycle) => cycle.dose_ppm_min, dose?.limit],
    ["Hold", unit, (cycle) => scaled(hold(cycle)?.value), scaled(hold(newest)?.limit)],
    ["Peak RS", "%RS", (cycle) => cycle.peak_rs_pct, 100],
  ];
  byId("drift-hold").hidden = !cycles.some(hold);
  figures.forEach(([title, unit, of, limit], place) => {
    /** @type {number[][][]} */
    const runs = [[]];
    cycles.map(of).forEach((value, index) => (value === undefined ? runs.push([]) : runs[runs.length - 1].push([index, value])));
    const lines = [{ name: "", style: "s0", runs: runs.filter((run) => run.length) }];
    drifts[place].show({
      from: -0.4, to: cycles.length - 0.6, axis: cycleAxis(cycles.map(({ id }) => id)), dotted: true, gaps: [],
      panels: [{ title, unit, decimals: 1, lines, limits: limit === undefined ? [] : [{ limit, severity: "" }] }],
      marks: cycles.flatMap(({ verdict }, x) => (verdict && verdict !== "pass" ? [{ x, label: verdict, severity: verdict }] : [])),
    });
  });
}

/** @param {Cycle} cycle */
const channelsOf = (cycle) => Object.keys(cycle.channels ?? { [cycle.channel]: {} });

/** @param {Cycle | undefined} cycle @param {Cycle[]} finished Of its chamber. */
export async function drawCourse(cycle, finished) {
  byId("course-view").hidden = !cycle;
  if (!cycle) return;
  const labelOf = (/** @type {string} */ name) => cycle.channels?.[name].label ?? cycle.label;
  const [all, before] = [channelsOf(cycle), finished.filter(({ id }) => id < cycle.id)];
  byId("course-title").textContent = `Cycle ${cycle.id}`;
  const together = new Option(all.length > MAX_LINES ? `The first ${MAX_LINES} probes` : "All probes", "");
  patch(byId("course-probe"), [...(all.length > 1 ? [together] : []), ...all.map((name) => new Option(labelOf(name), name))]);
  patch(byId("course-over"), [new Option("Over no other", ""), ...before.map(({ id, start }) => new Option(`Over ${id}, ${localTime(start).slice(0, 16)}`, `${id}`))]);
  const names = byId("course-probe").value ? [byId("course-probe").value] : all.slice(0, MAX_LINES);
  const earlier = before.find(({ id }) => `${id}` === byId("course-over").value);
  const own = [cycle.id, earlier?.id, ...names].join();
  if (own === shown) return;
  [shown, whole] = [own, undefined];
  zoomTo();
  const wanted = [cycle, earlier].flatMap((of) => (of ? names.filter((name) => channelsOf(of).includes(name)).map((name) => ({ of, name })) : []));
  /** @type {History[]} */
  const histories = await Promise.all(wanted.map(async ({ of, name }) => (await query(`api/cycles/${of.id}/history`, { channel: name })).json()))
    .catch((error) => {
      shown = "";
      throw error;
    });
  if (own !== shown) return;
  const start = Date.parse(cycle.start);
  const lines = (/** @type {string} */ field) => wanted.map(({ of, name }, index) => lineOf(
    histories[index], field, [earlier && `${of.id}`, labelOf(name)].filter(Boolean).join(": "),
    `s${names.indexOf(name)}${of === cycle ? "" : " earlier"}`, Date.parse(of.start),
  ));
  const limits = (/** @type {string} */ field) => [...recipeLimits(cycle, field, names), ...(field === "coldest_rs_pct" ? [{ limit: 100, severity: "critical" }] : [])];
  whole = {
    from: 0, to: 1000 * Math.max(1, cycle.duration_s, earlier?.duration_s ?? 0), axis: ELAPSED,
    panels: ["coldest_rs_pct", "h2o2_ppm"].map((field) => ({ ...FIELDS[field], lines: lines(field), limits: limits(field) })),
    gaps: wanted.flatMap(({ of }, index) => (of === cycle ? spansOf(histories[index].gaps, start) : [])),
    marks: [
      ...cycle.phases.map((phase) => ({ x: Date.parse(phase.start) - start, label: phase.name })),
      ...cycle.alarms.map(({ time, rule, channel, severity }) => ({ x: Date.parse(time) - start, label: `${channel ?? cycle.channel}: ${spaced(rule)}`, severity })),
    ],
  };
  zoomTo();
}
