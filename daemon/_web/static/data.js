// The health of the data and of the daemon: sources, PMUs and analytics.

import { get } from "./daemon.js";
import { badge, element, note } from "./dom.js";
import { count, counted, duration, fixed, scaled, significant, words } from "./format.js";
import { named, site } from "./site.js";
import { ageOf, because, facts, firstRow, pager, panel, state, table } from "./widgets.js";

export const dataView = {
  title: "Data",
  load: async () => ({
    sources: await get(`sources?first=${firstRow("sources")}`),
    pmus: await get(`pmus?first=${firstRow("pmus")}`),
  }),
  draw: ({ status, sources, pmus }) => ({
    above: [
      panel(
        { id: "sources", title: "Sources", subtitle: "any in trouble first", kind: "" },
        pager("sources", sources.count),
        sourcesTable(sources.shown),
      ),
      status.on.state?.fill && panel({ id: "scada", title: "SCADA and assumed loads" }, fill(status.on.state.fill)),
      panel(
        { id: "pmus", title: "PMUs", subtitle: "any in trouble first; frames and noise are of the last 10 s" },
        pmus ? [pager("pmus", pmus.count), pmusTable(status, pmus.shown)] : note("None has reported yet."),
      ),
      panel({ id: "analytics", title: "Analytics", kind: "" }, analytics(status)),
      status.signals.map((one) => plainResults(status, one)),
    ],
  }),
};

function sourcesTable(sources) {
  const dropped = (source) =>
    Object.entries(source.dropped).map(([cause, frames]) => `${count(frames)} ${words(cause)}`);
  const columns = {
    "Source:": (source) => source.name,
    PMUs: (source) => count(source.pmus),
    "Frames/s": (source) => (source.up ? significant(source.rate_hz, 4) : null),
    "Delay, ms": (source) => (source.up ? fixed(scaled(source.delay_s, 1000), 0) : null),
    Received: (source) => count(source.received),
    Missing: (source) => count(source.missing),
    "Status:": (source) => [
      source.status === "streaming" ? state("streaming") : [state("down"), because(source.status)],
      dropped(source).length > 0 && element("div", "dim", `dropped: ${dropped(source).join(", ")}`),
    ],
  };
  return table(columns, sources);
}

function fill({ fit_age_s, scada_points, scada_findings }) {
  return facts([
    ["Last fitted", fit_age_s == null ? "not yet" : `${duration(fit_age_s)} ago`],
    ["SCADA's points", scada_points && `${count(scada_points.used)} used, ${count(scada_points.left_out)} left out`],
    ["Findings", scada_findings?.length > 0 && scada_findings.map((finding) => element("div", "", finding))],
  ]);
}

export function pmusTable(status, pmus) {
  const isLive = status.link === "live";
  const columns = {
    "PMU:": (pmu) => named(`pmu:${site.directory?.pmu[pmu.position] ?? pmu.idcode}`),
    "Source:": (pmu) => pmu.source,
    "Frequency, Hz": (pmu) => (isLive ? fixed(pmu.frequency_hz, 3) : null),
    "Received, %": ({ lately }) => fixed((100 * lately.received_frames) / lately.expected_frames, 1),
    "Noise, %": ({ lately }) => fixed(lately.noise_percent, 3),
    "Quality:": (pmu) => state(isLive ? pmu.quality : "no data"),
  };
  return table(columns, pmus);
}

function analytics({ on, off }) {
  const running = Object.entries(on).map(([topic, { failures }]) => [
    topic,
    failures ? [badge("on", "warning"), because(`${counted(failures, "failure")}; see the log`)] : state("on"),
  ]);
  const idle = Object.entries(off).map(([topic, reason]) => [topic, [state("off"), because(reason)]]);
  return table({ "Analytic:": ([topic]) => topic, "Status:": ([, status]) => status }, [...running, ...idle]);
}

/** The arrays of an analytic that has no panel of its own. */
function plainResults(status, { topic, name, time, count: total, subjects, columns }) {
  const quantities = Object.entries(columns).map(([quantity, values]) => [
    words(quantity),
    (k) => significant(values[k], 6),
  ]);
  return panel(
    { id: `signals-${name}`, title: words(name), age: ageOf(status, topic, time) },
    table({ "Subject:": (k) => named(subjects[k]), ...Object.fromEntries(quantities) }, [...subjects.keys()]),
    subjects.length < total && note(`The first ${subjects.length} of ${count(total)}.`),
  );
}
