// What the PMUs show of lines, transformers and instruments, against the network file and the channel map.

import { get, getMessage } from "./daemon.js";
import { badge, dim, note, toned } from "./dom.js";
import { count, counted, fixed, signed } from "./format.js";
import { visitsPanel } from "./instruments.js";
import { named } from "./site.js";
import {
  GAUGES_EXPLAINED,
  ageOf,
  because,
  firstRow,
  gauged,
  interval,
  pagedTable,
  pager,
  panel,
  resultPanel,
  state,
  switchedOff,
  table,
  toneOf,
} from "./widgets.js";

export const equipmentView = {
  title: "Equipment",
  load: async (status) => ({
    lines: await get(`lines?first=${firstRow("lines")}`),
    transformers: await getMessage(status, "transformers"),
    parameters: await getMessage(status, "parameters"),
    calibration: await getMessage(status, "calibration"),
  }),
  draw: ({ status, lines, transformers, parameters, calibration }) => ({
    above: [
      visitsPanel(status, calibration),
      status.on.lines && linesPanel(status, lines.shown, tally(status.on.lines), pager("lines", lines.count)),
      transformersPanel(status, transformers),
      resultPanel(status, "parameters", parameters, { title: "Model audit" }, audit),
      switchedOff(status, ["lines", "transformers", "parameters", "calibration"]),
    ],
  }),
};

function tally({ statuses = {} }) {
  const counts = Object.entries(statuses)
    .filter(([, number]) => number)
    .map(([name, number]) => `${count(number)} ${name}`);
  return `at their last fit: ${counts.join(", ")}`;
}

/** An estimate is of the past. Where the branch is not as it was then, this says how it is now. */
function overtaken(status, branch) {
  if (status.on.state?.open_branches?.includes(branch)) return badge("open now");
  return (
    status.unread_branches.includes(branch) && [badge("no data now", "warning"), because("an end is not being read")]
  );
}

export function linesPanel(status, rows, subtitle, paging = null) {
  const age = ({ message }) => ageOf(status, "lines", message.time);
  const heat = ({ message }) => toneOf(status, ["conductor_temperature"], `branch:${message.branch}`);
  const verdict = (row) => {
    const { branch, status: name, reason } = row.message;
    if (name === "switched out" && row.is_carrying)
      return [badge("closed again"), because("waiting for its next estimate")];
    return overtaken(status, branch) || (heat(row) ? badge("overheated", heat(row)) : [state(name), because(reason)]);
  };
  const columns = {
    "Line:": ({ message }) => named(`branch:${message.branch}`),
    "R, Ω": ({ message }) => gauged(message.r_ohm, message.design?.r_ohm),
    "X, Ω": ({ message }) => gauged(message.x_ohm, message.design?.x_ohm),
    "B, µS": ({ message }) => gauged(message.b_us, message.design?.b_us),
    ...(rows.some(({ message }) => message.temperature_c) && {
      "Conductor, °C": (row) => row.message.temperature_c && toned(heat(row), interval(row.message.temperature_c)),
    }),
    Estimated: (row) => age(row).label,
    "Status:": verdict,
  };
  const isStale = (row) => age(row).isStale || Boolean(overtaken(status, row.message.branch));
  const content = rows.length
    ? [paging, table(columns, rows, isStale), note(GAUGES_EXPLAINED)]
    : note("No estimate yet.");
  return panel({ id: "lines", title: "Lines", subtitle }, content);
}

export function transformersPanel(status, message, isWanted = () => true) {
  const departure = ({ ratio, model_ratio }) =>
    ratio ? Math.abs(ratio.value - model_ratio) / (ratio.high - ratio.low) : 0;
  const columns = {
    "Branch:": (one) => named(`branch:${one.branch}`),
    "Model's ratio": (one) => fixed(one.model_ratio, 4),
    Ratio: (one) => interval(one.ratio),
    Step: (one) => (one.step === null ? null : [signed(one.step, 0), !one.step_is_certain && dim(" uncertain")]),
    "X, pu": (one) => gauged(one.x_pu, one.model_x_pu),
    "Status:": (one) =>
      overtaken(status, one.branch) || [state(one.ratio ? "ok" : "not estimated"), because(one.reason)],
  };
  return resultPanel(status, "transformers", message, { title: "Transformers" }, ({ transformers }) => {
    const rows = transformers.filter(isWanted);
    const isLong = Boolean(pager("transformers", rows.length));
    if (isLong) rows.sort((one, other) => departure(other) - departure(one));
    const isStale = (one) => Boolean(overtaken(status, one.branch));
    return [isLong && "the farthest from the model first", pagedTable("transformers", columns, rows, isStale)];
  });
}

export function suspectsTable(suspects) {
  const columns = {
    "Suspect:": (one) => [`${one.parameter} of `, named(`branch:${one.branch}`)],
    "File, pu": (one) => one.model_pu.toPrecision(4),
    "PMUs, pu": (one) => gauged(one.estimate_pu, one.model_pu),
    "Score, σ": (one) => fixed(one.score, 1),
    "Verdict:": (one) => state(one.status),
  };
  return pagedTable("suspects", columns, suspects);
}

function audit({ suspects, bad_meters, tested, untestable, window_s, threshold }) {
  if (threshold === null) return ["", note("The window holds no usable data yet.")];
  return [
    `${counted(tested, "parameter")} tested over ${fixed(window_s, 0)} s, ${count(untestable)} untestable`,
    suspects.length ? suspectsTable(suspects) : note("No tested parameter disagrees with the PMUs."),
    bad_meters.length > 0 && note(`Channels beyond their class: ${bad_meters.map(({ meter }) => meter).join(", ")}`),
  ];
}
