// The values of some signals over a span of time.
//
// A span is cut into buckets, each with its lowest and its highest value, so that a dip shows at every zoom. The
// daemon's memory gives the last few minutes, anew each time. The history gives what came before, and is asked
// again only when that is not enough.

import { get, ignoreSilence } from "./daemon.js";

const MOST_BUCKETS = 700;
/** From a second up, multiples of the history's overviews. */
const STEPS_S = [
  0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 60, 180, 600, 1200, 3600, 10800, 86400,
];
const HISTORY_LAG_S = 2;
const SLOW_RESULTS_EVERY_S = 15;
const RETRY_AFTER_S = 10;
const HISTORY_PATIENCE_MS = 40000;

function bucketsOf({ end_s, length_s }) {
  const step = STEPS_S.find((step_s) => length_s / step_s <= MOST_BUCKETS);
  const first = Math.floor((end_s - length_s) / step);
  return { step, first, length: Math.floor(end_s / step) - first + 1 };
}

/** The history answers one at a time, and a browser has few connections: those that waited would stop the page. */
let queue = Promise.resolve();

export class Series {
  isWanted = true;
  /** Why the history gave nothing, if it did not. */
  trouble = "";
  #past = null;
  #isAsking = false;

  /** Slow results are only in the history. */
  constructor(signals, isSlow) {
    Object.assign(this, { signals, isSlow });
  }

  get isLoading() {
    return this.#isAsking && !this.#past;
  }

  /** The buckets' `times_s`, and for each signal its `minimum` and `maximum` in them. */
  async read(span, status) {
    const buckets = bucketsOf(span);
    const { step, first, length } = buckets;
    const recent = this.isSlow ? [] : await get(`recent?${this.#query(buckets)}`);
    const wholeSince_s = this.signals.map((_, k) => (recent[k] ? (recent[k].since_s ?? 0) : Infinity));
    const neededUntil_s = Math.min(span.end_s, Math.max(...wholeSince_s));
    if (this.#past && (this.#past.step !== step || this.#past.first > first)) this.#past = null;
    if (status.has_history && neededUntil_s > first * step && this.#lacks(neededUntil_s, status.now_s)) {
      this.#askHistory(buckets, status.now_s);
    }
    const times_s = Array.from({ length }, (_, index) => (first + index) * step);
    const merged = (k, end) =>
      times_s.map((time_s, index) => {
        const held = recent[k]?.[end][index] ?? null;
        return time_s >= wholeSince_s[k]
          ? held
          : (this.#past?.courses[k]?.[end][first + index - this.#past.first] ?? held);
      });
    const courses = this.signals.map((_, k) => ({ minimum: merged(k, "minimum"), maximum: merged(k, "maximum") }));
    return { times_s, step_s: step, courses };
  }

  #lacks(until_s, now_s) {
    if (this.#isAsking || !this.#past) return !this.#isAsking;
    const { asked_s, step, first, length } = this.#past;
    const end_s = (first + length) * step;
    if (this.trouble) return now_s - asked_s > RETRY_AFTER_S;
    if (until_s <= Math.min(end_s, asked_s - HISTORY_LAG_S)) return false;
    return end_s < asked_s - HISTORY_LAG_S || now_s - asked_s > (this.isSlow ? SLOW_RESULTS_EVERY_S : HISTORY_LAG_S);
  }

  async #askHistory(buckets, now_s) {
    this.#isAsking = true;
    queue = queue.then(
      () => this.isWanted && get(`past?${this.#query(buckets)}`, HISTORY_PATIENCE_MS).catch(ignoreSilence),
    );
    const answer = await queue;
    this.trouble = answer ? answer.trouble : "the history does not answer";
    this.#past = { ...buckets, courses: answer?.courses ?? [], asked_s: now_s };
    this.#isAsking = false;
  }

  #query({ step, first, length }) {
    const signals = this.signals.map((signal) => ["signal", signal]);
    return new URLSearchParams([...signals, ["start", (first * step).toFixed(3)], ["step", step], ["length", length]]);
  }
}
