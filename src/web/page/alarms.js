// The alarms view, and what the banner shares with it.

import { ACTIONS } from "./dialog.js";
import { byId, make, table } from "./dom.js";
import { localTime, number, spaced } from "./format.js";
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
/** @param {Alarm} alarm */
export function alarmDetail({ message, value, limit, active, state }) {
  const when = active && state !== "latched" ? "raised" : "cleared";
  return message ?? (value === undefined ? "" : `${when} at ${number(value, 1)}, limit ${limit}`);
}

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

/** @param {Alarm[]} alarms */
export function alarmTable(alarms) {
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
