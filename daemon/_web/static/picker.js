// The span of time that the plots show: `span` seconds that end at `to`, or else at the latest data.

import { address, changed, choice, chosenNumber, go, link } from "./address.js";
import { moment } from "./clock.js";
import { $, show, toned } from "./dom.js";
import { duration, iso } from "./format.js";

const [SHORTEST_S, USUAL_S, LONGEST_S] = [0.1, 120, 366 * 86400];
const LAST_TIME_S = 2 ** 32;
const SPANS = {
  "10 s": 10,
  "2 min": USUAL_S,
  "10 min": 600,
  "1 h": 3600,
  "1 day": 86400,
  "1 week": 604800,
  "4 weeks": 2419200,
};
const fields = $("#picker form").elements;
let shown = null;

/** `usual` is the view's own choice, for an address that makes none. */
export function chosenSpan(latest_s, usual = {}) {
  const { length_s: usual_s = USUAL_S, end_s: usualEnd_s = null } = address().span ? {} : usual;
  const length_s = chosenNumber("span", SHORTEST_S, LONGEST_S, usual_s);
  const fixedEnd_s = chosenNumber("to", LONGEST_S, LAST_TIME_S, usualEnd_s);
  return { length_s, end_s: fixedEnd_s ?? latest_s, isLive: fixedEnd_s === null };
}

export function between(start_s, end_s) {
  return changed({ span: Number(Math.max(end_s - start_s, SHORTEST_S).toFixed(3)), to: end_s.toFixed(3) });
}

export function showPicker(span, latest_s) {
  const { length_s, end_s, isLive } = (shown = span);
  const around = (middle_s, new_s) =>
    middle_s + new_s / 2 >= latest_s
      ? changed({ span: new_s, to: null })
      : between(middle_s - new_s / 2, middle_s + new_s / 2);
  const middle_s = end_s - length_s / 2;
  const sized = (new_s) => around(isLive ? Infinity : middle_s, Math.max(SHORTEST_S, Math.min(LONGEST_S, new_s)));
  show(
    $("#spans"),
    Object.entries(SPANS).map(([label, new_s]) => choice(sized(new_s), new_s === length_s, label)),
  );
  show(
    $("#moves"),
    link(around(middle_s - length_s / 2, length_s), "Earlier"),
    link(around(middle_s + length_s / 2, length_s), "Later"),
    link(sized(length_s / 4), "Closer"),
    link(sized(length_s * 4), "Wider"),
    choice(changed({ span: length_s, to: null }), isLive, "Now"),
  );
  const decimals = length_s < 10 ? 3 : 0;
  const past = toned("warning", `The past: ${moment(end_s - length_s, decimals)} to ${moment(end_s, decimals)} UTC`);
  show($("#shown-span"), isLive ? `The last ${duration(length_s)}` : past, ". Drag across a plot to zoom in.");
}

export function startPicker() {
  $("#picker details").addEventListener("toggle", () => {
    fields.from.value = iso(Math.floor(shown.end_s - shown.length_s)).slice(0, 19);
    fields.to.value = iso(Math.ceil(shown.end_s)).slice(0, 19);
  });
  $("#picker form").addEventListener("submit", (event) => {
    event.preventDefault();
    go(
      between(...[fields.from, fields.to].map((field) => field.valueAsNumber / 1000).sort((one, other) => one - other)),
    );
  });
}
