// Keeps the gateway's state fresh, and shows it in the header and the chosen view.

import { actionButton, alarmDetail, alarmTable, byUrgency, needsAttention } from "./alarms.js";
import { card } from "./chamber.js";
import { drawCycles } from "./cycles.js";
import { ask, confirm, dialog } from "./dialog.js";
import { byId, make, patch } from "./dom.js";
import { duration, spaced } from "./format.js";
import { request, signedIn, signIn, SignInNeeded } from "./gateway.js";
import { healthTables } from "./health.js";
import { drawChart, tile } from "./live.js";
/** @import { State } from "./gateway.js" */

const VIEWS = ["live", "alarms", "cycles", "health"];
const STALE_AFTER_MS = 4000;

/** @type {State | undefined} */
let state;
let heardAt = performance.now();
let selected = "";
let chartsDue = 0;

const view = () => VIEWS.find((name) => location.hash === `#${name}`) ?? "live";

function render() {
  const silence = performance.now() - heardAt;
  const cutOff = silence > STALE_AFTER_MS;
  document.body.classList.toggle("stale", cutOff);
  byId("stale").hidden = !cutOff;
  byId("stale").textContent = `NO DATA from the gateway for ${duration(silence / 1000)}. Alarms are not being shown.`;
  byId("session").textContent = signedIn() ? `Sign out ${signedIn()}` : "Sign in";
  for (const name of VIEWS) {
    byId(`view-${name}`).hidden = name !== view();
    document.querySelector(`nav a[href="#${name}"]`)?.setAttribute("aria-current", name === view() ? "page" : "false");
  }
  if (!state) return;
  const { channels, chambers, health } = state;
  const alarms = [...state.alarms].sort(byUrgency);
  const urgent = alarms.filter(needsAttention);
  const labelOf = (/** @type {string} */ name) => channels.find((channel) => channel.channel === name)?.label
    ?? chambers.find((chamber) => chamber.name === name)?.label ?? name;
  if (!channels.some((channel) => channel.channel === selected)) selected = channels[0]?.channel ?? "";
  document.title = `${urgent.length ? `(${urgent.length}) ` : ""}${state.gateway}: peroxd`;
  byId("gateway").textContent = state.gateway;
  byId("clock").textContent = new Date(state.time).toLocaleTimeString([], { hourCycle: "h23" });
  byId("alarm-count").textContent = `${urgent.length || ""}`;
  const problems = [...health.devices, ...health.outputs, ...health.services, health.store].filter((part) => part.problem);
  byId("health-count").textContent = `${problems.length || ""}`;
  patch(byId("banner"), urgent.filter((alarm) => alarm.active).slice(0, 1).map((alarm) => make(
    "div", alarm.severity,
    make("span", "", make("b", "", `${alarm.severity.toUpperCase()}: ${spaced(alarm.rule)}`), ` · ${labelOf(alarm.channel)} · ${alarmDetail(alarm)}`),
    alarm.acknowledged ? spaced(alarm.state) : actionButton(alarm, "ack"),
  )));
  if (view() === "live") patch(byId("chambers"), chambers.map((chamber) => card(chamber, cutOff)));
  if (view() === "live") patch(byId("tiles"), channels.map((channel) => tile(channel, alarms, cutOff, selected)));
  if (view() === "alarms") patch(byId("alarm-list"), [alarmTable(alarms)]);
  if (view() === "health") patch(byId("view-health"), healthTables(health));
  const shown = channels.find((channel) => channel.channel === selected);
  byId("saturation").hidden = byId("flip").hidden = !shown?.has_h2o2 || shown.low_level;
  if (byId("flip").hidden) byId("charts").classList.remove("flipped");
  byId("flip").textContent = byId("charts").classList.contains("flipped") ? "Trend" : "Saturation chart";
}

async function refresh() {
  try {
    state = await (await request("api/state")).json();
    if (performance.now() - heardAt > STALE_AFTER_MS) chartsDue = 0;
    heardAt = performance.now();
  } catch (error) {
    // Any other failure shows as the data going stale.
    if (error instanceof SignInNeeded && !dialog.open && !state) ask();
  }
  render();
}

/** Reads the store no more than a tenth of the time, however long a range takes. */
async function refreshHistory() {
  const started = performance.now();
  if (started < chartsDue || !state || document.hidden) return;
  chartsDue = Infinity;
  try {
    if (view() === "live" && selected) await Promise.all(["trend", "saturation"].map((name) => drawChart(name, () => selected)));
    if (view() === "cycles") await drawCycles();
    byId("chart-problem").textContent = "";
  } catch (error) {
    byId("chart-problem").textContent = `The charts are not up to date: ${/** @type {Error} */ (error).message}`;
  }
  if (chartsDue === Infinity) chartsDue = started + Math.max(1000, 10 * (performance.now() - started));
}

function changed() {
  chartsDue = 0;
  byId("custom").hidden = Boolean(byId("range").value);
  render();
}

/** @param {() => Promise<void>} work @param {number} pause */
async function repeat(work, pause) {
  await work();
  setTimeout(repeat, pause, work, pause);
}

document.addEventListener("click", ({ target }) => {
  const { action, channel, rule, cycle, select } = /** @type {Element} */ (target).closest("button")?.dataset ?? {};
  if (action) ask({ action, channel, rule, cycle });
  if (select && select !== selected) {
    selected = select;
    // One channel's chart must never stand beside another's figures.
    for (const image of document.querySelectorAll("figure img")) image.removeAttribute("src");
    changed();
  }
});
byId("session").addEventListener("click", () => (signedIn() ? (sessionStorage.clear(), location.reload()) : ask()));
byId("flip").addEventListener("click", () => (byId("charts").classList.toggle("flipped"), changed()));
byId("cancel").addEventListener("click", () => dialog.close());
byId("form").addEventListener("submit", (event) => confirm(event, refresh));
for (const name of ["change", "hashchange", "resize"]) addEventListener(name, changed);

// The demo's address signs in its throwaway operator.
const invitation = /^#demo=(\w+)$/.exec(location.hash);
if (invitation) {
  history.replaceState(null, "", location.pathname);
  byId("range").value = "2min";
  await signIn("demo", invitation[1]).catch(() => ask());
}
repeat(refresh, 500);
repeat(refreshHistory, 200);
setInterval(render, 1000);
