// The live view's tile for each channel.

import { isPutAside } from "./alarms.js";
import { make } from "./dom.js";
import { duration, number } from "./format.js";
/** @import { Alarm, Channel } from "./gateway.js" */

/** @param {Channel} channel @param {Alarm[]} alarms @param {boolean} cutOff @param {string} selected */
export function tile(channel, alarms, cutOff, selected) {
  const stale = cutOff || channel.stale;
  const values = stale ? {} : channel.values;
  const worst = alarms.find((alarm) => alarm.channel === channel.channel && alarm.active && !isPutAside(alarm) && !alarm.suppressed);
  const unknown = stale || channel.quality === "bad";
  const showsFrost = values.coldest_rs_pct === undefined && values.frost_point_c !== undefined;
  /** @type {[string, number | undefined, number, string][]} */
  const figures = [
    ["Dew margin", values.dew_margin_k, 1, "K"],
    channel.has_h2o2 ? ["H₂O₂", values.h2o2_ppm, 1, "ppm"] : ["Water", values.h2o_ppm, 0, "ppm"],
    ["Humidity", values.rh_pct, 1, "%RH"],
    ["Temperature", values.temperature_c, 1, "°C"],
  ];
  /** @type {typeof figures} */
  const means = [["15-minute mean", values.h2o2_15min_ppm, 2, "ppm"], ["8-hour mean", values.h2o2_8h_ppm, 2, "ppm"]];
  const usual = figures.filter((figure) => !channel.low_level && (!showsFrost || figure[1] !== undefined));
  const rows = [...usual, ...means.filter((mean) => mean[1] !== undefined)].map(([name, ...figure]) => [name, number(...figure)]);
  const [headline, unit] = channel.low_level ? [number(values.h2o2_ppm, 2), " ppm"]
    : showsFrost ? [number(values.frost_point_c, 1), " °C frost"] : [number(values.coldest_rs_pct, 1), " %RS"];
  rows.push(["Quality", stale ? "STALE" : channel.quality]);
  if (values.time_to_saturation_s) rows.push(["Saturates in", duration(values.time_to_saturation_s)]);
  if (channel.cycle && !stale) rows.push([`Cycle ${channel.cycle.id}`, channel.cycle.phases.at(-1)?.name ?? ""]);
  if (values.dose_ppm_min !== undefined) rows.push(["Dose", number(values.dose_ppm_min, 0, "ppm·min")]);
  const reasons = [...new Set(Object.values(channel.faults ?? {}))].map((reason) => {
    const inputs = Object.entries(channel.faults ?? {}).filter((fault) => fault[1] === reason).map((fault) => fault[0]);
    return `${inputs.join(", ")}: ${reason}`;
  });
  const lacksSurface = Object.keys(channel.faults ?? {}).some((input) => input.includes("."));
  const node = make(
    "button", `tile ${unknown ? "unknown" : (worst?.severity ?? "")}`,
    make("span", "label", channel.label),
    make("span", "figure", headline, make("small", "", unit)),
    ...(values.coldest_c === undefined ? [] : [make("span", "note", `${lacksSurface ? "or more: a surface is missing. Coldest known" : "at the coldest place"}, ${number(values.coldest_c, 1, "°C")}`)]),
    ...rows.map(([name, value]) => make("span", "row", make("span", "", name), make("b", "", value))),
    ...reasons.map((reason) => make("span", "note", reason)),
  );
  node.dataset.select = channel.channel;
  node.setAttribute("aria-pressed", String(channel.channel === selected));
  return node;
}
