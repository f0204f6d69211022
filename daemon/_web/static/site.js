// The site's buses, branches, generators and PMUs: their names, and where on the map each is.

import { cardOf, link } from "./address.js";
import { get } from "./daemon.js";
import { dim, joined } from "./dom.js";

const LISTING_PATIENCE_MS = 60000;

export const site = {
  network: null,
  directory: null,
  /** By subject: its `kind`, `label`, `name` and `position`, and the positions of its `buses`. */
  things: new Map(),
};
const versions = { network: null, directory: null };

export async function followSite(status) {
  const changes = Object.keys(versions).filter((part) => versions[part] !== status[`${part}_version`]);
  if (!changes.length) return;
  const answers = await Promise.all(changes.map((part) => get(part, LISTING_PATIENCE_MS)));
  changes.forEach((part, k) => {
    site[part] = part === "network" && answers[k] ? prepared(answers[k]) : answers[k];
    versions[part] = status[`${part}_version`];
  });
  site.things = new Map([...listThings(site)].map((thing) => [thing.subject, thing]));
}

/** Adds what follows from the daemon's description: y from 0 to 1, and who is joined to whom. */
function prepared(network) {
  const aspect = network.y.reduce((most, y) => Math.max(most, y), 0);
  const branchesAt = network.bus.map(() => []);
  const corridors = new Map();
  const corridorOf = network.from_position.map((from, branch) => {
    const ends = [from, network.to_position[branch]].sort((one, other) => one - other);
    ends.forEach((bus) => branchesAt[bus].push(branch));
    if (!corridors.has(String(ends))) corridors.set(String(ends), { ends, branches: [] });
    corridors.get(String(ends)).branches.push(branch);
    return corridors.get(String(ends));
  });
  return {
    ...network,
    name: network.name.map((name) => name.trim()),
    y: network.y.map((y) => (aspect ? y / aspect : 0.5)),
    aspect: Math.max(aspect, 0.01),
    branchesAt,
    corridorOf,
    corridors: [...corridors.values()],
    generating: new Set(network.generator_position.filter((_, k) => network.generator_in_service[k])),
  };
}

function* listThings({ network, directory }) {
  const thing = (kind, label, name, position, buses) => ({
    subject: `${kind}:${label}`,
    kind,
    label,
    name,
    position,
    buses,
  });
  const busPositions = new Map(network?.bus.map((number, k) => [number, k]));
  for (const [number, k] of busPositions) yield thing("bus", String(number), network.name[k], k, [k]);
  for (const [k, label] of network?.branch.entries() ?? []) {
    const ends = [network.from_position[k], network.to_position[k]];
    const circuit = network.corridorOf[k].branches.length > 1 ? `, circuit ${label.split("-").slice(2).join("-")}` : "";
    const name = ends.map((bus) => network.name[bus] || `bus ${network.bus[bus]}`).join(" to ") + circuit;
    yield thing("branch", label, ends.some((bus) => network.name[bus]) ? name : "", k, ends);
  }
  for (const [k, label] of network?.generator.entries() ?? []) {
    yield thing("generator", label, network.name[network.generator_position[k]], k, [network.generator_position[k]]);
  }
  for (const [k, label] of directory?.pmu.entries() ?? []) {
    const bus = busPositions.get(directory.bus[k]);
    yield thing("pmu", label, directory.station[k], k, bus === undefined ? [] : [bus]);
  }
}

/** What a subject is about. A channel belongs to its PMU, and an outage may be of several branches. */
export function thingsOf(subject) {
  const [kind, label] = split(subject);
  const subjects =
    kind === "channel" ? [`pmu:${label.split("/")[0]}`] : label.split("+").map((one) => `${kind}:${one}`);
  return subjects.map((one) => site.things.get(one)).filter(Boolean);
}

export const split = (subject) => [subject.split(":", 1)[0], subject.slice(subject.indexOf(":") + 1)];
export const KINDS = { bus: "Bus", branch: "Branch", generator: "Generator", pmu: "PMU" };

/** For a table: the identifier, as a link to its card, and the name beside it. */
export function named(subject) {
  const [kind, label] = split(subject);
  const things = thingsOf(subject);
  if (!things.length) return kind in KINDS ? label : subject;
  const one = (thing) => [
    link(cardOf(thing.subject), kind === "channel" ? label : thing.label),
    thing.name && dim(` ${thing.name}`),
  ];
  return joined(things.map(one), " and ");
}

/** For the middle of a sentence, or a legend. */
export function inWords(subject) {
  const [kind, label] = split(subject);
  const [thing] = thingsOf(subject);
  if (kind === "channel") return thing?.name ? `${thing.name} ${label.slice(label.indexOf("/") + 1)}` : label;
  if (kind === "generator" && thing?.name) return `${thing.name} unit ${label.slice(label.indexOf("-") + 1)}`;
  return thing?.name || (kind === "pmu" ? `PMU ${label}` : subject.replace(":", " "));
}

export const linked = (subject) =>
  thingsOf(subject).length ? link(cardOf(thingsOf(subject)[0].subject), inWords(subject)) : inWords(subject);
