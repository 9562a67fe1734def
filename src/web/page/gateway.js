// Requests to the gateway, and what they give.

/** @typedef {{channel: string, label: string, stale: boolean, has_h2o2: boolean, low_level: boolean, quality: string,
 *   values: Record<string, number | undefined>, faults?: Record<string, string>, cycle?: Cycle}} Channel */
/** @typedef {{time: string, channel: string, rule: string, severity: string, state: string, active: boolean,
 *   acknowledged: boolean, suppressed: boolean, value?: number, limit?: number, message?: string,
 *   shelved_until?: string}} Alarm */
/** @typedef {{lot?: string}} Note */
/** @typedef {{id: number, channel: string, label: string, start: string, end?: string, duration_s: number,
 *   dose_ppm_min: number, peak_ppm?: number, peak_rs_pct?: number, verdict?: string, phases: {name: string}[],
 *   recipe?: {name?: string}, notes?: Note[], critical_alarms?: number, alarms: {severity: string, intended?: boolean}[],
 *   checks: {name: string, verdict: string, text?: string}[], progress?: {name: string, state: string, text: string}[]}} Cycle */
/** @typedef {{name: string, label: string, cycle?: Cycle, notes: Note[],
 *   last?: {id: number, verdict: string, result: string, reason?: string}}} Chamber */
/** @typedef {{name: string, bus: string, online: boolean, problem?: string, polls: number, overruns: number,
 *   errors: Record<string, number>, probe?: Record<string, string | number>}} Device */
/** @typedef {{name: string, connected: boolean, problem?: string, note?: string, backlog_readings: number,
 *   backlog_events: number, rejected: number}} Output */
/** @typedef {{name: string, up: boolean, state: string, problem?: string, figures: Record<string, number>}} Service */
/** @typedef {{version: string, uptime_s: number, config_hash: string, devices: Device[], outputs: Output[], services: Service[],
 *   store: {bytes: number, days_held?: number, dropped: number, problem?: string}}} Health */
/** @typedef {{time: string, gateway: string, channels: Channel[], chambers: Chamber[], alarms: Alarm[], health: Health}} State */
/** @typedef {{action: string, channel?: string, rule?: string, cycle?: string}} Command */

export const signedIn = () => sessionStorage.getItem("operator");

export class SignInNeeded extends Error {}

/** @param {string} path @param {{body?: object, credential?: string, patience?: number}} [options] */
export async function request(path, { body, credential = sessionStorage.getItem("credential") ?? "", patience = 3000 } = {}) {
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
export async function signIn(name, password) {
  const credential = btoa(String.fromCharCode(...new TextEncoder().encode(`${name}:${password}`)));
  await request("api/operator", { credential });
  sessionStorage.setItem("credential", credential);
  sessionStorage.setItem("operator", name);
}
