// The headline figures. A tile takes its colour from the daemon's alarms, never from limits of its own.

import { standing } from "./alarms.js";
import { $, UNKNOWN, count, counted, dim, element, extremes, fixed, show, signed, words } from "./dom.js";
import { inWords } from "./names.js";

export function showTiles(status) {
  const alarms = standing(status);
  const tone = (...kinds) => worst(alarms.filter(({ kind }) => kinds.includes(kind)).map((one) => one.severity));
  const { on, messages } = status;
  show(
    $("#tiles"),
    on.events && frequency(on.events, tone("frequency", "rocof")),
    on.state && voltage(messages.state, tone("voltage_limit", "voltage_sag", "voltage_swell")),
    on.state && observed(messages.state, tone("unobservable", "bad_data", "topology_error")),
    on.oscillations && oscillation(messages.oscillations, tone("oscillation")),
    on.security && margin(messages.security, tone("voltage_stability", "contingency")),
    sources(status, tone("source_down", "clock_error", "overrun")),
    alarmCounts(status.alarms.counts),
  );
}

const worst = (severities) => ["critical", "warning"].find((severity) => severities.includes(severity)) ?? "";

function tile(label, classes, value = UNKNOWN, unit = "", detail = "waiting") {
  return element("div", `tile ${classes}`, dim(label), element("b", "", value, " ", dim(unit)), dim(detail));
}

function frequency({ frequency_hz, rocof_hz_s }, tone) {
  return tile("Frequency", `measured ${tone}`, fixed(frequency_hz, 3), "Hz", `${signed(rocof_hz_s, 3)} Hz/s`);
}

function voltage(state, tone) {
  const ends = state && extremes(state.vm_pu);
  if (!ends) return tile("Voltage", "measured");
  const range = `${fixed(state.vm_pu[ends.low], 3)}–${fixed(state.vm_pu[ends.high], 3)}`;
  return tile("Voltage", `measured ${tone}`, range, "pu", `lowest at ${inWords(`bus:${state.bus[ends.low]}`)}`);
}

function observed(state, tone) {
  if (!state) return tile("Buses observed", "measured");
  const known = state.vm_pu.filter((value) => value !== null).length;
  const detail = state.consistent ? `${counted(state.rejected.length, "channel")} rejected` : "readings disagree";
  return tile("Buses observed", `measured ${tone}`, count(known), `of ${count(state.bus.length)}`, detail);
}

function oscillation(message, tone) {
  const mode = message?.modes[0];
  if (message?.status !== "ok") return tile("Oscillation", `measured ${tone}`);
  if (!mode) return tile("Oscillation", `measured ${tone}`, "none", "", `in the last ${fixed(message.window_s, 0)} s`);
  const damping = `${fixed(mode.damping_percent, 1)} % damping`;
  return tile("Oscillation", `measured ${tone}`, fixed(mode.frequency_hz, 2), "Hz", damping);
}

function margin(security, tone) {
  if (!security) return tile("Load margin", "measured");
  const detail = security.operating_state ? `${words(security.operating_state)} state` : security.reason ?? "";
  return tile("Load margin", `measured ${tone}`, fixed(security.load_margin_percent, 1), "%", detail);
}

function sources({ sources, pmus }, tone) {
  const detail = pmus && sources.up ? `${count(pmus.good)} of ${counted(pmus.count, "PMU")} good` : "no data";
  return tile("Sources up", tone, count(sources.up), `of ${count(sources.count)}`, detail);
}

function alarmCounts(counts) {
  const present = Object.entries(counts).filter(([, number]) => number);
  const total = present.reduce((sum, [, number]) => sum + number, 0);
  const detail = present.map(([severity, number]) => `${count(number)} ${severity}`).join(", ");
  return tile("Alarms", worst(present.map(([severity]) => severity)), count(total), "standing", detail || "all quiet");
}
