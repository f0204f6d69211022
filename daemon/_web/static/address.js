// All that the reader has chosen stands in the address, after the `#`. So a view can be sent to a colleague,
// and outlives a reload of the page and a restart of the daemon.

import { element } from "./dom.js";

const KEPT_BETWEEN_VIEWS = ["colouring"];

export const address = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

/** A number from the address, which anybody may have typed. */
export function chosenNumber(name, least, most, otherwise) {
  const number = parseFloat(address()[name]);
  return Number.isFinite(number) ? Math.max(least, Math.min(most, number)) : otherwise;
}

function written(choices) {
  const given = Object.entries(choices).filter(([, value]) => value != null);
  return `#${given.map(([name, value]) => `${name}=${encodeURIComponent(value).replaceAll("%3A", ":")}`).join("&")}`;
}

/** This view with some choices changed. Null takes one away. */
export const changed = (choices) => written({ ...address(), ...choices });

/** Another view. */
export function elsewhere(choices, kept = []) {
  const earlier = Object.entries(address()).filter(([name]) => [...KEPT_BETWEEN_VIEWS, ...kept].includes(name));
  return written({ ...choices, ...Object.fromEntries(earlier) });
}

/** A card opens on the time that is being looked at. */
export const cardOf = (subject) => elsewhere({ view: "card", subject }, ["span", "to"]);

export const go = (href) => location.assign(href);
export const link = (href, ...content) => element("a", { href }, ...content);
export const choice = (href, isCurrent, ...content) =>
  element("a", { href, "aria-current": isCurrent && "true" }, ...content);
