// Standing alarms, each with those that it explains, and the latest to have cleared.

import { cardOf, elsewhere, link } from "./address.js";
import { age_s, moment } from "./clock.js";
import { get } from "./daemon.js";
import { dim, element, line, note, prose } from "./dom.js";
import { count, counted, duration, seconds, significant, words } from "./format.js";
import { handlingControls } from "./handling.js";
import { thingsOf } from "./site.js";
import { firstRow, pager, panel } from "./widgets.js";

const PRESENT_FOR_S = 10;
const MOST_CLEARED_BESIDE = 5;

export const alarmsView = {
  title: "Alarms",
  load: async () => ({ standing: await get(`standing?first=${firstRow("alarms")}`) }),
  draw: ({ status, standing }) => ({
    above: [
      panel(
        { id: "alarms", title: "Standing", subtitle: tally(standing), kind: "half" },
        pager("alarms", standing.group_count),
        groups(status, standing),
      ),
      panel(
        { id: "cleared", title: "Recently cleared", subtitle: "times in UTC", kind: "half" },
        status.cleared.map((one) => group(status, one)),
        note("For earlier ones, run ", element("code", "", "phasord alarms --history"), "."),
      ),
    ],
  }),
};

/** For the side of the map. */
export function alarmsPanel(status, standing = status.alarms, cleared = status.cleared) {
  const hidden = standing.group_count - standing.groups.length;
  const all = (text) => note(link(elsewhere({ view: "alarms" }), text));
  return panel(
    { id: "alarms", title: "Alarms", subtitle: tally(standing), kind: "" },
    groups(status, standing),
    hidden > 0 && all(`And ${count(hidden)} more`),
    cleared.length > 0 && element("h3", "", "Recently cleared"),
    cleared.slice(0, MOST_CLEARED_BESIDE).map((one) => group(status, one)),
    cleared.length > MOST_CLEARED_BESIDE && all("Earlier ones"),
  );
}

function tally({ counts }) {
  return Object.entries(counts)
    .filter(([, number]) => number)
    .map(([severity, number]) => `${count(number)} ${severity}`)
    .join(", ");
}

function groups(status, standing) {
  return standing.group_count ? standing.groups.map((one) => group(status, one)) : note("No alarm stands.");
}

function group(status, { head, members, member_count, present }) {
  const isShelf = head.kind === "shelf";
  const isCleared = head.state === "cleared";
  const [thing] = isShelf ? [] : thingsOf(head.subject);
  const { incident } = head.details;
  const href = incident ? elsewhere({ view: "incident", incident }) : thing && cardOf(thing.subject);
  const kind = element("b", "", words(head.kind));
  const handled =
    head.state === "acknowledged" && `, ${isShelf ? "set" : "acknowledged"}${head.by ? ` by ${head.by}` : ""}`;
  const lasted = isCleared && ` for ${duration(seconds(head.time) - seconds(head.since))}`;
  return element(
    "div",
    { id: `alarm-${head.id}-${isCleared ? "cleared" : "standing"}`, class: `alarm ${head.severity} ${head.state}` },
    element(
      "div",
      "title",
      href ? link(href, kind) : kind,
      dim(head.severity, handled),
      dim(moment(seconds(head.since), 2), lasted),
    ),
    line(isShelf || isCleared || head.kind === "incident" ? prose(head.message) : nowAndThen(head, present)),
    line(head.comment && !isShelf && dim(`“${head.comment}”`)),
    line(member_count > 0 && related(members, member_count, isShelf)),
    !isCleared && handlingControls(head, status.takes_changes),
  );
}

/** An alarm's own message is as old as the alarm, so it never stands without saying so. */
function nowAndThen(alarm, present) {
  const then = ["When raised: ", prose(alarm.message)];
  if (!present || (present.holds && !present.message && present.value === null)) return then;
  const when = age_s(present.time) > PRESENT_FOR_S ? `At ${moment(seconds(present.time))}: ` : "";
  if (present.holds && present.message === alarm.message) return [when, prose(alarm.message)];
  const near = `It is at ${significant(present.value, 4)}, too near its limit to clear`;
  return [when, present.holds ? prose(present.message ?? near) : "It has gone, and is about to clear", line(dim(then))];
}

function related(members, total, isShelf) {
  const item = ({ since, message }) => element("li", "", dim(`At ${moment(seconds(since))}: `), prose(message));
  const more = total > members.length && element("li", "", `and ${count(total - members.length)} more`);
  const summary = element("summary", "", counted(total, isShelf ? "shelved alarm" : "related alarm"));
  return element("details", "", summary, element("ul", "", members.map(item), more));
}
