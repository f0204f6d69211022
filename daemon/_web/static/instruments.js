// What the calibration has learnt of the instrument transformers.

import { moment } from "./clock.js";
import { badge, dim, note, prose } from "./dom.js";
import { capitalised, count, counted, duration, seconds, signed, words } from "./format.js";
import { named } from "./site.js";
import { interval, pagedTable, resultPanel, state } from "./widgets.js";

const subjectOf = ({ pmu, channel }) => `channel:${pmu}/${channel}`;

/** Those that need a visit. */
export function visitsPanel(status, message) {
  const heading = { id: "visits", title: "Instruments that need a visit" };
  return resultPanel(status, "calibration", message, heading, ({ status: fit, reason, visits, channels, window_s }) => {
    if (fit !== "ok" && !visits.length)
      return ["", note("The calibration cannot tell yet: ", prose(reason ?? fit), ".")];
    const fitted = channels.filter((channel) => channel.status === "fitted").length;
    const subtitle = `${count(fitted)} of ${counted(channels.length, "channel")} calibrated, over ${duration(window_s)}`;
    return [subtitle, visits.length ? visitsTable(visits) : note("None is out of its class, or drifts.")];
  });
}

function visitsTable(visits) {
  const columns = {
    "Channel:": (visit) => named(subjectOf(visit)),
    "Error, %": (visit) => signed(visit.error_percent, 2),
    "Error, °": (visit) => signed(visit.error_deg, 2),
    Since: (visit) => visit.since && moment(seconds(visit.since)),
    "Finding:": (visit) => [badge(words(visit.reason), "warning"), dim(" ", prose(capitalised(visit.message)))],
  };
  return pagedTable("visits", columns, visits);
}

/** For a card: of the channels with these subjects. */
export function calibrationPanel(status, message, subjects) {
  const isOwn = (one) => subjects.includes(subjectOf(one));
  if (!message?.channels.some(isOwn) || message.status === "prior") return null;
  const columns = {
    "Channel:": (one) => named(subjectOf(one)),
    Gain: (one) => interval(one.gain),
    "Shift, °": (one) => interval(one.shift_deg),
    "Status:": (one) => state(message.status === "misfit" ? "model mismatch" : one.status),
  };
  const visits = message.visits.filter(isOwn);
  return resultPanel(status, "calibration", message, { title: "Calibration" }, () => [
    "what would make each reading true",
    pagedTable("calibration", columns, message.channels.filter(isOwn)),
    visits.length > 0 && visitsTable(visits),
  ]);
}
