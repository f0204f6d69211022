// One bus, branch, generator or PMU: its place, its values, its plots, its alarms and its instruments.

import { address } from "./address.js";
import { alarmsPanel } from "./alarms.js";
import { cardPlots } from "./card-plots.js";
import { FOOTINGS } from "./colours.js";
import { get, getMessage } from "./daemon.js";
import { pmusTable } from "./data.js";
import { badge, dim, element, joined, note } from "./dom.js";
import { linesPanel, suspectsTable, transformersPanel } from "./equipment.js";
import { fixed, scaled, signed } from "./format.js";
import { gridNow } from "./grid-now.js";
import { calibrationPanel } from "./instruments.js";
import { KINDS, linked, named, site, split } from "./site.js";
import { facts, panel, resultPanel, state, table, toneOf, withSigma } from "./widgets.js";

const FACTS = { bus: busFacts, branch: branchFacts, generator: generatorFacts, pmu: pmuFacts };

export const cardView = {
  load: async (status) => ({
    card: await get(`card?subject=${encodeURIComponent(address().subject ?? "")}`),
    transformers: await getMessage(status, "transformers"),
    parameters: await getMessage(status, "parameters"),
    calibration: await getMessage(status, "calibration"),
  }),
  draw({ status, card, transformers, parameters, calibration }) {
    const thing = site.things.get(card.subject);
    if (!thing)
      return {
        above: panel(
          { title: "Not found", kind: "" },
          note(`“${card.subject}” is not in the network file, nor among the PMUs that have reported.`),
        ),
      };
    const branches =
      { bus: () => site.network.branchesAt[thing.position], branch: () => [thing.position] }[thing.kind]?.() ?? [];
    const isOwn = ({ branch }) => branches.some((k) => site.network.branch[k] === branch);
    const suspects = parameters?.suspects.filter(isOwn) ?? [];
    const title = `${KINDS[thing.kind]} ${thing.label}`;
    return {
      above: element(
        "div",
        "heading",
        element("h2", "", thing.name || title),
        thing.name && element("span", "dim", title),
      ),
      map: { marked: [thing.subject] },
      beside: [
        panel({ id: "values", title: "Now" }, facts(FACTS[thing.kind](thing, card.values, status))),
        alarmsPanel(status, card.alarms, []),
      ],
      plots: cardPlots(thing, card, status),
      below: [
        thing.kind === "bus" && panel({ id: "branches", title: "Branches" }, branchesTable(status, branches)),
        card.lines.length > 0 && linesPanel(status, card.lines),
        transformers?.transformers.some(isOwn) && transformersPanel(status, transformers, isOwn),
        suspects.length > 0 &&
          resultPanel(status, "parameters", parameters, { title: "Model audit" }, () => ["", suspectsTable(suspects)]),
        panel(
          { id: "channels", title: "Channels", kind: "measured half" },
          card.channels.length ? channelsTable(card.channels) : note("No PMU measures here."),
        ),
        card.pmus.length > 0 &&
          panel({ id: "pmus", title: "Data quality", kind: "measured half" }, pmusTable(status, card.pmus)),
        calibrationPanel(
          status,
          calibration,
          card.channels.map(({ subject }) => subject),
        ),
      ],
    };
  },
};

const power = (p_mw, q_mvar) => p_mw != null && `${fixed(p_mw, 1)} MW, ${fixed(q_mvar, 1)} Mvar`;
const busAt = (position) => linked(`bus:${site.network.bus[position]}`);

function busFacts({ position }, values, status) {
  const { network } = site;
  const grid = gridNow(status);
  const base_kv = network.base_kv[position];
  const generators = network.generator.filter((_, k) => network.generator_position[k] === position);
  const footing = FOOTINGS[grid.footing[position]];
  return [
    ["Voltage", [withSigma(values.vm_pu, values.sigma_pu, 4), " pu"]],
    ["In kV", base_kv > 0 && [fixed(scaled(values.vm_pu, base_kv), 1), dim(` of ${base_kv} nominal`)]],
    ["Limits", `${fixed(network.minimum_pu[position], 2)} to ${fixed(network.maximum_pu[position], 2)} pu`],
    ["Angle", [signed(grid.angle_deg[position], 1, "°"), dim(" from the grid's mean")]],
    ["Injection", power(values.p_mw, values.q_mvar)],
    ["Rests on", footing?.meaning ?? "nothing: it is not estimated"],
    [
      "Generators",
      generators.length > 0 &&
        joined(
          generators.map((label) => linked(`generator:${label}`)),
          ", ",
        ),
    ],
  ];
}

function loading(status, position) {
  const { styles, loading_percent } = gridNow(status);
  if (styles[position] === "open") return badge("open");
  const tone = { heavy: "warning", overloaded: "critical" }[styles[position]];
  const text = loading_percent[position] == null ? null : `${fixed(loading_percent[position], 0)} %`;
  return tone ? badge(text, tone) : text;
}

function branchFacts({ position, buses, subject }, values, status) {
  const { is_transformer, rating_mva } = site.network;
  const heat = toneOf(status, ["conductor_temperature"], subject);
  return [
    [is_transformer[position] ? "Transformer" : "Line", ["from ", busAt(buses[0]), " to ", busAt(buses[1])]],
    ["Into its first end", power(values.p_from_mw, values.q_from_mvar) || "not known"],
    ["Into its second", power(values.p_to_mw, values.q_to_mvar)],
    ["Uncertain by", values.sigma_mva != null && fixed(values.sigma_mva, 1, " MVA")],
    ["Loading", loading(status, position)],
    ["Rating", rating_mva[position] > 0 ? fixed(rating_mva[position], 0, " MVA") : "none in the network file"],
    ["Conductor", heat !== "" && badge("overheated", heat)],
  ];
}

function generatorFacts({ label, buses }, values, { messages: { generators }, off }) {
  const k = generators?.generator.indexOf(label) ?? -1;
  if (k < 0)
    return [
      ["At", busAt(buses[0])],
      ["Rotor", `not followed: ${off.generators ?? "it lacks machine data or a PMU"}`],
    ];
  return [
    ["At", busAt(buses[0])],
    ["Filter", state(generators.reason[k] ?? generators.status[k])],
    ["Swing", signed(values.swing_deg, 1, "°")],
    ["Rotor angle", [withSigma(values.delta_deg, values.delta_sigma_deg, 1), "°"]],
    ["Speed", [withSigma(values.speed_pu, values.speed_sigma_pu, 5), " pu"]],
    ["Shaft power", [withSigma(values.mechanical_power_mw, values.mechanical_power_sigma_mw, 0), " MW"]],
    [
      "Field voltage",
      values.field_voltage_pu != null && [withSigma(values.field_voltage_pu, values.field_voltage_sigma_pu, 2), " pu"],
    ],
  ];
}

function pmuFacts({ position, buses }, values) {
  return [
    ["At", buses.length > 0 && busAt(buses[0])],
    ["Source", site.directory.source[position]],
    ["Frequency", fixed(values.frequency_hz, 3, " Hz")],
    ["ROCOF", signed(values.rocof_hz_s, 3, " Hz/s")],
    ["STAT", values.stat != null && `0x${values.stat.toString(16).padStart(4, "0").toUpperCase()}`],
  ];
}

function branchesTable(status, positions) {
  const { network } = site;
  const { p_from_mw } = gridNow(status);
  const columns = {
    "Branch:": (k) => named(`branch:${network.branch[k]}`),
    "Kind:": (k) => (network.is_transformer[k] ? "transformer" : "line"),
    "Flow, MW": (k) => (p_from_mw[k] == null ? null : fixed(Math.abs(p_from_mw[k]), 1)),
    "Towards:": (k) =>
      p_from_mw[k] ? busAt(p_from_mw[k] > 0 ? network.to_position[k] : network.from_position[k]) : null,
    Loading: (k) => loading(status, k),
  };
  return table(columns, positions);
}

function channelsTable(channels) {
  const magnitude = ({ magnitude: size, is_current, nominal_volts }) => {
    if (size === null) return null;
    if (is_current) return fixed(size, 1, " A");
    return [
      size < 1000 ? fixed(size, 2, " V") : fixed(size / 1000, 2, " kV"),
      nominal_volts && dim(` ${fixed(size / nominal_volts, 3)} pu`),
    ];
  };
  const columns = {
    "Channel:": ({ subject }) => split(subject)[1],
    Magnitude: magnitude,
    "Angle, °": ({ angle_deg }) => fixed(angle_deg, 1),
    ...(site.network && {
      "Measures:": ({ measures, is_rejected }) => [
        measures ? linked(measures) : dim("not mapped"),
        is_rejected && [" ", badge("rejected", "warning")],
      ],
    }),
  };
  return table(columns, channels);
}
