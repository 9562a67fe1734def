// The health view.

import { make, table } from "./dom.js";
import { duration, number, spaced } from "./format.js";
/** @import { Health } from "./gateway.js" */

/** @param {Health} health */
export function healthTables({ devices, outputs, services, store, version, uptime_s, config_hash }) {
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
      output.problem ? "warning" : "", output.name, output.problem ?? (output.connected ? ["connected", output.note].filter(Boolean).join("; ") : "connecting"),
      `${output.backlog_readings} readings, ${output.backlog_events} events`, `${output.rejected}`,
    ]), "No outputs are configured."),
    ...(services.length === 0 ? [] : [
      make("h2", "", "PLC and SCADA"),
      table(["Service", "State", "Figures"], services.map((service) => [
        service.problem ? "warning" : "", spaced(service.name), service.problem ?? service.state, listed(service.figures),
      ]), ""),
    ]),
    make("h2", "", "Gateway"),
    table(["Store", "Size", "Room for", "Records lost", "Running", "Config"], [[
      store.problem ? "critical" : "", store.problem ?? "writing", number(store.bytes / 2 ** 20, 1, "MiB"),
      number(store.days_held, 1, "days"), `${store.dropped}`,
      `peroxd ${version}, for ${duration(uptime_s)}`, make("span", "hash", config_hash.slice(0, 16)),
    ]], ""),
  ];
}
