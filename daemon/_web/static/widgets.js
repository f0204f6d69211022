// The parts that panels are made of.

import { changed, chosenNumber, link } from "./address.js";
import { age_s, ago } from "./clock.js";
import { badge, dim, element, note, prose, shape, toned } from "./dom.js";
import { UNKNOWN, count, fixed, words } from "./format.js";

export const ROWS_PER_PAGE = 50;
const GAUGE_PERCENT = 30;
const TONES = {
  warning: [
    "predicting",
    "restarted",
    "unsynchronised",
    "invalid",
    "frozen",
    "idle",
    "absent",
    "identified",
    "grouped",
    "unexplained",
    "model mismatch",
    "no data",
    "no_data",
    "islands",
  ],
  critical: ["wiring error", "did_not_converge", "down"],
};

/** A panel of the grid's data dims when none comes. `kind` may add `half`, or leave out `measured`. */
export function panel({ id, title, subtitle, age, kind = "measured" }, ...content) {
  const heading = element("h2", "", title, subtitle && dim(subtitle), age?.label);
  return element(
    "section",
    { id, class: `${kind} ${age?.isStale ? "stale" : ""}` },
    heading,
    element("div", "body", ...content),
  );
}

/** Of a slow result. */
export function ageOf(status, topic, isoTime) {
  const isStale = age_s(isoTime) > status.on[topic].stale_after_s;
  return { isStale, label: toned(isStale ? "age warning" : "age", isStale && "stale: ", ago(isoTime)) };
}

/** The panel of a topic that is on. `draw` takes its latest message, and gives the subtitle and the content. */
export function resultPanel(status, topic, message, heading, draw) {
  if (!status.on[topic]) return null;
  if (!message) return panel({ id: topic, ...heading }, note("Waiting for the first result."));
  const [subtitle, ...content] = draw(message);
  return panel({ id: topic, subtitle, age: ageOf(status, topic, message.time), ...heading }, ...content);
}

/** Why some topics that a view would show are off. */
export function switchedOff(status, topics) {
  const reasons = topics.filter((topic) => topic in status.off).map((topic) => [topic, prose(status.off[topic])]);
  return reasons.length > 0 && panel({ id: "off", title: "Switched off", kind: "" }, facts(reasons));
}

/** `columns` maps each heading to the function that gives its cell. A heading that ends in ":" is over text. */
export function table(columns, rows, isStale = () => false) {
  const entries = Object.entries(columns).map(([heading, cell]) => ({
    heading: heading.replace(/:$/, ""),
    align: heading.endsWith(":") ? "text" : null,
    cell,
  }));
  const cells = (row) =>
    entries.map(({ heading, align, cell }) =>
      element("td", { class: align, "data-heading": heading }, element("span", "", cell(row) ?? UNKNOWN)),
    );
  return element(
    "table",
    "",
    element(
      "thead",
      "",
      element(
        "tr",
        "",
        entries.map(({ heading, align }) => element("th", { class: align }, heading)),
      ),
    ),
    element(
      "tbody",
      "",
      rows.map((row) => element("tr", isStale(row) ? "stale" : "", cells(row))),
    ),
  );
}

export const firstRow = (name) => Math.floor(chosenNumber(name, 0, 1e9, 0));

/** Says which rows of a long table are shown, and leads to the others. Its place is `name` in the address. */
export function pager(name, total) {
  const first = firstRow(name);
  const last = Math.min(first + ROWS_PER_PAGE, total);
  if (!first && last === total) return null;
  const earlier = Math.max(0, Math.min(first, total) - ROWS_PER_PAGE);
  return element(
    "div",
    "controls",
    dim(first < total ? `${count(first + 1)} to ${count(last)} of ${count(total)}` : `There are only ${count(total)}`),
    first > 0 && link(changed({ [name]: earlier || null }), "Previous"),
    last < total && link(changed({ [name]: last }), "Next"),
  );
}

export function pagedTable(name, columns, rows, isStale) {
  return [
    pager(name, rows.length),
    table(columns, rows.slice(firstRow(name), firstRow(name) + ROWS_PER_PAGE), isStale),
  ];
}

/** Pairs of a name and a value. One that has no value is left out. */
export function facts(pairs) {
  const given = pairs.filter((pair) => pair && pair[1] != null && pair[1] !== false);
  return element(
    "dl",
    "facts",
    given.map(([name, value]) => [element("dt", "", name), element("dd", "", value)]),
  );
}

export const state = (name) =>
  badge(
    words(name),
    Object.keys(TONES).find((tone) => TONES[tone].includes(name)),
  );
export const because = (reason) => reason && dim(": ", prose(reason));
export const withSigma = (value, sigma, decimals) => [
  fixed(value, decimals),
  sigma != null && dim(` σ ${fixed(sigma, decimals)}`),
];

/** To as many decimals as the interval's width supports. */
export function interval(estimate) {
  if (estimate?.value == null) return null;
  const { value, low, high } = estimate;
  const decimals = Math.max(0, Math.min(6, 1 - Math.floor(Math.log10(high - low || 1e-3))));
  return [fixed(value, decimals), " ", dim(`(${fixed(low, decimals)} to ${fixed(high, decimals)})`)];
}

export const GAUGES_EXPLAINED = `Intervals are at 95 %. A bar spans ${GAUGE_PERCENT} % either side of the network file's value.`;

/** An interval against the network file's value, which is the tick in the middle. */
export function gauged(estimate, design) {
  if (estimate?.value == null || !design) return interval(estimate);
  const x = (value) => 36 + 34 * Math.max(-1, Math.min(1, ((value / design - 1) * 100) / GAUGE_PERCENT));
  const [left, right] = [x(estimate.low), x(estimate.high)].sort((one, other) => one - other);
  const gauge = shape(
    "svg",
    { class: "gauge", width: 72, height: 14 },
    shape("path", { class: "scale", d: "M2 7h68M36 0v14" }),
    shape("rect", { class: "range", x: left, y: 3, width: right - left, height: 8, rx: 2 }),
    shape("circle", { class: "value", cx: x(estimate.value), cy: 7, r: 2.5 }),
  );
  return [...interval(estimate), gauge];
}

export const worst = (severities) => ["critical", "warning"].find((severity) => severities.includes(severity)) ?? "";

/** The tone of the standing alarms of some kinds, on one subject or on any. */
export function toneOf({ alarmed }, kinds, subject = null) {
  return worst(kinds.flatMap((kind) => (subject ? [alarmed[kind]?.[subject]] : Object.values(alarmed[kind] ?? {}))));
}
