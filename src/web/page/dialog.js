// The dialog that signs an operator in, and confirms an action.

import { byId } from "./dom.js";
import { spaced } from "./format.js";
import { request, signedIn, signIn } from "./gateway.js";
/** @import { Command } from "./gateway.js" */

/** @type {Record<string, string>} */
export const ACTIONS = {
  ack: "Acknowledge", reset: "Reset", shelve: "Shelve", unshelve: "Unshelve",
  disable: "Take out of service", enable: "Return to service",
};

export const dialog = /** @type {HTMLDialogElement} */ (document.getElementById("dialog"));
/** What the open dialog will send; nothing if it only signs in. @type {Command | undefined} */
let pending;

/** @param {Command} command */
function title({ action, channel, rule, cycle }) {
  if (action === "note") return `Note: ${channel}${cycle ? `, cycle ${cycle}` : ""}`;
  return `${ACTIONS[action]}: ${channel}, ${spaced(rule ?? "")}`;
}

/** @param {Command} command */
function send({ action, channel, rule, cycle }) {
  const [comment, duration, lot, load] = ["comment", "duration", "lot", "load"].map((id) => byId(id).value);
  const [path, body] = action === "note"
    ? ["api/notes", { chamber: channel, cycle: cycle && Number(cycle), lot, load, comment }]
    : ["api/alarms", { action, channel, rule, comment, duration }];
  return request(path, { body, patience: 10000 });
}

/** @param {Command} [command] */
export function ask(command) {
  pending = command;
  byId("dialog-title").textContent = command ? title(command) : "Sign in";
  byId("contents").hidden = command?.action !== "note";
  byId("credentials").hidden = byId("credentials").disabled = Boolean(signedIn());
  byId("shelf").hidden = command?.action !== "shelve";
  byId("remark").hidden = !command;
  byId("lot").value = byId("load").value = byId("comment").value = byId("password").value = byId("dialog-problem").textContent = "";
  dialog.showModal();
}

/** @param {Event} event @param {() => Promise<void>} refresh */
export async function confirm(event, refresh) {
  event.preventDefault();
  try {
    if (!signedIn()) await signIn(byId("name").value.trim(), byId("password").value);
    if (pending) await send(pending);
    dialog.close();
    await refresh();
  } catch (error) {
    byId("credentials").hidden = byId("credentials").disabled = Boolean(signedIn());
    byId("dialog-problem").textContent = /** @type {Error} */ (error).message;
  }
}
