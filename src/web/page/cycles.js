// The cycles view.

import { lotOf, noteButton } from "./chamber.js";
import { byId, make, patch, table } from "./dom.js";
import { duration, localTime, number } from "./format.js";
import { request } from "./gateway.js";
/** @import { Cycle } from "./gateway.js" */

/** The verdict, what must be said beside it, and each reason against a pass. @param {Cycle} cycle */
function result({ end, verdict, critical_alarms, alarms, checks, progress }) {
  // A record of format 1 has only the list.
  const critical = critical_alarms ?? alarms.filter((alarm) => alarm.severity === "critical" && !alarm.intended).length;
  const caveat = critical ? `, with ${critical === 1 ? "a critical alarm" : `${critical} critical alarms`}` : "";
  const against = end
    ? checks.filter((check) => check.verdict === verdict && verdict !== "pass")
    : (progress ?? []).filter((limit) => limit.state === "lost");
  return make(
    "span", "", make("b", "", end ? (verdict ?? "no limits") : "running"), make("span", "critical", caveat),
    ...against.slice(0, 3).map(({ name, text }) => make("div", "", text ? `${name}: ${text}` : name)),
  );
}

export async function drawCycles() {
  /** @type {Cycle[]} */
  const cycles = await (await request("api/cycles", { patience: 65000 })).json();
  patch(byId("view-cycles"), [table(["Cycle", "Chamber", "Start", "Length", "Dose", "Peak", "Result", ""], cycles.map((cycle) => [
    cycle.verdict === "pass" ? "" : (cycle.verdict ?? ""), `${cycle.id}`,
    make("span", "", cycle.label, make("div", "", [cycle.recipe?.name, lotOf(cycle.notes ?? [])].filter(Boolean).join(", "))),
    localTime(cycle.start), duration(cycle.duration_s),
    number(cycle.dose_ppm_min, 0, "ppm·min"), `${number(cycle.peak_ppm, 0, "ppm")}, ${number(cycle.peak_rs_pct, 1, "%RS")}`,
    result(cycle),
    make("span", "", noteButton(cycle.channel, cycle.id), cycle.end ? Object.assign(make("a", "", "Report"), { href: `report/${cycle.id}`, target: "_blank" }) : ""),
  ]), "No cycles yet.")]);
}
