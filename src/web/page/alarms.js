// The alarms view, and what the banner shares with it.

import { ACTIONS } from "./dialog.js";
import { byId, make, table } from "./dom.js";
import { localTime, spaced } from "./format.js";
/** @import { Alarm } from "./gateway.js" */

const SEVERITIES = ["critical", "warning", "info"];

/** @param {Alarm} alarm @param {string} action */
export function actionButton({ channel, rule }, action) {
  const button = make("button", "", ACTIONS[action]);
  Object.assign(button.dataset, { action, channel, rule });
  return button;
}

/** @param {Alarm} alarm */
export const isPutAside = (alarm) => alarm.state === "shelved" || alarm.state === "out_of_service";
/** @param {Alarm} alarm */
export const needsAttention = (alarm) => alarm.state !== "normal" && !isPutAside(alarm) && !alarm.suppressed;

/** Active before past, worse before milder, then newest first. @param {Alarm} a @param {Alarm} b */
export function byUrgency(a, b) {
  /** @param {Alarm} alarm */
  const rank = (alarm) => (needsAttention(alarm) ? 0 : alarm.state === "normal" ? 40 : 20) + (alarm.active ? 0 : 10) + SEVERITIES.indexOf(alarm.severity);
  return rank(a) - rank(b) || b.time.localeCompare(a.time);
}

/** @param {Alarm} alarm */
function actionsFor(alarm) {
  if (alarm.state === "out_of_service") return ["enable"];
  if (alarm.state === "shelved") return ["unshelve"];
  return [...(alarm.acknowledged ? [] : ["ack"]), ...(alarm.state === "latched" ? ["reset"] : []), "shelve", "disable"];
}

/** @param {Alarm[]} alarms @param {(name: string) => string} labelOf */
export function alarmTable(alarms, labelOf) {
  const shown = alarms.filter((alarm) => byId("show-all").checked || alarm.state !== "normal");
  return table(["Alarm", "State", "What to do", ""], shown.map((alarm) => {
    const notes = [spaced(alarm.state), isPutAside(alarm) && alarm.active && "active", alarm.suppressed && "suppressed",
      alarm.shelved_until && `until ${localTime(alarm.shelved_until)}`];
    return [
      needsAttention(alarm) ? alarm.severity : "",
      make("span", "", make("b", "", spaced(alarm.rule)), make("div", "", `${labelOf(alarm.channel)}, ${alarm.severity}`)),
      make("span", "", notes.filter(Boolean).join(", "), make("div", "", localTime(alarm.time))),
      alarm.text ?? "",
      make("span", "", ...actionsFor(alarm).map((action) => actionButton(alarm, action))),
    ];
  }), "No alarms.");
}
