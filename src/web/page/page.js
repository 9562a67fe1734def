// Everything that comes from the gateway is set as text, never as markup.

/** @typedef {{channel: string, label: string, stale: boolean, has_h2o2: boolean, quality: string,
 *   values: Record<string, number | undefined>, faults?: Record<string, string>, cycle?: Cycle}} Channel */
/** @typedef {{time: string, channel: string, rule: string, severity: string, state: string, active: boolean,
 *   acknowledged: boolean, suppressed: boolean, value?: number, limit?: number, message?: string,
 *   shelved_until?: string}} Alarm */
/** @typedef {{id: number, label: string, start: string, end?: string, duration_s: number, dose_ppm_min: number,
 *   peak_ppm?: number, peak_rs_pct?: number, verdict?: string, phases: {name: string}[]}} Cycle */
/** @typedef {{name: string, bus: string, online: boolean, problem?: string, polls: number, overruns: number,
 *   errors: Record<string, number>, probe?: Record<string, string | number>}} Device */
/** @typedef {{name: string, connected: boolean, problem?: string, backlog_readings: number,
 *   backlog_events: number, rejected: number}} Output */
/** @typedef {{version: string, uptime_s: number, config_hash: string, devices: Device[], outputs: Output[],
 *   store: {bytes: number, dropped: number, problem?: string}}} Health */
/** @typedef {{time: string, gateway: string, channels: Channel[], alarms: Alarm[], health: Health}} State */
/** @typedef {{action: string, channel?: string, rule?: string}} Command */

const VIEWS = ["live", "alarms", "cycles", "health"];
const SEVERITIES = ["critical", "warning", "info"];
const STALE_AFTER_MS = 4000;
/** @type {Record<string, string>} */
const ACTIONS = {
  ack: "Acknowledge", reset: "Reset", shelve: "Shelve", unshelve: "Unshelve",
  disable: "Take out of service", enable: "Return to service",
};

/** @type {State | undefined} */
let state;
let heardAt = performance.now();
let selected = "";
let chartsDue = 0;
/** What the open dialog will send; nothing if it only signs in. @type {Command | undefined} */
let pending;

/** @param {string} id */
const byId = (id) => /** @type {HTMLInputElement} */ (document.getElementById(id));
const dialog = /** @type {HTMLDialogElement} */ (document.getElementById("dialog"));
const view = () => VIEWS.find((name) => location.hash === `#${name}`) ?? "live";
const signedIn = () => sessionStorage.getItem("operator");

/** @param {string} tag @param {string} className @param {...(Node | string)} children */
function make(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

/** Changes only what differs, so that a button is never replaced under a finger.
 * @param {Node} parent @param {Node[]} wanted */
function patch(parent, wanted) {
  wanted.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.appendChild(node);
    else if (old instanceof Element && node instanceof Element && old.tagName === node.tagName) {
      for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      patch(old, [...node.childNodes]);
    } else if (!old.isEqualNode(node)) old.replaceWith(node);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild?.remove();
}

/** @param {string[]} headings @param {[string, ...(Node | string)[]][]} rows Each starts with its class.
 * @param {string} ifEmpty */
function table(headings, rows, ifEmpty) {
  if (!rows.length) return make("p", "", ifEmpty);
  const body = rows.map(([className, ...cells]) => make("tr", className, ...cells.map((cell) => make("td", "", cell))));
  return make("table", "", make("tr", "", ...headings.map((heading) => make("th", "", heading))), ...body);
}

/** @param {number | undefined} value @param {number} decimals */
const number = (value, decimals, unit = "") => (value === undefined ? "–" : `${value.toFixed(decimals).replace(/^-(?=[0.]+$)/, "")} ${unit}`.trim());
/** @param {string} time */
const localTime = (time) => new Date(time).toLocaleString([], { dateStyle: "short", timeStyle: "medium", hourCycle: "h23" });
/** @param {string} name */
const spaced = (name) => name.replaceAll("_", " ");

/** @param {number} seconds */
function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

class SignInNeeded extends Error {}

/** @param {string} path @param {{body?: object, credential?: string, patience?: number}} [options] */
async function request(path, { body, credential = sessionStorage.getItem("credential") ?? "", patience = 3000 } = {}) {
  /** @type {Record<string, string>} */
  const headers = { "X-Peroxd-Page": "1", "Content-Type": "application/json" };
  if (credential) headers.Authorization = `Basic ${credential}`;
  const response = await fetch(path, {
    method: body ? "POST" : "GET", headers, body: JSON.stringify(body), signal: AbortSignal.timeout(patience),
    // The browser may remember a password from opening a report; only ours must count.
    credentials: "omit",
  });
  if (response.ok) return response;
  const reason = (await response.json().catch(() => ({}))).error ?? response.statusText;
  if (response.status !== 401) throw new Error(reason);
  sessionStorage.clear();
  throw new SignInNeeded(reason);
}

/** @param {string} name @param {string} password */
async function signIn(name, password) {
  const credential = btoa(String.fromCharCode(...new TextEncoder().encode(`${name}:${password}`)));
  await request("api/operator", { credential });
  sessionStorage.setItem("credential", credential);
  sessionStorage.setItem("operator", name);
}

/** @param {Command} [command] */
function ask(command) {
  pending = command;
  byId("dialog-title").textContent = command ? `${ACTIONS[command.action]}: ${command.channel}, ${spaced(command.rule ?? "")}` : "Sign in";
  byId("credentials").hidden = byId("credentials").disabled = Boolean(signedIn());
  byId("shelf").hidden = command?.action !== "shelve";
  byId("remark").hidden = !command;
  byId("comment").value = byId("password").value = byId("dialog-problem").textContent = "";
  dialog.showModal();
}

/** @param {Event} event */
async function confirm(event) {
  event.preventDefault();
  try {
    if (!signedIn()) await signIn(byId("name").value.trim(), byId("password").value);
    const body = pending && { ...pending, comment: byId("comment").value, duration: byId("duration").value };
    if (body) await request("api/alarms", { body, patience: 10000 });
    dialog.close();
    await refresh();
  } catch (error) {
    byId("credentials").hidden = byId("credentials").disabled = Boolean(signedIn());
    byId("dialog-problem").textContent = /** @type {Error} */ (error).message;
  }
}

/** @param {Alarm} alarm @param {string} action */
function actionButton({ channel, rule }, action) {
  const button = make("button", "", ACTIONS[action]);
  Object.assign(button.dataset, { action, channel, rule });
  return button;
}

/** @param {Alarm} alarm */
const isPutAside = (alarm) => alarm.state === "shelved" || alarm.state === "out_of_service";
/** @param {Alarm} alarm */
const needsAttention = (alarm) => alarm.state !== "normal" && !isPutAside(alarm) && !alarm.suppressed;
/** @param {Alarm} alarm */
function alarmDetail({ message, value, limit, active, state }) {
  const when = active && state !== "latched" ? "raised" : "cleared";
  return message ?? (value === undefined ? "" : `${when} at ${number(value, 1)}, limit ${limit}`);
}

/** Active before past, worse before milder, then newest first. @param {Alarm} a @param {Alarm} b */
function byUrgency(a, b) {
  /** @param {Alarm} alarm */
  const rank = (alarm) => (needsAttention(alarm) ? 0 : alarm.state === "normal" ? 40 : 20) + (alarm.active ? 0 : 10) + SEVERITIES.indexOf(alarm.severity);
  return rank(a) - rank(b) || b.time.localeCompare(a.time);
}

/** @param {Channel} channel @param {Alarm[]} alarms @param {boolean} cutOff */
function tile(channel, alarms, cutOff) {
  const stale = cutOff || channel.stale;
  const values = stale ? {} : channel.values;
  const worst = alarms.find((alarm) => alarm.channel === channel.channel && alarm.active && !isPutAside(alarm));
  const unknown = stale || channel.quality === "bad";
  const showsFrost = values.coldest_rs_pct === undefined && values.frost_point_c !== undefined;
  /** @type {[string, number | undefined, number, string][]} */
  const figures = [
    ["Dew margin", values.dew_margin_k, 1, "K"],
    channel.has_h2o2 ? ["H₂O₂", values.h2o2_ppm, 0, "ppm"] : ["Water", values.h2o_ppm, 0, "ppm"],
    ["Humidity", values.rh_pct, 1, "%RH"],
    ["Temperature", values.temperature_c, 1, "°C"],
  ];
  const rows = figures.filter((figure) => !showsFrost || figure[1] !== undefined).map(([name, ...figure]) => [name, number(...figure)]);
  rows.push(["Quality", stale ? "STALE" : channel.quality]);
  if (values.time_to_saturation_s) rows.push(["Saturates in", duration(values.time_to_saturation_s)]);
  if (channel.cycle && !stale) {
    rows.push([`Cycle ${channel.cycle.id}`, channel.cycle.phases.at(-1)?.name ?? ""], ["Dose", number(values.dose_ppm_min, 0, "ppm·min")]);
  }
  const reasons = [...new Set(Object.values(channel.faults ?? {}))].map((reason) => {
    const inputs = Object.entries(channel.faults ?? {}).filter((fault) => fault[1] === reason).map((fault) => fault[0]);
    return `${inputs.join(", ")}: ${reason}`;
  });
  const node = make(
    "button", `tile ${unknown ? "unknown" : (worst?.severity ?? "")}`,
    make("span", "label", channel.label),
    make("span", "figure", number(showsFrost ? values.frost_point_c : values.coldest_rs_pct, 1), make("small", "", showsFrost ? " °C frost" : " %RS")),
    ...(values.coldest_c === undefined ? [] : [make("span", "note", `at the coldest place, ${number(values.coldest_c, 1, "°C")}`)]),
    ...rows.map(([name, value]) => make("span", "row", make("span", "", name), make("b", "", value))),
    ...reasons.map((reason) => make("span", "note", reason)),
  );
  node.dataset.select = channel.channel;
  node.setAttribute("aria-pressed", String(channel.channel === selected));
  return node;
}

/** @param {Alarm} alarm */
function actionsFor(alarm) {
  if (alarm.state === "out_of_service") return ["enable"];
  if (alarm.state === "shelved") return ["unshelve"];
  return [...(alarm.acknowledged ? [] : ["ack"]), ...(alarm.state === "latched" ? ["reset"] : []), "shelve", "disable"];
}

/** @param {Alarm[]} alarms */
function alarmTable(alarms) {
  const shown = alarms.filter((alarm) => byId("show-all").checked || alarm.state !== "normal");
  return table(["Alarm", "State", "Detail", ""], shown.map((alarm) => {
    const notes = [spaced(alarm.state), isPutAside(alarm) && alarm.active && "active", alarm.suppressed && "suppressed",
      alarm.shelved_until && `until ${localTime(alarm.shelved_until)}`];
    return [
      needsAttention(alarm) && alarm.active ? alarm.severity : "",
      make("span", "", make("b", "", spaced(alarm.rule)), make("div", "", `${alarm.channel}, ${alarm.severity}`)),
      make("span", "", notes.filter(Boolean).join(", "), make("div", "", localTime(alarm.time))),
      alarmDetail(alarm),
      make("span", "", ...actionsFor(alarm).map((action) => actionButton(alarm, action))),
    ];
  }), "No alarms.");
}

/** @param {Health} health */
function healthTables({ devices, outputs, store, version, uptime_s, config_hash }) {
  /** @param {Record<string, string | number>} entries */
  const listed = (entries) => Object.entries(entries).map(([name, value]) => `${spaced(name)} ${value}`).join(", ");
  return [
    make("h2", "", "Devices"),
    table(["Device", "State", "Polls", "Skipped", "Errors", "Probe"], devices.map((device) => [
      device.online ? "" : "warning", `${device.name} on ${device.bus}`, device.online ? "answering" : (device.problem ?? "not heard yet"),
      `${device.polls}`, `${device.overruns}`, listed(device.errors) || "none", listed(device.probe ?? {}),
    ]), "No devices."),
    make("h2", "", "Outputs"),
    table(["Output", "State", "Backlog", "Rejected"], outputs.map((output) => [
      output.problem ? "warning" : "", output.name, output.problem ?? (output.connected ? "connected" : "connecting"),
      `${output.backlog_readings} readings, ${output.backlog_events} events`, `${output.rejected}`,
    ]), "No outputs are configured."),
    make("h2", "", "Gateway"),
    table(["Store", "Size", "Records lost", "Running", "Config"], [[
      store.problem ? "critical" : "", store.problem ?? "writing", number(store.bytes / 2 ** 20, 1, "MiB"), `${store.dropped}`,
      `peroxd ${version}, for ${duration(uptime_s)}`, make("span", "hash", config_hash.slice(0, 16)),
    ]], ""),
  ];
}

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
  const { channels, health } = state;
  const alarms = [...state.alarms].sort(byUrgency);
  const urgent = alarms.filter(needsAttention);
  const labelOf = (/** @type {string} */ name) => channels.find((channel) => channel.channel === name)?.label ?? name;
  if (!channels.some((channel) => channel.channel === selected)) selected = channels[0]?.channel ?? "";
  document.title = `${urgent.length ? `(${urgent.length}) ` : ""}${state.gateway}: peroxd`;
  byId("gateway").textContent = state.gateway;
  byId("clock").textContent = new Date(state.time).toLocaleTimeString([], { hourCycle: "h23" });
  byId("alarm-count").textContent = `${urgent.length || ""}`;
  const problems = [...health.devices, ...health.outputs, health.store].filter((part) => part.problem);
  byId("health-count").textContent = `${problems.length || ""}`;
  patch(byId("banner"), urgent.filter((alarm) => alarm.active).slice(0, 1).map((alarm) => make(
    "div", alarm.severity,
    make("span", "", make("b", "", `${alarm.severity.toUpperCase()}: ${spaced(alarm.rule)}`), ` · ${labelOf(alarm.channel)} · ${alarmDetail(alarm)}`),
    alarm.acknowledged ? spaced(alarm.state) : actionButton(alarm, "ack"),
  )));
  if (view() === "live") patch(byId("tiles"), channels.map((channel) => tile(channel, alarms, cutOff)));
  if (view() === "alarms") patch(byId("alarm-list"), [alarmTable(alarms)]);
  if (view() === "health") patch(byId("view-health"), healthTables(health));
  byId("saturation").hidden = byId("flip").hidden = !channels.find((channel) => channel.channel === selected)?.has_h2o2;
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

/** @param {string} name */
async function drawChart(name) {
  const figure = byId(name);
  const image = /** @type {HTMLImageElement} */ (figure.firstElementChild);
  if (!figure.clientWidth) return;
  const query = new URLSearchParams({
    channel: selected, width: `${figure.clientWidth}`, height: `${figure.clientHeight}`, zone: `${-new Date().getTimezoneOffset()}`,
  });
  if (byId("range").value) query.set("last", byId("range").value);
  else for (const end of ["from", "to"]) if (byId(end).value) query.set(end, new Date(byId(end).value).toISOString());
  if (byId("field").value) query.set("fields", byId("field").value);
  const svg = await (await request(`chart/${name}?${query}`, { patience: 65000 })).blob();
  if (query.get("channel") !== selected) return;
  URL.revokeObjectURL(image.src);
  image.src = URL.createObjectURL(svg);
}

async function drawCycles() {
  /** @type {Cycle[]} */
  const cycles = await (await request("api/cycles", { patience: 65000 })).json();
  patch(byId("view-cycles"), [table(["Cycle", "Channel", "Start", "Length", "Dose", "Peak", "Result", ""], cycles.map((cycle) => [
    cycle.verdict === "pass" ? "" : (cycle.verdict ?? ""), `${cycle.id}`, cycle.label, localTime(cycle.start), duration(cycle.duration_s),
    number(cycle.dose_ppm_min, 0, "ppm·min"), `${number(cycle.peak_ppm, 0, "ppm")}, ${number(cycle.peak_rs_pct, 1, "%RS")}`,
    cycle.end ? (cycle.verdict ?? "no limits") : "running",
    cycle.end ? Object.assign(make("a", "", "Report"), { href: `report/${cycle.id}`, target: "_blank" }) : "",
  ]), "No cycles yet.")]);
}

/** Reads the store no more than a tenth of the time, however long a range takes. */
async function refreshHistory() {
  const started = performance.now();
  if (started < chartsDue || !state || document.hidden) return;
  chartsDue = Infinity;
  try {
    if (view() === "live" && selected) await Promise.all(["trend", "saturation"].map(drawChart));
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
  const { action, channel, rule, select } = /** @type {Element} */ (target).closest("button")?.dataset ?? {};
  if (action) ask({ action, channel, rule });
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
byId("form").addEventListener("submit", confirm);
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
