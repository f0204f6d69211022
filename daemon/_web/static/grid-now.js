// The latest state, as arrays parallel to the network's buses and branches.

import { site, thingsOf } from "./site.js";
import { worst } from "./widgets.js";

const HEAVY_PERCENT = 90;
let latest = {};

export function gridNow(status) {
  const { network } = site;
  if (latest.status !== status || latest.network !== network)
    latest = { status, network, grid: workedOut(status, network) };
  return latest.grid;
}

function workedOut(status, network) {
  const unknown = network.bus.map(() => null);
  const message = status.messages.state?.bus.length === unknown.length ? status.messages.state : {};
  const { vm_pu = unknown, va_deg = unknown, sigma_pu = unknown, basis = unknown } = message;
  const { observability = unknown, p_from_mw = [], loading_percent = [], open_branches } = status.on.state ?? {};
  const open = new Set(open_branches);
  const style = (name, k) => {
    if (open.has(name)) return "open";
    if (p_from_mw[k] == null) return "unknown";
    return loading_percent[k] > 100 ? "overloaded" : loading_percent[k] > HEAVY_PERCENT ? "heavy" : "normal";
  };
  return {
    ...{ vm_pu, sigma_pu, p_from_mw, loading_percent },
    footing: unknown.map((_, k) => (basis[k] && basis[k] !== "pmu" ? basis[k] : observability[k])),
    angle_deg: relativeAngles(va_deg),
    styles: network.branch.map(style),
    rings: rings(status.alarmed),
  };
}

/** The PMUs' angles turn together off nominal frequency, so they are shown against their mean. */
function relativeAngles(angles_deg) {
  const sum = (part) => angles_deg.reduce((total, one) => total + (one === null ? 0 : part((one * Math.PI) / 180)), 0);
  const mean_deg = (Math.atan2(sum(Math.sin), sum(Math.cos)) * 180) / Math.PI;
  return angles_deg.map((one) => (one === null ? null : ((one - mean_deg + 540) % 360) - 180));
}

/** One for each place that has an alarm: the `buses` amid which it lies, and the worst `severity` there. */
function rings(alarmed) {
  const places = new Map();
  for (const [subject, severity] of Object.values(alarmed).flatMap(Object.entries)) {
    for (const { buses } of thingsOf(subject).filter((thing) => thing.buses.length)) {
      places.set(String(buses), { buses, severity: worst([severity, places.get(String(buses))?.severity]) });
    }
  }
  return [...places.values()];
}
