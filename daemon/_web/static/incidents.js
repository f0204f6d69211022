// What has happened: the list of incidents, and one incident with its timeline, its place and its plots.

import { address, elsewhere, link } from "./address.js";
import { flowPlot } from "./card-plots.js";
import { ago, moment } from "./clock.js";
import { get } from "./daemon.js";
import { badge, dim, element, joined, line, note } from "./dom.js";
import { capitalised, count, duration, fixed, seconds, signed, words } from "./format.js";
import { gridPlots } from "./grid-plots.js";
import { linked } from "./site.js";
import { facts, firstRow, pager, panel, switchedOff } from "./widgets.js";

const [LEAD_S, TAIL_S, LONGEST_S] = [2, 10, 150];
const DOWNLOADS = { html: "Report", pdf: "Report as PDF", zip: "Phasors as COMTRADE" };
const MOST_FLOWS = 2;
const MOST_CANDIDATES = 5;

export const incidentsView = {
  title: "Incidents",
  load: async () => ({ incidents: await get(`incidents?first=${firstRow("incidents")}`) }),
  draw: ({ status, incidents }) => ({
    above: [
      panel(
        { id: "incidents", title: "Incidents", subtitle: "times in UTC", kind: "" },
        pager("incidents", incidents.count),
        rows(incidents),
      ),
      switchedOff(status, ["incidents"]),
    ],
  }),
};

export function latestIncidents({ incidents, on }) {
  const all =
    incidents.count > incidents.shown.length && link(elsewhere({ view: "incidents" }), `all ${count(incidents.count)}`);
  return (
    on.incidents && panel({ id: "incidents", title: "Latest incidents", subtitle: all, kind: "" }, rows(incidents))
  );
}

function rows({ shown }) {
  const row = ({ id, state, since, summary }) =>
    element(
      "a",
      { id: `incident-${id}`, class: "incident", href: elsewhere({ view: "incident", incident: id }) },
      dim(moment(seconds(since))),
      element("span", "", summary),
      state === "open" ? badge(`still followed, ${ago(since)}`, "info") : dim(ago(since)),
    );
  return shown.length ? shown.map(row) : note("No disturbance has been seen.");
}

export const incidentView = {
  load: async () => ({ incident: await get(`incident?id=${encodeURIComponent(address().incident ?? "")}`) }),
  draw({ status, incident }) {
    if (!incident)
      return { above: panel({ title: "Not found", kind: "" }, note("This daemon knows no such incident.")) };
    const { id, since, summary, events, state } = incident;
    const times_s = [seconds(since), ...events.map(({ time }) => seconds(time))];
    const marked = [
      ...new Set(events.flatMap(({ subject, candidates }) => subject ?? candidates.slice(0, MOST_CANDIDATES))),
    ];
    const flows = marked.filter((subject) => status.on.state && status.has_history && subject.startsWith("branch:"));
    const { voltage, swing, frequency } = gridPlots(status);
    const plots = [voltage, swing, frequency, ...flows.slice(0, MOST_FLOWS).map(flowPlot)].filter(Boolean);
    const length_s = Math.min(Math.ceil(Math.max(...times_s) - times_s[0]) + LEAD_S + TAIL_S, LONGEST_S);
    const when = `${moment(times_s[0], 2)} UTC, ${ago(since)}`;
    return {
      above: panel(
        { id: "incident", title: "Incident", subtitle: [when, state === "open" && ", and still followed"], kind: "" },
        element("p", "summary", summary),
        element(
          "div",
          "controls",
          dim("Download"),
          Object.entries(DOWNLOADS).map(([kind, label]) => link(`page/incident-${id}.${kind}`, label)),
        ),
      ),
      map: { marked },
      beside: panel({ id: "timeline", title: "Timeline", kind: "" }, timeline(events, times_s[0]), aftermath(incident)),
      plots: plots.map((plot) => ({ ...plot, marks_s: times_s })),
      span: { length_s, end_s: times_s[0] - LEAD_S + length_s },
    };
  },
};

function timeline(events, since_s) {
  const item = ({ time, kind, text, subject, candidates }) => {
    const after_s = seconds(time) - since_s;
    const places = (subject ? [subject] : candidates.slice(0, MOST_CANDIDATES)).map(linked);
    const more = !subject && candidates.length > MOST_CANDIDATES && `${candidates.length - MOST_CANDIDATES} more`;
    return element(
      "li",
      "",
      line(
        element("b", "", kind === "unknown" ? "Disturbance" : capitalised(words(kind))),
        " ",
        dim(moment(seconds(time), 2), after_s > 0 && `, after ${duration(after_s)}`),
      ),
      line(text),
      places.length > 0 && dim(!subject && "Perhaps ", joined([...places, more], " or ")),
    );
  };
  return element("ol", "timeline", events.map(item));
}

function aftermath({ frequency, ringdown }) {
  const { before_hz, extreme_hz, extreme_after_s, rocof_hz_s, settling_hz } = frequency ?? {};
  return facts([
    [
      "Frequency",
      extreme_hz != null &&
        `${fixed(before_hz, 3)} Hz, and ${fixed(extreme_hz, 3)} Hz after ${fixed(extreme_after_s, 1)} s`,
    ],
    ["ROCOF", rocof_hz_s != null && signed(rocof_hz_s, 3, " Hz/s")],
    ["Settled at", settling_hz != null && fixed(settling_hz, 3, " Hz")],
    [
      "Ringdown",
      ringdown && `${fixed(ringdown.frequency_hz, 2)} Hz, with ${fixed(ringdown.damping_percent, 1)} % damping`,
    ],
  ]);
}
