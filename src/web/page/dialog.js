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

/** @param {Command} [command] */
export function ask(command) {
  pending = command;
  byId("dialog-title").textContent = command ? `${ACTIONS[command.action]}: ${command.channel}, ${spaced(command.rule ?? "")}` : "Sign in";
  byId("credentials").hidden = byId("credentials").disabled = Boolean(signedIn());
  byId("shelf").hidden = command?.action !== "shelve";
  byId("remark").hidden = !command;
  byId("comment").value = byId("password").value = byId("dialog-problem").textContent = "";
  dialog.showModal();
}

/** @param {Event} event @param {() => Promise<void>} refresh */
export async function confirm(event, refresh) {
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
