// The natural modes with their damping and shape, and forced oscillations with their source.

import { moment } from "./clock.js";
import { INK, LINE_COLOURS } from "./colours.js";
import { badge, dim, element, joined, line, note, shape, toned } from "./dom.js";
import { count, duration, fixed, seconds } from "./format.js";
import { linked } from "./site.js";
import { interval, resultPanel, table, toneOf } from "./widgets.js";

const MOST_NAMED = 3;
const RADIUS_PX = 50;

const title = ({ name, frequency_hz }) => `${name ? `${name}, ` : ""}${fixed(frequency_hz, 2)} Hz`;

/** The first few, and how many more there are. */
function some(items, separator, describe) {
  return joined(
    [
      ...items.slice(0, MOST_NAMED).map(describe),
      items.length > MOST_NAMED && `${count(items.length - MOST_NAMED)} more`,
    ],
    separator,
  );
}

export function modesPanel(status, message) {
  return resultPanel(status, "modes", message, { title: "Modes" }, ({ status: state, window_s, modes }) => {
    if (state !== "ok") return ["", note("Waiting for enough ambient data, which takes about five minutes.")];
    if (!modes.length) return ["", note("No mode stands out of the ambient noise.")];
    const figures = modes.map((mode) => figure(mode, toneOf(status, ["oscillation"], mode.subject)));
    return [`from ${duration(window_s)} of ambient data`, element("div", "shapes", figures)];
  });
}

function figure(mode, tone) {
  const isAgainst = ({ angle_deg }) => Math.abs(angle_deg) > 90;
  const side = (places, colour) =>
    line(
      shape("svg", { width: 14, height: 8 }, shape("path", { d: "M0 4h10", stroke: colour, "stroke-width": 2 })),
      some(places, ", ", ({ pmu }) => linked(`pmu:${pmu}`)),
    );
  const [along, against] = [mode.shape.filter((place) => !isAgainst(place)), mode.shape.filter(isAgainst)];
  const caption = element(
    "figcaption",
    "",
    line(element("b", "", title(mode))),
    line(toned(tone, "Damping ", interval(mode.damping_percent), " %", tone && ", too low")),
    side(along, LINE_COLOURS[0]),
    against.length > 0 ? [dim("against"), side(against, LINE_COLOURS[1])] : dim("all together"),
  );
  return element(
    "figure",
    "",
    compass(mode.shape, (place) => LINE_COLOURS[Number(isAgainst(place))]),
    caption,
  );
}

/** An arrow for each place: how far it swings, and in what phase. */
function compass(places, colourOf) {
  const arrow = (place) => {
    const angle = (place.angle_deg * Math.PI) / 180;
    const [x, y] = [Math.cos(angle), -Math.sin(angle)].map((part) => part * place.amplitude * RADIUS_PX);
    const colour = colourOf(place);
    return [
      shape("path", { d: `M0 0L${x} ${y}`, stroke: colour, "stroke-width": 1.5 }),
      shape("circle", { cx: x, cy: y, r: 2.5, fill: colour }),
    ];
  };
  const [half, size] = [RADIUS_PX + 4, 2 * RADIUS_PX + 8];
  const rings = [1, 0.5].map((share) =>
    shape("circle", { r: share * RADIUS_PX, fill: "none", stroke: INK.dim, opacity: 0.3 }),
  );
  const attributes = {
    width: size,
    height: size,
    viewBox: `${-half} ${-half} ${size} ${size}`,
    role: "img",
    "aria-label": "The mode's shape",
  };
  return shape("svg", attributes, rings, places.map(arrow));
}

export function forcedPanel(status, message) {
  if (!message?.forced.length) return null;
  const amplitude = ({ amplitude_mw, amplitude_mvar, amplitude_pu, amplitude_hz }) =>
    joined(
      [
        [amplitude_mw, 1, " MW"],
        [amplitude_mvar, 1, " Mvar"],
        [amplitude_pu, 4, " pu"],
        [amplitude_hz, 4, " Hz"],
      ].map((one) => one[0] && fixed(...one)),
      ", ",
    );
  const source = ({ source: subject, candidates }) => {
    if (subject) return element("b", "", linked(subject));
    return [
      "not known",
      candidates.length > 0 &&
        dim(
          "; perhaps ",
          some(candidates, " or ", (one) => linked(one)),
        ),
    ];
  };
  const columns = {
    "Frequency, Hz:": (one) => [
      fixed(one.frequency_hz, 3),
      " ",
      one.is_large ? badge("large", "warning") : badge("small"),
    ],
    "Source:": source,
    "Amplitude:": amplitude,
    "Largest at:": (one) => one.largest_at && linked(one.largest_at),
    Since: (one) => moment(seconds(one.since)),
  };
  return resultPanel(status, "modes", message, { id: "forced", title: "Forced oscillations" }, () => [
    "",
    table(columns, message.forced),
  ]);
}

export function dampingPlot(status, message) {
  if (!status.has_history || !message?.modes.length) return null;
  const lines = message.modes.map(({ subject }) => ({
    signal: `${subject}/damping_percent`,
    label: subject.replace("mode:", ""),
  }));
  return {
    id: "damping",
    title: "Damping",
    unit: "%",
    decimals: 1,
    leastSpan: 4,
    holds_s: status.on.modes.stale_after_s,
    lines,
  };
}
