// What stands above every view: the tabs, the clock, and the sentence on the grid's health. Also the tab's title.

import { choice, elsewhere } from "./address.js";
import { moment } from "./clock.js";
import { $, element, show } from "./dom.js";
import { count, date, timeOfDay } from "./format.js";
import { toneOf } from "./widgets.js";

const LINKS = {
  live: ["live", "good"],
  waiting: ["waiting", "warning"],
  stale: ["no data", "critical"],
  standby: ["standing by", ""],
  lost: ["daemon lost", "critical"],
};

/** `status` is the last that came, if any has. */
export function showHeader(status, isLost, tabs, current) {
  const link = isLost ? "lost" : status.link;
  const [word, tone] = LINKS[link];
  const standing = status ? status.alarms.group_count - status.alarms.shelf_count : 0;
  document.title = link === "live" ? `${standing ? `(${standing}) ` : ""}phasord` : `(${word}) phasord`;
  document.body.dataset.link = link;
  $("#link").className = `badge ${tone}`;
  show($("#link"), word);
  show($("#health"), verdict(isLost ? lost(status) : status.health));
  if (!status) return;
  const alarms = standing > 0 && element("b", `count ${toneOf(status, Object.keys(status.alarmed))}`, count(standing));
  const tab = ([name, { title }]) =>
    choice(elsewhere({ view: name }), name === current, title, name === "alarms" && alarms);
  show($("nav"), tabs.map(tab));
  show(
    $("#clock"),
    status.time_s && [element("span", "date dim", `${date(status.time_s)} `), `${timeOfDay(status.time_s)} UTC`],
  );
  show($("#summary"), status.summary);
}

function lost(status) {
  const since = status ? [`It was last heard at ${moment(status.now_s)} UTC.`] : [];
  return { tone: "critical", sentence: "The daemon does not answer. Nothing on this page is current.", remarks: since };
}

function verdict({ tone, sentence, remarks }) {
  return element("div", `verdict ${tone}`, element("b", "", sentence), " ", element("span", "", remarks.join(" ")));
}
