// The network file's names, to stand beside the numbers by which messages know things.

import { dim } from "./dom.js";

let busNames = new Map();

export function setNames(network) {
  busNames = new Map(network?.bus.map((number, k) => [String(number), network.name[k].trim()]));
}

const busName = (number) => busNames.get(String(number)) || null;

/** Takes "7-8-2", or "7-8-1+7-8-2" for an outage of several. */
export function branch(text) {
  const ends = new Set(text.split("+").map((one) => one.split("-", 2).map(busName).filter(Boolean).join(" to ")));
  return beside(text, [...ends].filter(Boolean).join(", "));
}

export const generator = (text) => beside(text, busName(text.split("-")[0]));
export const bus = (number) => beside(String(number), busName(number));

/** Takes "bus:8" and its kin, and leaves any other subject as it is. */
export function subject(text) {
  const [, kind, rest] = /^(bus|branch|generator):(.*)/.exec(text) ?? [];
  return kind ? [`${kind} `, { bus, branch, generator }[kind](rest)] : text;
}

/** A bus by its name alone, for the middle of a sentence. */
export const inWords = (text) => (text.startsWith("bus:") && busName(text.slice(4))) || text.replace(":", " ");

const beside = (text, name) => [text, name && dim(` ${name}`)];
