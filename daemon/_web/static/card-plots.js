// Which plots a card has.

import { FREQUENCY, SWING, VOLTAGE, channelVoltages } from "./grid-plots.js";
import { inWords, site, split } from "./site.js";

const MOST_CHANNELS = 10;
const PLOTS = { bus: ofBus, branch: ofBranch, generator: ofGenerator, pmu: ofPmu };

export function cardPlots(thing, card, status) {
  const lines = (labels) =>
    Object.entries(labels).map(([quantity, label]) => ({ signal: `${thing.subject}/${quantity}`, label }));
  return PLOTS[thing.kind](thing, lines, card, status).filter((plot) => plot && plot.lines.length);
}

const POWER = { id: "power", unit: "MW and Mvar", decimals: 1, leastSpan: 10 };

function voltagesAt(buses) {
  const subjects = buses.map((position) => `bus:${site.network.bus[position]}`);
  return { ...VOLTAGE, lines: subjects.map((subject) => ({ signal: `${subject}/vm_pu`, label: inWords(subject) })) };
}

function frequencies(pmus) {
  const subjects = pmus.map(({ position }) => `pmu:${site.directory?.pmu[position]}`).sort();
  return {
    ...FREQUENCY,
    lines: subjects.map((subject) => ({ signal: `${subject}/frequency_hz`, label: inWords(subject) })),
  };
}

function ofBus({ buses }, lines, card, { on }) {
  const injection = { ...POWER, title: "Injection", lines: lines({ p_mw: "MW", q_mvar: "Mvar" }) };
  return [on.state && voltagesAt(buses), on.state && injection, frequencies(card.pmus)];
}

export function flowPlot(subject) {
  const lines = [
    ["p_from_mw", "MW"],
    ["q_from_mvar", "Mvar"],
  ].map(([quantity, label]) => ({ signal: `${subject}/${quantity}`, label }));
  return { ...POWER, id: `flow-${subject}`, title: `Flow, ${inWords(subject)}`, lines };
}

function ofBranch({ subject, buses }, lines, card, { on, has_history }) {
  const [estimate] = has_history ? card.lines : [];
  const slow = (id, title, unit, decimals) => ({
    ...{ id, title, unit, decimals, isRange: true, holds_s: on.lines.stale_after_s },
    lines: lines({ [`${id}_low`]: "low", [`${id}_high`]: "high", [id]: "estimate" }),
  });
  return [
    on.state && flowPlot(subject),
    on.state && voltagesAt(buses),
    estimate &&
      (estimate.message.weather === "none" && !estimate.message.temperature_c
        ? slow("x_ohm", "Reactance", "Ω", 3)
        : slow("temperature_c", "Conductor", "°C", 0)),
  ];
}

function ofGenerator({ buses }, lines, card, { on }) {
  if (!("speed_pu" in card.values)) return [on.state && voltagesAt(buses), frequencies(card.pmus)];
  return [
    { ...SWING, lines: lines({ swing_deg: "against the other rotors" }) },
    { id: "speed", title: "Speed", unit: "pu", decimals: 5, leastSpan: 0.001, lines: lines({ speed_pu: "rotor" }) },
    { ...POWER, title: "Shaft power", unit: "MW", lines: lines({ mechanical_power_mw: "estimate" }) },
  ];
}

function ofPmu(thing, lines, { channels }) {
  const line = ({ subject, nominal_volts }) => ({
    signal: `${subject}/magnitude`,
    label: split(subject)[1].replace(/^[^/]*\//, ""),
    nominal_volts,
  });
  const limited = (plot) => ({
    ...plot,
    title:
      plot.lines.length > MOST_CHANNELS
        ? `${plot.title}, the first ${MOST_CHANNELS} of ${plot.lines.length}`
        : plot.title,
    lines: plot.lines.slice(0, MOST_CHANNELS),
  });
  return [
    limited(channelVoltages(channels.filter((one) => !one.is_current).map(line))),
    limited({
      id: "current",
      title: "Current",
      unit: "A",
      decimals: 1,
      leastSpan: 10,
      lines: channels.filter((one) => one.is_current).map(line),
    }),
    { ...FREQUENCY, lines: lines({ frequency_hz: "frequency" }) },
  ];
}
