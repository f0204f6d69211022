// The colours of plots and of the map, with the legend of each of the map's schemes.

import { element, shape, swatch } from "./dom.js";
import { count, counted, extremes, fixed } from "./format.js";

export const INK = {
  panel: "#151b23",
  text: "#e3e9f0",
  dim: "#93a0b1",
  accent: "#5cc8ff",
  warning: "#ffb224",
  critical: "#ff6369",
};
export const LINE_COLOURS = [
  INK.accent,
  "#b79cff",
  "#5fd9b0",
  "#f2a0d0",
  "#7f9cf5",
  "#c5d86d",
  "#d9b38c",
  INK.text,
  "#3aa6a6",
  INK.dim,
];
const STEPS = 40;
const VOLTAGE = ramp(
  [255, 80, 90],
  [255, 178, 36],
  [218, 206, 176],
  [160, 175, 192],
  [120, 185, 240],
  [60, 130, 255],
  [190, 110, 255],
);
const ANGLE = ramp([150, 100, 240], [80, 140, 240], [70, 190, 200], [130, 220, 140], [240, 235, 130]);
/** What a bus's estimate rests on, the firmest first. */
export const FOOTINGS = {
  measured: { colour: "#4cc38a", label: "own PMU", meaning: "a PMU at this bus" },
  adjacent: { colour: INK.accent, label: "PMU next door", meaning: "a PMU at the far end of a branch" },
  inferred: { colour: "#7f9cf5", label: "inferred", meaning: "PMUs further off, through buses that inject nothing" },
  scada: {
    colour: "#d2a8ff",
    label: "SCADA",
    meaning: "SCADA's readings, which are seconds old, and the PMUs around it",
  },
  assumed: { colour: "#d9b38c", label: "assumed loads", meaning: "the network file's loads, which nothing measures" },
  unobservable: { colour: null, label: "not observed", meaning: "nothing: no reading fixes it" },
  dead: { colour: "#566273", label: "dead", meaning: "nothing: it has no supply" },
};

function ramp(...stops) {
  return Array.from({ length: STEPS + 1 }, (_, step) => {
    const place = (step / STEPS) * (stops.length - 1);
    const below = Math.min(Math.floor(place), stops.length - 2);
    const mixed = stops[below].map((part, index) => part + (stops[below + 1][index] - part) * (place - below));
    return `rgb(${mixed.map(Math.round)})`;
  });
}

function scale(colours, values, low, high, labels) {
  const step = (value) => Math.max(0, Math.min(STEPS, Math.round((STEPS * (value - low)) / (high - low))));
  const cells = colours.map((fill, index) => shape("rect", { x: 3 * index, width: 3.5, height: 8, fill }));
  const bar = shape("svg", { width: 3 * colours.length, height: 8 }, ...cells);
  return {
    colours: values.map((value) => (value === null ? null : colours[step(value)])),
    legend: [element("span", "", labels[0], bar, labels[1]), element("span", "", "○ unknown")],
  };
}

function byAngle({ angle_deg }) {
  const ends = extremes(angle_deg);
  const widest = ends ? Math.max(-angle_deg[ends.low], angle_deg[ends.high]) : 0;
  const limit = 10 * Math.max(1, Math.ceil(widest / 10));
  return scale(ANGLE, angle_deg, -limit, limit, [fixed(-limit, 0, "°"), `+${limit}° from the mean`]);
}

function byFooting({ footing }) {
  const legend = Object.entries(FOOTINGS).map(([name, { colour, label }]) => {
    const buses = footing.filter((one) => one === name).length;
    return buses > 0 && element("span", "", colour ? swatch(colour) : "○ ", `${count(buses)} ${label}`);
  });
  return { colours: footing.map((name) => FOOTINGS[name]?.colour ?? null), legend };
}

/** Each gives a colour per bus, null where its value is unknown, and a legend. */
export const COLOURINGS = {
  voltage: { title: "Voltage", colour: ({ vm_pu }) => scale(VOLTAGE, vm_pu, 0.88, 1.12, ["0.88", "1.12 pu"]) },
  angle: { title: "Angle", colour: byAngle },
  footing: { title: "Rests on", colour: byFooting },
};

export const BRANCH_STYLES = {
  unknown: { colour: "#2c3542", weight: 1, dashes: [] },
  normal: { colour: "#566273", weight: 1, dashes: [] },
  focused: { colour: "#b4c0cf", weight: 1.3, dashes: [] },
  heavy: { colour: INK.warning, weight: 1.5, dashes: [], label: "over 90 %" },
  overloaded: { colour: INK.critical, weight: 2, dashes: [], label: "over its rating" },
  open: { colour: INK.text, weight: 1, dashes: [3, 5], label: "open" },
};

export function branchLegend(rings) {
  const entries = Object.values(BRANCH_STYLES)
    .filter(({ label }) => label)
    .map(({ colour, dashes, label }) => {
      const line = shape("path", { d: "M0 4h20", stroke: colour, "stroke-width": 2, "stroke-dasharray": dashes });
      return element("span", "", shape("svg", { width: 20, height: 8 }, line), label);
    });
  const ring = shape(
    "svg",
    { width: 12, height: 12 },
    shape("circle", { cx: 6, cy: 6, r: 5, fill: "none", stroke: INK.warning }),
  );
  const alarms = element("span", "", ring, rings ? `alarms at ${counted(rings, "place")}` : "alarm");
  return [element("span", "apart", "■ generator"), element("span", "", "flows in MW"), entries, alarms];
}
