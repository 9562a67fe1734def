// Keeps the gateway's state fresh, and shows it in the header and the chosen view.

import { alarmTable, byUrgency, needsAttention } from "./alarms.js";
import { banner } from "./banner.js";
import { card } from "./chamber.js";
import { chartCycle, drawCycles } from "./cycles.js";
import { ask, confirm, dialog } from "./dialog.js";
import { byId, patch } from "./dom.js";
import { duration, localTime, offsetText, useZone } from "./format.js";
import { fetchState, signedIn, signIn, SignInNeeded, signOut } from "./gateway.js";
import { healthTables } from "./health.js";
import { drawJournal } from "./journal.js";
import { MAX_LINES } from "./lines.js";
import { tile } from "./live.js";
import { isMuffled, sound, soundLabel, toggleSound, wakeSound } from "./sound.js";
import { clearTrend, drawSaturation, drawTrend } from "./trend.js";
/** @import { State } from "./gateway.js" */

const VIEWS = ["live", "alarms", "journal", "cycles", "health"];
/** With more channels, only the selected one's tile is whole. */
const MAX_WHOLE_TILES = 2;
const STALE_AFTER_MS = 4000;

/** @type {State | undefined} */
let state;
let heardAt = performance.now();
let selected = "";
let chartsDue = 0;
/** The gateway answers, but not to a stranger. */
let isLockedOut = false;

const view = () => VIEWS.find((name) => location.hash === `#${name}`) ?? "live";
/** @param {string} name */
const labelOf = (name) => state?.channels.find(({ channel }) => channel === name)?.label
  ?? state?.chambers.find((chamber) => chamber.name === name)?.label ?? name;

function render() {
  const silence = performance.now() - heardAt;
  const cutOff = silence > STALE_AFTER_MS;
  document.body.classList.toggle("stale", cutOff);
  byId("stale").hidden = !cutOff;
  byId("stale").textContent = `${isLockedOut ? "SIGN IN: no data" : "NO DATA from the gateway"} for ${duration(silence / 1000)}. Alarms are not being shown.`;
  byId("session").textContent = signedIn() ? `Sign out ${signedIn()?.name}` : "Sign in";
  document.body.dataset.role = signedIn()?.role ?? "";
  [byId("sound").textContent, byId("sound").className] = [soundLabel(), isMuffled() ? "muffled" : ""];
  for (const name of VIEWS) {
    byId(`view-${name}`).hidden = name !== view();
    document.querySelector(`nav a[href="#${name}"]`)?.setAttribute("aria-current", name === view() ? "page" : "false");
  }
  if (!state) return;
  const { channels, chambers, health } = state;
  const alarms = [...state.alarms].sort(byUrgency);
  const urgent = alarms.filter(needsAttention);
  const calls = (/** @type {string} */ severity) => urgent.some((alarm) => !alarm.acknowledged && alarm.severity === severity && (alarm.active || severity === "critical"));
  sound(calls("critical") || cutOff ? 3 : Number(calls("warning")));
  if (!channels.some((channel) => channel.channel === selected)) selected = channels[0]?.channel ?? "";
  document.title = `${urgent.length ? `(${urgent.length}) ` : ""}${state.gateway}: peroxd`;
  byId("gateway").textContent = state.gateway;
  byId("clock").textContent = `${localTime(state.time).slice(11)} ${offsetText(Date.parse(state.time))}`;
  byId("alarm-count").textContent = `${urgent.length || ""}`;
  const problems = [...health.devices, ...health.outputs, ...health.services, health.store].filter((part) => part.problem);
  byId("health-count").textContent = `${problems.length || ""}`;
  patch(byId("banner"), banner(alarms, labelOf));
  byId("tiles").classList.toggle("many", channels.length > MAX_WHOLE_TILES);
  if (view() === "live") patch(byId("chambers"), chambers.map((chamber) => card(chamber, cutOff)));
  if (view() === "live") patch(byId("tiles"), channels.map((channel) => tile(channel, alarms, cutOff, selected)));
  if (view() === "alarms") patch(byId("alarm-list"), [alarmTable(alarms, labelOf)]);
  if (view() === "health") patch(byId("view-health"), healthTables(health));
  const shown = channels.find((channel) => channel.channel === selected);
  const probes = chambers.find(({ name }) => name === shown?.chamber)?.channels.length ?? 0;
  byId("together-choice").hidden = probes < 2;
  byId("together-name").textContent = probes > MAX_LINES ? `${MAX_LINES} of ${probes} probes` : "All probes";
  byId("ack-all").hidden = alarms.filter((alarm) => !alarm.acknowledged).length < 2;
  byId("saturation").hidden = byId("flip").hidden = !shown?.has_h2o2 || shown.low_level;
  if (byId("flip").hidden) byId("charts").classList.remove("flipped");
  byId("flip").textContent = byId("charts").classList.contains("flipped") ? "Trend" : "Saturation";
}

async function refresh() {
  try {
    state = await fetchState();
    isLockedOut = false;
    useZone(state.time_zone);
    if (performance.now() - heardAt > STALE_AFTER_MS) chartsDue = 0;
    heardAt = performance.now();
  } catch (error) {
    // Any other failure shows as the data going stale.
    if (error instanceof SignInNeeded && !dialog.open && !isLockedOut) ask();
    isLockedOut = error instanceof SignInNeeded;
  }
  render();
}

/** Reads the store no more than a tenth of the time, however long a range takes. */
async function refreshHistory() {
  const started = performance.now();
  if (started < chartsDue || !state || document.hidden) return;
  chartsDue = Infinity;
  try {
    const channel = state.channels.find((it) => it.channel === selected);
    if (view() === "live" && channel) await Promise.all([drawTrend(state, channel), drawSaturation(channel)]);
    if (view() === "journal") await drawJournal(state, labelOf);
    if (view() === "cycles") await drawCycles(state, labelOf);
    byId("problem").textContent = "";
  } catch (error) {
    byId("problem").textContent = `This view is not up to date: ${/** @type {Error} */ (error).message}`;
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
  const { action, channel, rule, cycle, select, chart } = /** @type {Element} */ (target).closest("button")?.dataset ?? {};
  if (action) ask({ action, channel, rule, cycle });
  if (chart) chartCycle(Number(chart));
  if (select && select !== selected) {
    selected = select;
    clearTrend();
  }
  wakeSound();
  if (chart || select) changed();
});
byId("sound").addEventListener("click", toggleSound);
byId("session").addEventListener("click", () => (signedIn() ? signOut().then(() => location.reload()) : ask()));
byId("flip").addEventListener("click", () => (byId("charts").classList.toggle("flipped"), changed()));
byId("cancel").addEventListener("click", () => dialog.close());
byId("form").addEventListener("submit", (event) => confirm(event, refresh).then(changed));
for (const name of ["change", "input", "hashchange", "resize"]) addEventListener(name, changed);

// The demo's address signs in its throwaway operator.
const invitation = /^#demo=(\w+)$/.exec(location.hash);
if (invitation) {
  history.replaceState(null, "", location.pathname);
  byId("range").value = "2min";
  await signIn("demo", invitation[1]).catch(() => ask());
}
wakeSound();
repeat(refresh, 500);
repeat(refreshHistory, 200);
setInterval(render, 1000);
