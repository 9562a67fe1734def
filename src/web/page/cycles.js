// The cycles view.

import { lotOf, noteButton } from "./chamber.js";
import { drawCourse, drawDrift } from "./cycle_charts.js";
import { byId, make, patch, table } from "./dom.js";
import { duration, localTime, number } from "./format.js";
import { query } from "./gateway.js";
/** @import { Cycle, State } from "./gateway.js" */

let charted = 0;

/** @param {number} id */
export function chartCycle(id) {
  charted = id;
  byId("course-over").value = "";
  byId("view-cycles").scrollTop = 0;
}

/** The verdict, what must be said beside it, and each reason against a pass. @param {Cycle} cycle */
export function result({ end, verdict, critical_alarms, alarms, checks, progress }) {
  // A record of format 1 has only the list.
  const critical = critical_alarms ?? alarms.filter((alarm) => alarm.severity === "critical" && !alarm.intended).length;
  const caveat = critical ? `, with ${critical === 1 ? "a critical alarm" : `${critical} critical alarms`}` : "";
  const against = end
    ? checks.filter((check) => check.verdict === verdict && verdict !== "pass")
      .sort((a, b) => Number(b.name === "abort") - Number(a.name === "abort"))
    : (progress ?? []).filter((limit) => limit.state === "lost");
  return make(
    "span", "", make("b", "", end ? (verdict ?? "no limits") : "running"), make("span", "critical", caveat),
    ...against.slice(0, 3).map(({ name, text }) => make("div", "", text ? `${name}: ${text}` : name)),
  );
}

/** @param {Cycle} cycle */
const signatures = ({ signatures = [], notes = [] }) => signatures.map((signature) => make(
  "div", signature.meaning === "rejected" ? "fail" : "",
  `${signature.meaning} by ${signature.full_name ?? signature.operator}${signature.notes < notes.length ? ", before a later note" : ""}`,
));

/** @param {Cycle} cycle */
function actions({ id, channel, end }) {
  const [chart, sign] = [make("button", "", "Chart"), make("button", "", "Sign")];
  chart.dataset.chart = `${id}`;
  Object.assign(sign.dataset, { action: "sign", channel, cycle: id });
  const report = Object.assign(make("a", "", "Report"), { href: `report/${id}`, target: "_blank" });
  const pdf = Object.assign(make("a", "", "PDF"), { href: `report/${id}.pdf` });
  return make("span", "actions", noteButton(channel, id), ...(end ? [sign, chart, report, pdf] : []));
}

/** @param {State} state @param {(name: string) => string} labelOf */
export async function drawCycles({ channels }, labelOf) {
  const chambers = [...new Set(channels.flatMap(({ chamber }) => chamber ?? []))];
  patch(byId("cycles-chamber"), [new Option("All chambers", ""), ...chambers.map((name) => new Option(labelOf(name), name))]);
  byId("cycles-chamber").hidden = chambers.length < 2;
  const channel = byId("cycles-chamber").value;
  /** @type {Cycle[]} */
  const cycles = await (await query("api/cycles", { channel })).json();
  if (channel !== byId("cycles-chamber").value) return;
  patch(byId("cycle-list"), [table(["Cycle", "Chamber", "Start, length", "Dose, peaks", "Result", ""], cycles.map((cycle) => [
    cycle.verdict === "pass" ? "" : (cycle.verdict ?? ""), `${cycle.id}`,
    make("span", "", cycle.label, make("div", "", [cycle.recipe?.name, lotOf(cycle.notes ?? [])].filter(Boolean).join(", "))),
    make("span", "", make("time", "", localTime(cycle.start).slice(0, 16)), make("div", "", duration(cycle.duration_s))),
    make("span", "figures", number(cycle.dose_ppm_min, 0, "ppm·min"), make("div", "", `${number(cycle.peak_ppm, 0, "ppm")}, ${number(cycle.peak_rs_pct, 1, "%RS")}`)),
    make("span", "", result(cycle), ...signatures(cycle)),
    actions(cycle),
  ]), "No cycles yet.")]);
  const chosen = cycles.find(({ id }) => id === charted);
  const chamber = (chosen ?? cycles.find(({ end }) => end))?.channel ?? "";
  const finished = cycles.filter((cycle) => cycle.end && cycle.channel === chamber);
  byId("drift-title").textContent = finished.length > 1 ? `The last cycles of ${labelOf(chamber)}` : "";
  drawDrift(finished);
  await drawCourse(chosen, finished);
}
