// The tables under the plots: one for each analytic's latest message, and the health of the data.

import {
  $, badge, count, counted, dim, element, fixed, note, shape, showPanel, signed, table, timeOfDay, words,
} from "./dom.js";
import * as named from "./names.js";

const MOST_ROWS = 30;
const GAUGE_PERCENT = 30;
const TONES = {
  good: ["ok", "good", "tracking", "streaming", "solved", "on"],
  warning: ["predicting", "restarted", "unsynchronised", "invalid", "frozen", "idle", "absent", "identified", "grouped"],
  critical: ["wiring error", "did_not_converge", "down"],
};
const PANELS = { generators, oscillations, security, parameters, transformers };

export function showTables(status) {
  $("#lines").hidden = !status.on.lines;
  for (const [topic, panel] of Object.entries(PANELS)) {
    const message = status.messages[topic];
    $(`#${topic}`).hidden = !status.on[topic];
    showPanel(topic, ...(message ? panel(message) : ["", note("Waiting for the first result.")]));
  }
  $("#signals").hidden = !status.signals.length;
  showPanel("signals", "", ...status.signals.map(signals));
  showPanel("sources", ...sources(status.sources));
  showPanel("pmus", ...(status.pmus ? pmus(status.pmus) : ["", note("None has reported yet.")]));
  showPanel("analytics", "", analytics(status));
}

const state = (name) => badge(words(name), Object.keys(TONES).find((tone) => TONES[tone].includes(name)));
const firstOf = (shown, total, which) => (shown < total ? `${shown} of ${count(total)}, ${which} first` : "");
const withSigma = (value, sigma, decimals) => [fixed(value, decimals), sigma != null && dim(` σ ${fixed(sigma, decimals)}`)];

/** On one line, with the whole reason under the pointer. */
function explained(status, reason) {
  const node = element("div", "clipped", state(status), reason && dim(`: ${reason}`));
  return Object.assign(node, { title: reason ?? "" });
}

/** To as many decimals as the interval's width supports. */
function interval(estimate) {
  if (estimate?.value == null) return null;
  const { value, low, high } = estimate;
  const decimals = Math.max(0, Math.min(6, 1 - Math.floor(Math.log10(high - low || 1e-3))));
  return [fixed(value, decimals), dim(` (${fixed(low, decimals)} to ${fixed(high, decimals)})`)];
}

/** An interval against the network file's value, which is the tick in the middle. */
function gauged(estimate, design) {
  if (estimate?.value == null || !design) return interval(estimate);
  const x = (value) => 36 + 34 * Math.max(-1, Math.min(1, ((value / design - 1) * 100) / GAUGE_PERCENT));
  const [left, right] = [x(estimate.low), x(estimate.high)].sort((one, other) => one - other);
  const gauge = shape(
    "svg",
    { class: "gauge", width: 72, height: 14 },
    shape("title", {}, `The network file has ${design.toPrecision(4)}; the scale is ±${GAUGE_PERCENT} %`),
    shape("path", { class: "scale", d: "M2 7h68M36 0v14" }),
    shape("rect", { class: "range", x: left, y: 3, width: right - left, height: 8, rx: 2 }),
    shape("circle", { class: "value", cx: x(estimate.value), cy: 7, r: 2.5 }),
  );
  return [...interval(estimate), gauge];
}

export function showLines({ statuses = {} }, lines, bus) {
  const tally = Object.entries(statuses).filter(([, number]) => number).map(([name, number]) => `${count(number)} ${name}`);
  const scope = bus === null ? tally.join(", ") : `at ${named.inWords(`bus:${bus}`)}`;
  const hasTemperature = lines.some((line) => line.temperature_c);
  const columns = {
    "Line:": (line) => named.branch(line.branch),
    "R, Ω": (line) => gauged(line.r_ohm, line.design?.r_ohm),
    "X, Ω": (line) => gauged(line.x_ohm, line.design?.x_ohm),
    "B, µS": (line) => gauged(line.b_us, line.design?.b_us),
    ...(hasTemperature && { "Conductor, °C": (line) => interval(line.temperature_c) }),
    "Status:": (line) => explained(line.status, line.reason),
  };
  showPanel(
    "lines",
    `${scope}. Intervals at 95 %, drawn against the network file's value`,
    lines.length ? table(columns, lines) : note("No estimate yet."),
  );
}

function generators(message) {
  const all = [...message.generator.keys()];
  const size = (k) => Math.abs(message.swing_deg[k] ?? 0);
  const rows = all.length > MOST_ROWS ? all.sort((one, other) => size(other) - size(one)).slice(0, MOST_ROWS) : all;
  const columns = {
    "Generator:": (k) => named.generator(message.generator[k]),
    "Swing, °": (k) => signed(message.swing_deg[k], 1),
    "Rotor angle, °": (k) => withSigma(message.delta_deg[k], message.delta_sigma_deg[k], 1),
    "Speed, pu": (k) => fixed(message.speed_pu[k], 5),
    "Shaft, MW": (k) => withSigma(message.mechanical_power_mw[k], message.mechanical_power_sigma_mw[k], 0),
    "Filter:": (k) => state(message.reason[k] ?? message.status[k]),
  };
  return [firstOf(rows.length, all.length, "the widest swings"), table(columns, rows)];
}

function oscillations({ status, window_s, modes }) {
  if (status !== "ok") return ["", note("Waiting for enough data since the start, a gap or a switching.")];
  const place = ({ station, pmu }) => station || `PMU ${pmu}`;
  const columns = {
    "Frequency, Hz": (mode) => withSigma(mode.frequency_hz, mode.frequency_sigma_hz, 3),
    "Damping, %": (mode) => withSigma(mode.damping_percent, mode.damping_sigma_percent, 1),
    Amplitude: (mode) => fixed(1000 * mode.amplitude, 1, ` m${mode.amplitude_unit}`),
    "Strongest at:": ({ where }) => {
      const against = where.find(({ angle_deg }) => Math.abs(angle_deg) > 120);
      return [place(where[0]), against && dim(` against ${place(against)}`)];
    },
  };
  const content = modes.length ? table(columns, modes) : note("No mode stands out of the noise.");
  return [`in the last ${fixed(window_s, 0)} s`, content];
}

function security(message) {
  if (!message.contingencies) return ["", note(message.reason ?? "Not ranked yet.")];
  const consequences = ({ violation_count, violations, islanded_buses, lost_load_mw, blinds }) => [
    violation_count && `${counted(violation_count, "limit")} broken, worst at ${named.inWords(violations[0].subject)}`,
    islanded_buses.length && `cuts off ${counted(islanded_buses.length, "bus", "es")}`,
    lost_load_mw && `${fixed(lost_load_mw, 0)} MW of load lost`,
    blinds.length && `blinds ${counted(blinds.length, "bus", "es")}`,
  ];
  const columns = {
    "Outage:": (one) => named.branch(one.outage),
    "Power flow:": (one) => state(one.status),
    "Load margin, %": (one) => (one.load_factor == null ? null : fixed(100 * (one.load_factor - 1), 1)),
    "Consequences:": (one) => consequences(one).filter(Boolean).join("; ") || null,
  };
  const { contingencies_insecure: insecure, contingencies_studied: studied, contingencies_time: time } = message;
  return [
    `${count(insecure)} of ${count(studied)} studied are insecure, as of ${timeOfDay(time)}`,
    table(columns, message.contingencies.slice(0, MOST_ROWS)),
  ];
}

function parameters({ suspects, bad_meters, tested, untestable, window_s, threshold }) {
  if (threshold === null) return ["", note("The window holds no usable data yet.")];
  const columns = {
    "Suspect:": (one) => [`${one.parameter} of `, named.branch(one.branch)],
    "File, pu": (one) => one.model_pu.toPrecision(4),
    "PMUs, pu": (one) => gauged(one.estimate_pu, one.model_pu),
    "Score, σ": (one) => fixed(one.score, 1),
    "Verdict:": (one) => state(one.status),
  };
  const meters = bad_meters.slice(0, MOST_ROWS).map(({ meter }) => meter).join(", ");
  return [
    `${counted(tested, "parameter")} tested over ${fixed(window_s, 0)} s, ${count(untestable)} untestable`,
    suspects.length ? table(columns, suspects.slice(0, MOST_ROWS)) : note("No tested parameter disagrees with the PMUs."),
    meters && note(`Channels beyond their class: ${meters}`),
  ];
}

function transformers({ transformers: all }) {
  const departure = ({ ratio, model_ratio }) => (ratio ? Math.abs(ratio.value - model_ratio) / (ratio.high - ratio.low) : 0);
  const rows = all.length > MOST_ROWS ? all.sort((one, other) => departure(other) - departure(one)) : all;
  const columns = {
    "Branch:": (one) => named.branch(one.branch),
    Model: (one) => fixed(one.model_ratio, 4),
    Ratio: (one) => interval(one.ratio),
    Step: (one) => (one.step === null ? null : [signed(one.step, 0), !one.step_is_certain && dim(" uncertain")]),
    "X, pu": (one) => gauged(one.x_pu, one.model_x_pu),
  };
  return [firstOf(MOST_ROWS, all.length, "the farthest from the model"), table(columns, rows.slice(0, MOST_ROWS))];
}

/** The arrays of an analytic that has no panel of its own. */
function signals({ name, count: total, subjects, columns }) {
  const cell = (values) => (k) => (values[k] == null ? null : String(Number(values[k].toPrecision(6))));
  const quantities = Object.entries(columns).map(([quantity, values]) => [words(quantity), cell(values)]);
  return [
    table({ [`${words(name)}:`]: (k) => named.subject(subjects[k]), ...Object.fromEntries(quantities) }, [...subjects.keys()]),
    subjects.length < total && note(`The first ${subjects.length} of ${count(total)}.`),
  ];
}

function sources({ count: total, shown }) {
  const dropped = (source) => Object.entries(source.dropped).map(([cause, frames]) => `${count(frames)} ${words(cause)}`);
  const columns = {
    "Source:": (source) => source.name,
    PMUs: (source) => count(source.pmus),
    "Frames/s": (source) => source.rate_hz && String(Number(source.rate_hz.toFixed(2))),
    "Delay, ms": (source) => fixed(source.delay_s == null ? null : 1000 * source.delay_s, 0),
    Received: (source) => count(source.received),
    Missing: (source) => count(source.missing),
    "Status:": (source) => [
      source.status === "streaming" ? state("streaming") : [state("down"), source.status && dim(`: ${source.status}`)],
      dropped(source).length > 0 && element("div", "dim", `dropped: ${dropped(source).join(", ")}`),
    ],
  };
  return [firstOf(shown.length, total, "any in trouble"), table(columns, shown)];
}

function pmus({ count: total, shown }) {
  const columns = {
    "Station:": (pmu) => pmu.station,
    IDCODE: (pmu) => String(pmu.idcode),
    "Source:": (pmu) => pmu.source,
    "Frequency, Hz": (pmu) => fixed(pmu.frequency_hz, 3),
    "Quality:": (pmu) => state(pmu.quality),
  };
  return [firstOf(shown.length, total, "any in trouble"), table(columns, shown)];
}

function analytics({ on, off }) {
  const running = Object.entries(on).map(([topic, { failures }]) => [
    topic,
    failures ? badge(`on, with ${counted(failures, "failure")}: see the log`, "warning") : state("on"),
  ]);
  const idle = Object.entries(off).map(([topic, reason]) => [topic, [state("off"), dim(`: ${reason}`)]]);
  return table({ "Analytic:": ([topic]) => topic, "Status:": ([, status]) => status }, [...running, ...idle]);
}
