// Finding a bus, a branch, a generator or a PMU by its name or its number.

import { cardOf, go, link } from "./address.js";
import { $, dim, element, note, show } from "./dom.js";
import { count } from "./format.js";
import { KINDS, site } from "./site.js";

const MOST_SHOWN = 12;
const input = $("#find");
const list = $("#found");

const plain = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
const terms = (text) =>
  plain(text)
    .split(/[\s,:/-]+/)
    .filter(Boolean);

/** Every term must occur, in any order, so a branch is found from either end. A number must be whole. */
function find(text) {
  const wanted = terms(text);
  const typed = wanted.filter((term) => !(term in KINDS)).join(" ");
  const fits = (thing) => {
    thing.terms ??= terms(`${thing.kind} ${thing.label} ${thing.name}`);
    const has = (term) =>
      /^\d+$/.test(term) ? thing.terms.includes(term) : thing.terms.some((own) => own.includes(term));
    return wanted.every(has);
  };
  const isExact = (thing) => [thing.label, thing.name].some((own) => terms(own).join(" ") === typed);
  const found = [...site.things.values()].filter(fits);
  return [...new Set([...found.filter(isExact), ...found])];
}

function showFound() {
  const text = input.value.trim();
  list.hidden = !text;
  if (!text) return;
  const found = find(text);
  const entry = ({ subject, kind, label, name }) =>
    link(cardOf(subject), element("span", "", name || label), dim(`${KINDS[kind]} ${label}`));
  const first = found.length > MOST_SHOWN ? `, of which these are the first ${MOST_SHOWN}` : "";
  show(
    list,
    found.length === 0 && note(`No bus, branch, generator or PMU matches “${text}”.`),
    found.length > 1 && note(`${count(found.length)} match${first}.`),
    found.slice(0, MOST_SHOWN).map(entry),
  );
}

function close() {
  input.value = "";
  list.hidden = true;
}

function onKey(event) {
  const stops = [input, ...list.querySelectorAll("a")];
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (step) stops[stops.indexOf(document.activeElement) + step]?.focus();
  else if (event.key === "Escape") close();
  else if (event.key === "Enter" && event.target === input && stops[1] && !list.hidden) {
    go(stops[1].href);
    close();
  } else return;
  event.preventDefault();
}

export function startSearch() {
  input.addEventListener("input", showFound);
  input.addEventListener("focus", showFound);
  $("search").addEventListener("keydown", onKey);
  document.addEventListener("click", ({ target }) => {
    if (target.closest("#found a")) close();
    else if (!target.closest("search")) list.hidden = true;
  });
  document.addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.target.closest("input")) return;
    event.preventDefault();
    input.focus();
  });
}
