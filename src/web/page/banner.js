// The banner above every view.

import { actionButton, needsAttention } from "./alarms.js";
import { make } from "./dom.js";
import { localTime, spaced } from "./format.js";
/** @import { Alarm } from "./gateway.js" */

/** The worst active alarm, and a critical one that came and went unseen.
 * @param {Alarm[]} alarms By urgency. @param {(name: string) => string} labelOf */
export function banner(alarms, labelOf) {
  const urgent = alarms.filter(needsAttention);
  const active = urgent.filter((alarm) => alarm.active);
  // One that is acknowledged must not hide its equal that is not.
  const worst = active.find((alarm) => alarm.severity === active[0].severity && !alarm.acknowledged) ?? active[0];
  const unseen = urgent.find((alarm) => !alarm.active && alarm.severity === "critical");
  const shown = [worst, unseen].filter((alarm) => alarm !== undefined);
  const others = urgent.length - shown.length;
  return shown.map((alarm, index) => make(
    "div", `${alarm.severity}${alarm.active ? "" : " past"}`,
    make(
      "span", "", make("b", "", `${alarm.severity.toUpperCase()}: ${spaced(alarm.rule)}`), " · ", make("i", "", labelOf(alarm.channel)),
      ` · ${alarm.text ?? ""}`, alarm.active ? "" : ` It ended at ${localTime(alarm.time)}.`,
    ),
    index === 0 && others > 0 ? Object.assign(make("a", "", `+${others}`), { href: "#alarms", title: "More alarms" }) : "",
    alarm.state === "acknowledged" ? alarm.state : actionButton(alarm, alarm.acknowledged ? "reset" : "ack"),
  ));
}
