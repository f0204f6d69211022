// The plots of the whole grid. The daemon chooses their signals, since it records them ahead of any reader.

import { inWords } from "./site.js";

export const FREQUENCY = { id: "frequency", title: "Frequency", unit: "Hz", decimals: 3, leastSpan: 0.04 };
export const VOLTAGE = { id: "voltage", title: "Voltage", unit: "pu", decimals: 3, leastSpan: 0.04 };
export const SWING = { id: "swing", title: "Rotor swing", unit: "degrees", decimals: 1, leastSpan: 4 };

export const subjectOf = (signal) => signal.slice(0, signal.lastIndexOf("/"));

/** By their ids, those of `frequency`, `voltage` and `swing` that this site has. */
export function gridPlots({ overview }) {
  const plots = {};
  for (const [id, signals] of Object.entries(overview)) {
    const isRange = signals[0].signal.startsWith("system/");
    const label = (signal, k) => (isRange ? ["lowest", "highest", "system"][k] : inWords(subjectOf(signal)));
    const lines = signals.map((one, k) => ({ ...one, label: label(one.signal, k) }));
    const own = {
      frequency: FREQUENCY,
      voltage: "nominal_volts" in lines[0] ? channelVoltages(lines) : VOLTAGE,
      swing: { ...SWING, unit: "degrees from the rotors' mean", againstMean: !isRange },
    };
    plots[id] = { lines, isRange, ...own[id] };
  }
  return plots;
}

/** Per unit where every line has its `nominal_volts`, and otherwise in kV. */
export function channelVoltages(lines) {
  const isPerUnit = lines.every((line) => line.nominal_volts);
  const scaledLines = lines.map((line) => ({ ...line, scale: isPerUnit ? 1 / line.nominal_volts : 1e-3 }));
  return { ...VOLTAGE, ...(!isPerUnit && { unit: "kV to neutral", leastSpan: 0 }), lines: scaledLines };
}
