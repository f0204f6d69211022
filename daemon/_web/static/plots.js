// The plots of a view. Each is described by `id`, `title`, `unit`, `decimals` and `lines`, and optionally:
//
// - `leastSpan`, which keeps a quiet signal's noise from filling the plot;
// - `isRange`, where the first two lines are the lowest and the highest of many;
// - `againstMean`, to take the lines' mean off each;
// - `holds_s`, for slow results: how long one stands for;
// - `marks_s`, times at which to draw a rule.
//
// A line has a `signal` and a `label`, and optionally a `scale`.

import { go } from "./address.js";
import { moment } from "./clock.js";
import { INK, LINE_COLOURS } from "./colours.js";
import { $, dim, element, show, swatch } from "./dom.js";
import { duration, fixed, iso } from "./format.js";
import { between } from "./picker.js";
import { Series } from "./series.js";

const GAP_S = 1.5;
const LEAST_SLOW_SPAN_S = 3600;
const FEW_POINTS = 80;
const RANGE = { edge: "#5cc8ff99", fill: "#5cc8ff22" };
const TICKS_S = [
  0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 1800, 3600, 10800, 21600, 43200,
].concat([1, 2, 7, 14, 30, 90, 180].map((days) => days * 86400));
const AXIS = {
  stroke: INK.dim,
  font: `11px ${getComputedStyle(document.documentElement).fontFamily}`,
  grid: { stroke: "#222a35", width: 1 },
  ticks: { show: false },
};
let plots = new Map();

/** A plot whose description is unchanged is kept. */
export function arrangePlots(descriptions) {
  const keys = descriptions.map((description) => JSON.stringify(description));
  if (String(keys) === String([...plots.keys()])) return;
  for (const [key, plot] of plots) if (!keys.includes(key)) plot.destroy();
  plots = new Map(keys.map((key, k) => [key, plots.get(key) ?? new Plot(descriptions[k])]));
  $("#plots").append(...[...plots.values()].map((plot) => plot.section));
}

export const refreshPlots = (span, status) =>
  Promise.all([...plots.values()].map((plot) => plot.refresh(span, status)));

class Plot {
  #box = element("div", "plot");
  #legend = element("div", "legend");
  #remark = dim();
  #range_s = [0, 1];
  #latestAsked = null;

  constructor(description) {
    const { id, title, lines, isRange, holds_s } = (this.description = description);
    this.series = new Series(
      lines.map(({ signal }) => signal),
      Boolean(holds_s),
    );
    this.colours = lines.map((_, k) =>
      isRange ? [RANGE.edge, RANGE.edge, INK.text][k] : LINE_COLOURS[k % LINE_COLOURS.length],
    );
    this.section = element(
      "section",
      { id: `plot-${id}` },
      element("h2", "", title, this.#remark),
      this.#box,
      this.#legend,
    );
    this.chart = new uPlot(this.#options(), [[], ...lines.map(() => [])], this.#box);
    this.section.chart = this.chart; // a canvas tells a test or a debugger nothing
    this.resizing = new ResizeObserver(() =>
      this.chart.setSize({ width: this.#box.clientWidth, height: this.#box.clientHeight }),
    );
    this.resizing.observe(this.#box);
  }

  destroy() {
    this.#latestAsked = null;
    this.series.isWanted = false;
    this.resizing.disconnect();
    this.chart.destroy();
    this.section.remove();
  }

  async refresh(chosen, status) {
    const { unit, holds_s } = this.description;
    const span = (this.#latestAsked = {
      ...chosen,
      length_s: Math.max(chosen.length_s, holds_s ? LEAST_SLOW_SPAN_S : 0),
    });
    const { times_s, step_s, courses } = await this.series.read(span, status);
    if (span !== this.#latestAsked) return;
    const longestStep = Math.ceil((holds_s ?? Math.max(GAP_S, 1.5 * status.period_s)) / step_s);
    const columns = this.#adjusted(courses).map((course) => bridged(zigzag(course), 2 * longestStep));
    this.#range_s = [span.end_s - span.length_s, span.end_s];
    this.chart.setData([times_s.flatMap((time_s) => [time_s, time_s + step_s / 2]), ...columns]);
    this.section.className = span.isLive ? "measured" : "";
    const longer = span.length_s > chosen.length_s && `over ${duration(span.length_s)}`;
    show(this.#remark, [unit, longer, this.#lack(columns, status)].filter(Boolean).join(" · "));
  }

  /** Why the plot is empty, or begins late. */
  #lack(columns, status) {
    const firsts = columns.map((column) => column.findIndex((value) => value != null)).filter((index) => index >= 0);
    if (firsts.length && Math.min(...firsts) < columns[0].length / 10) return "";
    if (!status.has_history) return "looking further back needs [history]";
    return this.series.isLoading
      ? "loading"
      : this.series.trouble || (firsts.length ? "" : "nothing is held of this time");
  }

  #adjusted(courses) {
    const { lines, againstMean } = this.description;
    const means =
      againstMean &&
      courses[0].minimum.map((_, index) => {
        const known = courses.filter(({ minimum }) => minimum[index] !== null);
        return (
          known.reduce((sum, { minimum, maximum }) => sum + minimum[index] + maximum[index], 0) / (2 * known.length)
        );
      });
    return courses.map(({ minimum, maximum }, k) => {
      const adjust = (value, index) =>
        value === null ? null : (value - (means ? means[index] : 0)) * (lines[k].scale ?? 1);
      return { minimum: minimum.map(adjust), maximum: maximum.map(adjust) };
    });
  }

  #options() {
    const { leastSpan = 0, isRange } = this.description;
    const hasFewPoints = (chart, k) => chart.data[k].filter((value) => value != null).length < FEW_POINTS;
    const points = (fill) => ({ show: hasFewPoints, size: 4, width: 0, fill });
    return {
      width: 300,
      height: 180,
      padding: [6, 26, 0, 0],
      pxAlign: 0,
      legend: { show: false },
      cursor: { y: false, points: { show: false }, drag: { x: true, setScale: false, dist: 6 } },
      scales: {
        x: { time: false, range: () => this.#range_s },
        y: { range: (_, low, high) => padded(low, high, leastSpan) },
      },
      axes: [
        {
          ...AXIS,
          size: 24,
          space: 80,
          incrs: TICKS_S,
          values: (_, ticks, _axis, _space, step_s) => ticks.map((tick) => timeLabel(tick, step_s)),
        },
        { ...AXIS, size: 56, space: 28, values: (_, ticks, _axis, _space, step) => valueLabels(ticks, step) },
      ],
      series: [
        {},
        ...this.colours.map((stroke) => ({ stroke, width: stroke === RANGE.edge ? 1 : 1.4, points: points(stroke) })),
      ],
      bands: isRange ? [{ series: [2, 1], fill: RANGE.fill }] : [],
      hooks: {
        setCursor: [(chart) => this.#showLegend(chart)],
        setData: [(chart) => this.#showLegend(chart)],
        setSelect: [zoomToSelection],
        drawAxes: [(chart) => drawMarks(chart, this.description.marks_s ?? [])],
      },
    };
  }

  /** Values are those under the pointer, or else the latest, where there is room. */
  #showLegend({ data, cursor }) {
    const { lines, decimals } = this.description;
    const place = cursor.idx ?? data[0].length - 1;
    const value = (k) => data[k + 1].findLast((one, index) => index <= place && one !== undefined);
    const hasValues = cursor.idx != null || (lines.length <= 4 && this.#latestAsked?.isLive);
    const entries = lines.map(({ label }, k) =>
      element("span", "", swatch(this.colours[k]), label, hasValues && `: ${fixed(value(k), decimals)}`),
    );
    show(
      this.#legend,
      entries,
      cursor.idx != null && data[0].length > 0 && element("span", "apart", moment(data[0][place], 3)),
    );
  }
}

/** Two points for each bucket: first the extreme that is nearer to where the line comes from. */
function zigzag({ minimum, maximum }) {
  let last = null;
  return minimum.flatMap((low, index) => {
    const high = maximum[index];
    if (low === null) return [null, null];
    const pair = last !== null && last > (low + high) / 2 ? [high, low] : [low, high];
    last = pair[1];
    return low === high ? [low, undefined] : pair;
  });
}

/** uPlot breaks a line at null and bridges undefined. The time between two reports is no gap. */
function bridged(values, longest) {
  let last = -1;
  for (let index = 0; index <= values.length; index++) {
    if (index < values.length && values[index] == null) continue;
    if (index - last <= longest + 2) values.fill(undefined, last + 1, index);
    last = index;
  }
  return values;
}

function zoomToSelection(chart) {
  const { left, width } = chart.select;
  if (!width) return;
  chart.setSelect({ width: 0 }, false);
  go(between(chart.posToVal(left, "x"), chart.posToVal(left + width, "x")));
}

function drawMarks({ ctx: pen, bbox, valToPos }, marks_s) {
  pen.fillStyle = "#93a0b188";
  for (const x of marks_s.map((time_s) => valToPos(time_s, "x", true))) {
    if (x >= bbox.left && x <= bbox.left + bbox.width) pen.fillRect(x, bbox.top, devicePixelRatio, bbox.height);
  }
}

function timeLabel(time_s, step_s) {
  if (step_s >= 86400 || (step_s >= 3600 && time_s % 86400 === 0)) return iso(time_s).slice(0, 10);
  return iso(time_s).slice(11, step_s >= 60 ? 16 : step_s >= 1 ? 19 : 22);
}

function valueLabels(ticks, step) {
  const decimals = step.toFixed(8).replace(/0+$/, "").split(".")[1].length;
  return ticks.map((tick) => fixed(tick, decimals));
}

function padded(low, high, leastSpan) {
  if (low == null) return [null, null];
  const half = Math.max(1.15 * (high - low), leastSpan, 0.002 * Math.abs(high) * !leastSpan, 1e-6) / 2;
  return [(low + high) / 2 - half, (low + high) / 2 + half];
}
