// Standing alarms, each with those that it explains, and the latest to have cleared.

import { count, counted, dim, element, fixed, note, showPanel, timeOfDay, words } from "./dom.js";

export function showAlarms({ alarms, cleared }) {
  const hidden = alarms.group_count - alarms.groups.length;
  showPanel(
    "alarms",
    "times in UTC",
    alarms.groups.length ? alarms.groups.map(group) : note("No alarm stands."),
    hidden > 0 && note(`And ${count(hidden)} more, which phasord alarms lists.`),
    cleared.length > 0 && [element("h3", "", "Recently cleared"), cleared.map(group)],
  );
}

function group({ head, members, member_count, present }) {
  const isShelf = head.kind === "shelf";
  const title = element(
    "div",
    "title",
    element("b", "", words(head.kind)),
    dim(head.severity, head.state === "acknowledged" && `, ${isShelf ? "set" : "acknowledged"}${head.by ? ` by ${head.by}` : ""}`),
    dim(timeOfDay(head.since, 2), head.state === "cleared" && ` for ${duration(head)}`),
  );
  const node = element("div", `alarm ${head.severity} ${head.state}`, title, head.message);
  node.id = `alarm-${head.id}`;
  const now = present && (present.holds ? present.message : "gone");
  if (now && !head.message.startsWith(now.replace(/\.$/, ""))) node.append(element("div", "", dim(`Now: ${now}`)));
  if (head.comment && head.change !== "shelved") node.append(element("div", "", dim(head.comment)));
  if (member_count) {
    const items = members.map((member) => element("li", "", member.message));
    const hidden = member_count - members.length;
    const list = element("ul", "", items, hidden > 0 && element("li", "", `and ${count(hidden)} more`));
    node.append(element("details", "", element("summary", "", counted(member_count, isShelf ? "shelved alarm" : "related alarm")), list));
  }
  return node;
}

function duration({ since, time }) {
  const seconds = (Date.parse(time) - Date.parse(since)) / 1000;
  if (seconds > 7200) return fixed(seconds / 3600, 1, " h");
  return seconds > 120 ? fixed(seconds / 60, 0, " min") : fixed(seconds, seconds < 10 ? 2 : 0, " s");
}

/** The listed standing alarms, those under a cause included, but not the shelved. */
export function standing({ alarms }) {
  return alarms.groups.filter(({ head }) => head.kind !== "shelf").flatMap(({ head, members }) => [head, ...members]);
}
