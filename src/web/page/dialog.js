// The dialog that signs an operator in, and confirms an action.

import { result } from "./cycles.js";
import { byId, make } from "./dom.js";
import { localTime, spaced } from "./format.js";
import { query, request, signedIn, signIn } from "./gateway.js";
/** @import { Command, Cycle } from "./gateway.js" */

/** @type {Record<string, string>} */
export const ACTIONS = {
  ack: "Acknowledge", reset: "Reset", shelve: "Shelve", unshelve: "Unshelve",
  disable: "Take out of service", enable: "Return to service",
};

export const dialog = /** @type {HTMLDialogElement} */ (document.getElementById("dialog"));
/** What the open dialog will send; nothing if it only signs in. @type {Command | undefined} */
let pending;
/** How many notes it shows to a reviewer. While it shows none, only a cycle without notes can be signed. */
let notesShown = 0;

dialog.addEventListener("close", () => (byId("password").value = ""));

/** @param {Command} command */
function title({ action, channel, rule, cycle }) {
  if (action === "note") return `Note: ${channel}${cycle ? `, cycle ${cycle}` : ""}`;
  if (!channel) return "Acknowledge all alarms";
  return action === "sign" ? `Sign cycle ${cycle} of ${channel}` : `${ACTIONS[action]}: ${channel}, ${spaced(rule ?? "")}`;
}

/** @param {Command} command @param {string} password */
function send({ action, channel, rule, cycle }, password) {
  const [comment, duration, lot, old, load, meaning] = ["comment", "duration", "lot", "old-lot", "load", "meaning"].map((id) => byId(id).value);
  const post = (/** @type {string} */ path, /** @type {object} */ body) => request(path, { body, timeout: 12000 });
  if (action === "sign") return post("api/signatures", { cycle: Number(cycle), meaning, comment, password, notes: notesShown });
  const change = lot.trim() ? { lot, replaces: old } : { withdraw: old };
  if (action === "note") return post("api/notes", { chamber: channel, cycle: cycle && Number(cycle), ...change, load, comment });
  return post("api/alarms", { action, channel, rule, comment, duration });
}

/** A field that is hidden must not be required. @param {string} id @param {boolean} isWanted */
function offer(id, isWanted) {
  byId(id).hidden = byId(id).disabled = !isWanted;
}

function offerCredentials() {
  offer("identity", !signedIn());
  offer("proof", !signedIn() || pending?.action === "sign");
}

/** What a reviewer is about to sign, as the record has it now. */
async function showSubject() {
  const own = pending;
  if (own?.action !== "sign") return;
  /** @type {Cycle[]} */
  const cycles = await query("api/cycles", { channel: own.channel }).then((it) => it.json(), () => []);
  const cycle = cycles.find(({ id }) => `${id}` === own.cycle);
  if (!cycle || own !== pending) return;
  notesShown = cycle.notes?.length ?? 0;
  byId("subject").replaceChildren(result(cycle), ...(cycle.notes ?? []).map(({ time, later, operator, via, lot, replaces, load, comment }) => make(
    "div", "", make("b", "", [lot && `lot ${lot}`, replaces && `lot ${replaces} taken off`, load && `load ${load}`, comment].filter(Boolean).join("; ")),
    ` ${localTime(time)}${later ? ", after the cycle" : ""}, by ${via === "web" ? `${operator} (signed in)` : `“${operator}” (${via}; name as typed)`}`,
  )));
}

/** @param {Command} [command] */
export function ask(command) {
  const action = command?.action;
  [pending, notesShown] = [command, 0];
  byId("dialog-title").textContent = command ? title(command) : "Sign in";
  byId("subject").replaceChildren();
  showSubject();
  offerCredentials();
  offer("contents", action === "note");
  offer("review", action === "sign");
  byId("shelf").hidden = action !== "shelve";
  byId("remark").hidden = !command;
  byId("remark-name").textContent = action === "disable" ? "Reason" : "Comment, or the reason";
  byId("comment").required = action === "disable";
  for (const id of ["lot", "old-lot", "load", "comment", "meaning", "password"]) byId(id).value = "";
  byId("dialog-problem").textContent = "";
  dialog.showModal();
}

/** @param {Event} event @param {() => Promise<void>} refresh */
export async function confirm(event, refresh) {
  event.preventDefault();
  const password = byId("password").value;
  [byId("password").value, byId("confirm").disabled] = ["", true];
  try {
    if (!signedIn() && password) await signIn(byId("name").value.trim(), password);
    if (pending) await send(pending, password);
    dialog.close();
  } catch (error) {
    byId("dialog-problem").textContent = /** @type {Error} */ (error).message;
    showSubject();
  }
  byId("confirm").disabled = false;
  await refresh();
  offerCredentials();
}
