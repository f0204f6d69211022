// Numbers and times as a person reads them. Times are UTC, and are passed as Unix seconds.

export const UNKNOWN = "–";
export const words = (name) => name.replaceAll("_", " ");
export const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const count = (value) => value.toLocaleString("en");
export const counted = (value, noun, plural = "s") => `${count(value)} ${noun}${value === 1 ? "" : plural}`;

export function fixed(value, decimals, unit = "") {
  if (!Number.isFinite(value)) return UNKNOWN;
  const text = Math.abs(value).toFixed(decimals);
  return `${value < 0 && Number(text) ? "−" : ""}${text}${unit}`;
}

export function signed(value, decimals, unit = "") {
  return (value > 0.5 / 10 ** decimals ? "+" : "") + fixed(value, decimals, unit);
}

export const scaled = (value, factor) => (value == null ? null : value * factor);
export const significant = (value, digits) => (value == null ? UNKNOWN : String(Number(value.toPrecision(digits))));

/** Of a message's time. JavaScript knows no leap second. */
export const seconds = (isoTime) => Date.parse(isoTime.replace(/:60\./, ":59.")) / 1000;
export const iso = (time_s) => new Date(Math.round(time_s * 1000)).toISOString();
export const date = (time_s) => iso(time_s).slice(0, 10);
export const timeOfDay = (time_s, decimals = 0) => iso(time_s).slice(11, decimals ? 20 + decimals : 19);

export function duration(span_s) {
  if (span_s >= 2 * 86400) return fixed(span_s / 86400, 0, " days");
  if (span_s >= 7200) return fixed(span_s / 3600, 0, " h");
  if (span_s >= 120) return fixed(span_s / 60, 0, " min");
  return span_s >= 1 ? `${significant(span_s, span_s < 100 ? 2 : 3)} s` : fixed(1000 * span_s, 0, " ms");
}

/** The lowest and highest of the known values, as positions; null if none is known. */
export function extremes(values) {
  let low = null;
  let high = null;
  values.forEach((value, position) => {
    if (value == null) return;
    if (low === null || value < values[low]) low = position;
    if (high === null || value > values[high]) high = position;
  });
  return low === null ? null : { low, high };
}
