// The journal view: past events, and the most frequent alarms.

import { byId, make, patch, table } from "./dom.js";
import { localTime, spaced } from "./format.js";
import { query } from "./gateway.js";
/** @import { Entry, State } from "./gateway.js" */

const PAGE = 100;

/** The number that the page shown starts below; none for the newest. @type {number | undefined} */
let before;
/** @type {number | undefined} */
let oldest;

byId("filters").addEventListener("input", ({ isTrusted }) => {
  if (isTrusted) before = undefined;
});
for (const id of ["newest", "older"]) {
  byId(id).addEventListener("click", () => {
    before = id === "older" ? oldest : undefined;
    byId("view-journal").scrollTop = 0;
    byId("filters").dispatchEvent(new Event("input", { bubbles: true }));
  });
}

const filters = () => ({
  ...Object.fromEntries(["type", "channel", "severity", "last", "text"].map((key) => [key, byId(`journal-${key}`).value.trim()])), before,
});

/** @param {State} state @param {(name: string) => string} labelOf */
export async function drawJournal({ channels, chambers }, labelOf) {
  const names = new Set([...chambers.map(({ name }) => name), ...channels.map(({ channel }) => channel), "gateway"]);
  patch(byId("journal-channel"), [new Option("All places", ""), ...[...names].map((name) => new Option(labelOf(name), name))]);
  const asked = filters();
  /** @type {[Entry[], {channel: string, rule: string, count: number}[]]} */
  const [entries, frequent] = await Promise.all([
    query("api/events", { ...asked, limit: PAGE }).then((it) => it.json()),
    query("api/alarms/frequent", asked).then((it) => it.json()),
  ]);
  if (JSON.stringify(asked) !== JSON.stringify(filters())) return;
  oldest = entries.at(-1)?.seq;
  [byId("older").hidden, byId("newest").hidden] = [entries.length < PAGE, !before];
  patch(byId("entries"), [table(["Time", "Place", "Event"], entries.map(({ time, channel, text, change, severity, verdict }) => [
    (change === "raised" ? severity : verdict !== "pass" && verdict) || "", make("time", "", localTime(time)), channel ? labelOf(channel) : "", text,
  ]), "No such events.")]);
  patch(byId("frequent"), [table(["Most frequent alarms", "Times"], frequent.map(({ channel, rule, count }) => [
    "", make("span", "", make("b", "", spaced(rule)), make("div", "", labelOf(channel))), `${count}`,
  ]), "No alarms in this time.")]);
}
