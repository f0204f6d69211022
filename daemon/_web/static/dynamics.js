// How the grid swings: its modes, its rotors, and the ringdown after a disturbance.

import { getMessage } from "./daemon.js";
import { dim, note } from "./dom.js";
import { fixed, signed } from "./format.js";
import { gridPlots } from "./grid-plots.js";
import { dampingPlot, forcedPanel, modesPanel } from "./modes.js";
import { linked, named } from "./site.js";
import { ROWS_PER_PAGE, pagedTable, resultPanel, state, switchedOff, table, withSigma } from "./widgets.js";

export const dynamicsView = {
  title: "Dynamics",
  load: async (status) => ({ modes: await getMessage(status, "modes") }),
  draw({ status, modes }) {
    const { frequency, swing } = gridPlots(status);
    const { oscillations, generators } = status.messages;
    return {
      above: [forcedPanel(status, modes), modesPanel(status, modes)],
      plots: [dampingPlot(status, modes), frequency, swing].filter(Boolean),
      below: [
        resultPanel(status, "oscillations", oscillations, { title: "Ringdown" }, ringdown),
        resultPanel(status, "generators", generators, { title: "Generators", age: null }, rotors),
        switchedOff(status, ["modes", "oscillations", "generators"]),
      ],
    };
  },
};

function rotors(message) {
  const rows = [...message.generator.keys()];
  const size = (k) => Math.abs(message.swing_deg[k] ?? 0);
  const isLong = rows.length > ROWS_PER_PAGE;
  if (isLong) rows.sort((one, other) => size(other) - size(one));
  const columns = {
    "Generator:": (k) => named(`generator:${message.generator[k]}`),
    "Swing, °": (k) => signed(message.swing_deg[k], 1),
    "Rotor angle, °": (k) => withSigma(message.delta_deg[k], message.delta_sigma_deg[k], 1),
    "Speed, pu": (k) => fixed(message.speed_pu[k], 5),
    "Shaft, MW": (k) => withSigma(message.mechanical_power_mw[k], message.mechanical_power_sigma_mw[k], 0),
    "Filter:": (k) => state(message.reason[k] ?? message.status[k]),
  };
  const isStale = (k) => message.status[k] === "predicting";
  return [isLong && "the widest swings first", pagedTable("generators", columns, rows, isStale)];
}

function ringdown({ status, window_s, modes }) {
  if (status !== "ok") return ["", note("Waiting for enough data since the start, a gap or a switching.")];
  const columns = {
    "Frequency, Hz:": (mode) => withSigma(mode.frequency_hz, mode.frequency_sigma_hz, 3),
    "Damping, %": (mode) => withSigma(mode.damping_percent, mode.damping_sigma_percent, 1),
    Amplitude: (mode) => fixed(1000 * mode.amplitude, 1, ` m${mode.amplitude_unit}`),
    "Strongest at:": ({ where }) => {
      const against = where.find(({ angle_deg }) => Math.abs(angle_deg) > 120);
      return [linked(`pmu:${where[0].pmu}`), against && dim(" against ", linked(`pmu:${against.pmu}`))];
    },
  };
  return [
    `in the last ${fixed(window_s, 0)} s`,
    modes.length ? table(columns, modes) : note("No mode stands out of the noise."),
  ];
}
