// The cycles view.

import { byId, make, patch, table } from "./dom.js";
import { duration, localTime, number } from "./format.js";
import { request } from "./gateway.js";
/** @import { Cycle } from "./gateway.js" */

export async function drawCycles() {
  /** @type {Cycle[]} */
  const cycles = await (await request("api/cycles", { patience: 65000 })).json();
  patch(byId("view-cycles"), [table(["Cycle", "Channel", "Start", "Length", "Dose", "Peak", "Result", ""], cycles.map((cycle) => [
    cycle.verdict === "pass" ? "" : (cycle.verdict ?? ""), `${cycle.id}`, cycle.label, localTime(cycle.start), duration(cycle.duration_s),
    number(cycle.dose_ppm_min, 0, "ppm·min"), `${number(cycle.peak_ppm, 0, "ppm")}, ${number(cycle.peak_rs_pct, 1, "%RS")}`,
    cycle.end ? (cycle.verdict ?? "no limits") : "running",
    cycle.end ? Object.assign(make("a", "", "Report"), { href: `report/${cycle.id}`, target: "_blank" }) : "",
  ]), "No cycles yet.")]);
}
