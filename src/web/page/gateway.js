// Requests to the gateway, and what they give.

/** @typedef {{channel: string, label: string, stale: boolean, has_h2o2: boolean, low_level: boolean, quality: string,
 *   values: Record<string, number | undefined>, faults?: Record<string, string>, cycle?: Cycle, chamber?: string,
 *   limits: {quantity: string, limit: number, severity: string}[]}} Channel */
/** @typedef {{time: string, channel: string, rule: string, severity: string, state: string, active: boolean,
 *   acknowledged: boolean, suppressed: boolean, text?: string, shelved_until?: string}} Alarm */
/** @typedef {{lot?: string, replaces?: string, load?: string, comment?: string, operator: string, via: string, time: string, later?: boolean}} Note */
/** @typedef {{operator: string, full_name?: string, meaning: string, notes: number}} Signature */
/** @typedef {{name: string, quantity: string, kind: string, min?: number, max?: number, channels: string[]}} Limit */
/** @typedef {{id: number, channel: string, label: string, start: string, end?: string, duration_s: number,
 *   dose_ppm_min: number, peak_ppm?: number, peak_rs_pct?: number, verdict?: string, phases: {name: string, start: string}[],
 *   recipe?: {name?: string, limits: Limit[]}, notes?: Note[], signatures?: Signature[], critical_alarms?: number,
 *   channels?: Record<string, {label: string}>,
 *   alarms: {time: string, rule: string, channel?: string, severity: string, intended?: boolean}[],
 *   checks: {name: string, verdict: string, limit: number, value?: number, text?: string}[],
 *   progress?: {name: string, state: string, text: string}[]}} Cycle */
/** @typedef {{name: string, label: string, channels: string[], cycle?: Cycle, notes: Note[],
 *   last?: {id: number, verdict: string, result: string, reason?: string}}} Chamber */
/** @typedef {{name: string, bus: string, online: boolean, problem?: string, polls: number, overruns: number,
 *   errors: Record<string, number>, probe?: Record<string, string | number>}} Device */
/** @typedef {{name: string, connected: boolean, problem?: string, note?: string, backlog_readings: number,
 *   backlog_events: number, rejected: number}} Output */
/** @typedef {{name: string, up: boolean, state: string, problem?: string, figures: Record<string, number>}} Service */
/** @typedef {{version: string, uptime_s: number, config_hash: string, devices: Device[], outputs: Output[], services: Service[],
 *   store: {bytes: number, days_held?: number, dropped: number, problem?: string}}} Health */
/** @typedef {{name: string, role: string}} Operator */
/** @typedef {{time: string, time_zone?: string, gateway: string, channels: Channel[], chambers: Chamber[], alarms: Alarm[],
 *   health: Health, operator: Operator | null}} State */
/** @typedef {{from: string, to: string, series: Record<string, [string, number][] | undefined>,
 *   breaks: Record<string, string[] | undefined>, gaps: string[][], surface_missing: string[][]}} History */
/** @typedef {{seq: number, time: string, type: string, text: string, channel?: string, severity?: string, change?: string,
 *   rule?: string, phase?: string, start?: string, verdict?: string, suppressed?: boolean}} Entry */
/** @typedef {{action: string, channel?: string, rule?: string, cycle?: string}} Command */

/** @type {Operator | null} */
let operator = null;
export const signedIn = () => operator;

/** Someone has used the page since the last request, so the session is not idle. */
let wasTouched = false;
for (const name of ["pointerdown", "keydown", "wheel"]) addEventListener(name, () => (wasTouched = true), { capture: true, passive: true });

export class SignInNeeded extends Error {}

/** @param {string} path @param {{body?: object, method?: string, timeout?: number}} [options] */
export async function request(path, { body, method = body ? "POST" : "GET", timeout = 3000 } = {}) {
  const headers = { "X-Peroxd-Page": "session", "Content-Type": "application/json", ...(wasTouched ? { "X-Peroxd-Active": "1" } : {}) };
  wasTouched = false;
  const response = await fetch(path, { method, headers, body: JSON.stringify(body), signal: AbortSignal.timeout(timeout) });
  if (response.ok) return response;
  const reason = (await response.json().catch(() => ({}))).error ?? response.statusText;
  throw response.status === 401 ? new SignInNeeded(reason) : new Error(reason);
}

/** From the store, which may take long. Empty values are left out.
 * @param {string} path @param {Record<string, string | number | undefined>} asked */
export function query(path, asked) {
  const given = Object.entries(asked).filter((entry) => entry[1]).map(([key, value]) => [key, `${value}`]);
  return request(`${path}?${new URLSearchParams(given)}`, { timeout: 65000 });
}

/** @returns {Promise<State>} */
export async function fetchState() {
  const before = operator;
  try {
    const state = await (await request("api/state")).json();
    // An answer that set out before a sign-in must not undo it.
    if (operator === before) operator = state.operator;
    return state;
  } catch (error) {
    if (error instanceof SignInNeeded && operator === before) operator = null;
    throw error;
  }
}

/** The gateway answers with a cookie; the password is kept nowhere. @param {string} name @param {string} password */
export async function signIn(name, password) {
  operator = await (await request("api/session", { body: { name, password }, timeout: 10000 })).json();
}

export const signOut = () => request("api/session", { method: "DELETE" });
