// The data's time now. It runs on when the daemon is lost, so that every age keeps growing.

import { date, duration, seconds, timeOfDay } from "./format.js";

let offset_s = 0;

export function setClock(time_s) {
  offset_s = time_s - Date.now() / 1000;
}

export const now_s = () => Date.now() / 1000 + offset_s;
export const age_s = (isoTime) => Math.max(0, now_s() - seconds(isoTime));
export const ago = (isoTime) => `${duration(Math.max(1, Math.round(age_s(isoTime))))} ago`;

/** With the date, unless that is today's. */
export function moment(time_s, decimals = 0) {
  return `${date(time_s) === date(now_s()) ? "" : `${date(time_s)} `}${timeOfDay(time_s, decimals)}`;
}
