// The headline figures. A tile takes its colour from the daemon's verdicts, never from limits of its own.

import { elsewhere } from "./address.js";
import { dim, element } from "./dom.js";
import { UNKNOWN, count, counted, extremes, fixed, signed } from "./format.js";
import { OPERATING_STATES } from "./security.js";
import { inWords } from "./site.js";
import { ageOf, toneOf, worst } from "./widgets.js";

export function tiles(status) {
  const makers = [
    [frequency, "events"],
    [voltage, "state"],
    [observed, "state"],
    [oscillation, "oscillations"],
    [margin, "security"],
  ];
  const figures = makers.filter(([, topic]) => status.on[topic]).map(([make]) => make(status));
  return element("div", "tiles", [...figures, sources(status)].map(tile));
}

function tile({ label, view, tone = "", value = UNKNOWN, unit = "", detail = "waiting", age, kind = "measured" }) {
  const attributes = {
    class: `tile ${kind} ${tone} ${age?.isStale ? "stale" : ""}`,
    href: view && elsewhere({ view }),
  };
  const heading = dim(label, age && [", ", age.label]);
  return element(view ? "a" : "div", attributes, heading, element("b", "", value, " ", dim(unit)), dim(detail));
}

function frequency(status) {
  const { frequency_hz, rocof_hz_s } = status.on.events;
  const tone = toneOf(status, ["frequency", "rocof"]);
  return {
    label: "Frequency",
    tone,
    value: fixed(frequency_hz, 3),
    unit: "Hz",
    detail: signed(rocof_hz_s, 3, " Hz/s"),
  };
}

function voltage(status) {
  const { state } = status.messages;
  const ends = state && extremes(state.vm_pu);
  if (!ends) return { label: "Voltage" };
  return {
    label: "Voltage",
    tone: toneOf(status, ["voltage_limit", "voltage_sag", "voltage_swell"]),
    value: `${fixed(state.vm_pu[ends.low], 3)}–${fixed(state.vm_pu[ends.high], 3)}`,
    unit: "pu",
    detail: `lowest at ${inWords(`bus:${state.bus[ends.low]}`)}`,
  };
}

function observed(status) {
  const { state } = status.messages;
  if (!state) return { label: "Buses observed" };
  return {
    label: "Buses observed",
    tone: toneOf(status, ["unobservable", "bad_data", "topology_error"]),
    value: count(state.vm_pu.filter((value) => value !== null).length),
    unit: `of ${count(state.bus.length)}`,
    detail: state.consistent ? `${counted(state.rejected.length, "channel")} rejected` : "readings disagree",
  };
}

function oscillation(status) {
  const message = status.messages.oscillations;
  const common = { label: "Ringdown", view: "dynamics", tone: toneOf(status, ["oscillation", "forced_oscillation"]) };
  if (message?.status !== "ok") return common;
  const [mode] = message.modes;
  const age = ageOf(status, "oscillations", message.time);
  if (!mode) return { ...common, age, value: "none", detail: `in the last ${fixed(message.window_s, 0)} s` };
  return {
    ...common,
    age,
    value: fixed(mode.frequency_hz, 2),
    unit: "Hz",
    detail: `${fixed(mode.damping_percent, 1)} % damping`,
  };
}

function margin(status) {
  const { security } = status.messages;
  const common = { label: "Load margin", view: "security" };
  if (!security) return common;
  const { tone = "", brief = "not ranked" } = OPERATING_STATES[security.operating_state] ?? {};
  return {
    ...common,
    age: ageOf(status, "security", security.time),
    tone: worst([tone, toneOf(status, ["voltage_stability", "contingency"])]),
    value: fixed(security.load_margin_percent, 1),
    unit: "%",
    detail: security.basis === "assumed" ? `${brief}, on assumed loads` : brief,
  };
}

function sources(status) {
  const {
    sources: { up, count: total },
    pmus,
  } = status;
  return {
    label: "Sources up",
    view: "data",
    kind: "",
    tone: toneOf(status, ["source_down", "clock_error", "overrun", "frozen_data"]),
    value: count(up),
    unit: `of ${count(total)}`,
    detail: pmus && up ? `${count(pmus.good)} of ${counted(pmus.count, "PMU")} good` : "no data",
  };
}
