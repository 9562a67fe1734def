// The live view's charts.

import { CLOCK } from "./axes.js";
import { byId } from "./dom.js";
import { spaced, typedTime } from "./format.js";
import { query } from "./gateway.js";
import { FIELDS, lineOf, MAX_LINES, recipeLimits, spansOf } from "./lines.js";
import { Plot } from "./plot.js";
/** @import { Channel, Entry, History, State } from "./gateway.js" */
/** @import { Mark } from "./drawing.js" */

/** @type {number[] | undefined} */
let zoom;
/** Counts the changes of what is to be shown, so that a late answer is not taken for the new. */
let wish = 0;

const image = /** @type {HTMLImageElement} */ (byId("saturation").firstElementChild);
const plot = new Plot(byId("trend"), zoomTo);

/** @param {number[]} [range] */
function zoomTo(range) {
  zoom = range;
  byId("unzoom").hidden = !range;
  byId("controls").dispatchEvent(new Event("change", { bubbles: true }));
}

/** One channel's chart must never stand beside another's figures. */
export function clearTrend() {
  wish++;
  plot.show();
  image.removeAttribute("src");
}

byId("unzoom").addEventListener("click", () => zoomTo());
byId("controls").addEventListener("change", () => wish++);
for (const id of ["range", "from", "to"]) byId(id).addEventListener("change", () => zoomTo());

function range() {
  if (zoom) return { from: new Date(zoom[0]).toISOString(), to: new Date(zoom[1]).toISOString() };
  const [from, to] = ["from", "to"].map((id) => byId(id).value && typedTime(byId(id).value));
  return byId("range").value ? { last: byId("range").value } : { from, to };
}

/** @param {Entry[]} entries @returns {Mark[]} */
const marksOf = (entries) => entries.flatMap(({ type, time, start, phase, change, rule, channel, severity }) => {
  if (type !== "alarm") return [{ x: Date.parse(start ?? time), label: phase ?? "" }];
  return change === "raised" ? [{ x: Date.parse(time), label: `${channel}: ${spaced(rule ?? "")}`, severity }] : [];
});

/** @param {State} state @param {Channel} channel */
export async function drawTrend(state, channel) {
  const [own, width] = [wish, byId("trend").clientWidth];
  if (!width) return;
  const chamber = state.chambers.find(({ name }) => name === channel.chamber);
  const others = state.channels.filter((other) => byId("together").checked && other !== channel && chamber?.channels.includes(other.channel));
  const shown = [channel, ...others].slice(0, MAX_LINES);
  const lower = byId("field").value || (channel.has_h2o2 ? "h2o2_ppm" : "frost_point_c");
  const fields = channel.low_level ? [lower] : ["coldest_rs_pct", lower];
  /** @param {Channel} it @param {object} times @returns {Promise<History>} */
  const historyOf = async (it, times) => (await query("api/history", {
    channel: it.channel, fields: [...fields, "rs_pct"].join(), points: Math.min(width, 4000), ...times,
  })).json();
  const first = await historyOf(channel, range());
  const [times, names] = [{ from: first.from, to: first.to }, shown.map((it) => it.channel)];
  const [entries, ...rest] = await Promise.all([
    query("api/events", { ...times, type: "alarm,cycle_phase,cycle_end", channel: [...names, channel.chamber].join(), limit: 500 })
      .then((it) => it.json())
      // A chamber stands for all its channels, and only some are drawn.
      .then((/** @type {import("./gateway.js").Entry[]} */ all) => all.filter((it) => [...names, channel.chamber].includes(it.channel))),
    ...shown.slice(1).map((it) => historyOf(it, times)),
  ]);
  if (own !== wish) return;
  const histories = [first, ...rest];
  const panels = fields.map((field) => ({
    ...FIELDS[field],
    ...(channel.low_level && { decimals: 2 }),
    lines: histories.map((history, index) => lineOf(history, field, shown.length > 1 ? shown[index].label : "", `s${index}`)),
    limits: [...channel.limits.filter(({ quantity }) => quantity === field), ...recipeLimits(chamber?.cycle ?? channel.cycle, field, names)],
  }));
  if (shown.length === 1 && channel.values.coldest_c !== undefined) {
    panels[0].lines[0].name = "coldest place";
    panels[0].lines.push(lineOf(first, "rs_pct", "air", "earlier"));
  }
  plot.show({ from: Date.parse(first.from), to: Date.parse(first.to), axis: CLOCK, panels, gaps: spansOf(first.gaps), marks: marksOf(entries) });
}

/** @param {Channel} channel */
export async function drawSaturation({ channel }) {
  const [own, { clientWidth: width, clientHeight: height }] = [wish, byId("saturation")];
  if (!width) return;
  const svg = await (await query("chart/saturation", { channel, width, height, ...range() })).blob();
  if (own !== wish) return;
  URL.revokeObjectURL(image.src);
  image.src = URL.createObjectURL(svg);
}
