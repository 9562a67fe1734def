// A chamber's card on the live view: how its cycle stands against each limit.

import { make } from "./dom.js";
import { duration } from "./format.js";
/** @import { Chamber, Note } from "./gateway.js" */

/** @type {Record<string, string>} */
const MARKS = { met: "✓", pending: "…", lost: "✗" };

/** The lots that stand after these notes. @param {Note[]} notes */
export function lotOf(notes) {
  /** @type {string[]} */
  let lots = [];
  for (const { lot, replaces } of notes) {
    lots = lots.filter((old) => ![lot, replaces].some((named) => named?.toLowerCase() === old.toLowerCase()));
    if (lot) lots.push(lot);
  }
  return lots.join(", ");
}

/** @param {string} chamber @param {number} [cycle] */
export function noteButton(chamber, cycle) {
  const button = make("button", "", "Note");
  Object.assign(button.dataset, { action: "note", channel: chamber }, cycle && { cycle });
  return button;
}

/** @param {Chamber} chamber @param {boolean} cutOff */
export function card({ name, label, cycle, notes, last }, cutOff) {
  const lot = lotOf(cycle?.notes ?? notes);
  const facts = cycle
    ? [`Cycle ${cycle.id}`, cycle.recipe?.name, cycle.phases.at(-1)?.name, duration(cycle.duration_s), lot && `lot ${lot}`]
    : ["No cycle is running", lot && `next: lot ${lot}`];
  // A small panel shows only the first few.
  const lostFirst = [...(cycle?.progress ?? [])].sort((a, b) => Number(b.state === "lost") - Number(a.state === "lost"));
  const limits = lostFirst.map(({ name, state, text }) => make(
    "div", state === "lost" ? "fail" : "", make("b", "", `${MARKS[state]} ${name} `), text,
  ));
  const ended = last ? [make(
    "div", `last ${last.verdict === "pass" ? "" : last.verdict}`,
    "Last: ", make("b", "", `cycle ${last.id}: ${last.result}`), last.reason ? `. ${last.reason}` : "",
  )] : [];
  return make(
    "div", "chamber",
    make("div", "", make("b", "", label), noteButton(name)),
    make("div", "", cutOff ? "" : facts.filter(Boolean).join(", ")),
    make("div", "limits", ...(cutOff ? [] : limits)),
    ...ended,
  );
}
